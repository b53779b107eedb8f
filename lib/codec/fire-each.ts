import type { ChannelHandlerContext } from '../channel';

/**
 * Passes on the messages decoded from one input, so that the flushes of their replies are batched.
 * With `onResumed`, a stream stops when its turn is over, and this returns false. The remaining
 * messages follow in later turns, and then `onResumed` is called.
 */
export function fireEach(
  ctx: ChannelHandlerContext,
  messages: readonly unknown[],
  onResumed?: () => void,
  start = 0,
): boolean {
  const { core } = ctx;
  const { turn } = core.input;
  // The messages of a datagram stay together, since their sender is known only during this call.
  const mayStop = onResumed !== undefined && !core.capabilities.datagrams;
  for (let i = start; i < messages.length; i++) {
    if (i > 0 && mayStop && turn.isOver && core.isOpen && !ctx.isRemoved) {
      suspend(ctx, messages, onResumed, i);
      return false;
    }
    const hasMore = i + 1 < messages.length;
    if (hasMore) turn.beginMessage();
    ctx.fireChannelRead(messages[i]);
    if (hasMore) turn.endMessage();
  }
  return true;
}

/** A separate function, so that `fireEach` does not allocate this closure's scope on every call. */
function suspend(
  ctx: ChannelHandlerContext,
  messages: readonly unknown[],
  onResumed: () => void,
  start: number,
): void {
  ctx.ensureGate().suspend(() => {
    const isWhole = fireEach(ctx, messages, onResumed, start);
    ctx.fireChannelReadComplete();
    if (isWhole) onResumed();
  });
}
