import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import type { Chain, ChannelHandler, ChannelHandlerContext, HandlerSelector } from '../channel';
import { checkFunction, IllegalStateError, InvalidArgumentError, isAsync } from '../common';

/** A message in the old protocol must never pass for one in the new, as after a STARTTLS. */
export function lateMessageError(): Error {
  return new IllegalStateError(
    'The connection cannot be handed over: more input has been decoded in the old protocol. ' +
      'Either the peer did not wait for the reply, or handOver() was called after an await',
  );
}

/** Catches the bytes that the old handlers give up, until the new ones are in place. */
class Leftovers implements ChannelHandler {
  hasMessage = false;

  handlerAdded(ctx: ChannelHandlerContext): void {
    ctx.holdMessages();
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf)) this.hasMessage = true;
    if (this.hasMessage) releaseIfLive(message);
    else ctx.fireChannelRead(message);
  }
}

/** The change from one chain to the next, from when a call asks for it until its reply has left. */
export class Succession {
  /** The handlers that will leave, first to last, apart from the chain's end. */
  private readonly leaving: ChannelHandlerContext[];

  /** Stops the decoders at once, so that what follows the present message stays as bytes. */
  constructor(
    private readonly end: ChannelHandlerContext,
    from: HandlerSelector,
    private readonly setUp: (chain: Chain<unknown, unknown>) => unknown,
  ) {
    checkFunction('setUp', setUp);
    const { pipeline } = end;
    const { names } = pipeline;
    const [first, last] = [
      names.indexOf(pipeline.context(from)?.name ?? ''),
      names.indexOf(end.name),
    ];
    if (first < 0 || first > last) {
      throw new InvalidArgumentError('from', 'a handler before the end of the chain', from);
    }
    this.leaving = names.slice(first, last).map((name) => pipeline.context(name)!);
    for (const ctx of this.leaving) ctx.holdMessages();
  }

  cancel(): void {
    for (const ctx of this.leaving.toReversed()) ctx.resumeMessages();
  }

  /** Rejects if it cannot be done. The connection is then of no more use. */
  async complete(): Promise<void> {
    const { pipeline, channel } = this.end;
    const leftovers = new Leftovers();
    pipeline.addAfter(this.end.name, leftovers);
    // Later handlers hold the older input.
    for (const ctx of [this.end, ...this.leaving.toReversed()]) {
      if (!ctx.isRemoved) pipeline.remove(ctx.name);
    }
    const result = this.setUp(channel.chain<unknown, unknown>());
    if (isAsync(result)) await result;
    // Not before a close, so that whatever cannot be delivered is released.
    if (!channel.isOpen) return;
    const ctx = pipeline.context(leftovers)!.resumeMessages();
    if (leftovers.hasMessage) throw lateMessageError();
    if (!ctx.isRemoved) pipeline.remove(leftovers);
  }
}
