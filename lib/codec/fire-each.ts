import type { ChannelHandlerContext } from '../channel';
import { flushes } from '../channel/internal';

/** Passes on the messages that one input has given, so that the flushes of their replies join. */
export function fireEach(ctx: ChannelHandlerContext, messages: readonly unknown[]): void {
  for (let i = 0; i < messages.length; i++) {
    const hasMore = i + 1 < messages.length;
    if (hasMore) flushes.beginMessage();
    ctx.fireChannelRead(messages[i]);
    if (hasMore) flushes.endMessage();
  }
}
