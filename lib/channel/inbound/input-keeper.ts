import { ByteBuf } from '../../buffer';
import { isDeparture } from '../../common';
import type { Channel } from '../channel';
import { ServerClosingEvent } from '../events';
import { runningInitializer } from '../initializing';
import type { ChannelHandlerContext, ScheduledTask } from '../pipeline/context';
import type { ChannelHandler } from '../pipeline/handler';
import { Demand } from './input';

/** How long, in ms, the end of a peer that has sent nothing waits for an initializer. */
const GRACE_TIME = 1000;

/**
 * The handler behind `channel.keepInput()`. It stands last, and leaves once a handler that reads has
 * been added. If more handlers may follow, a new keeper takes the last place.
 */
class InputKeeper implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  /** The first message. Later ones wait in the pipeline, where they stop the reading. */
  private kept: { readonly message: unknown } | undefined = undefined;
  private end: { readonly cause: Error | undefined } | undefined = undefined;
  private grace: ScheduledTask | undefined = undefined;
  private isServerClosing = false;
  /** The readers that have joined the pipeline since the last message, and so have not seen it. */
  private readonly newcomers = new Set<ChannelHandlerContext>();
  private isLeaving = false;
  /** Those that have come ahead of every message. Later ones wait in the pipeline. */
  private readonly errors: Error[] = [];
  private isStopped = false;

  constructor(
    /** The option of `channel.keepInput`. */
    readonly until: PromiseLike<unknown> | undefined,
    /** Whether it counts as a running call, since no handler is there yet to count its own work. */
    private readonly isCall = false,
  ) {}

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    (ctx.pipeline.additionListeners ??= new Set()).add(this.noteAdded);
    const stop = (): void => this.stop(false);
    this.until?.then(stop, stop);
    if (this.isCall) ctx.beginWork('call').expectInput(true);
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    // Behind a message such as a PROXY header, the initializer may be awaiting a TLS handshake.
    if (!(message instanceof ByteBuf) && runningInitializer(ctx.channel)) ctx.expectInput(true);
    ctx.holdMessages();
    this.newcomers.clear();
    // A message that waits in the pipeline also stops the decoders, and a graceful end waits for it.
    if (this.until === undefined) this.kept = { message };
    else if (!ctx.gate!.holdsBack(message)) ctx.core.discard(message);
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    if (!this.until) return void ctx.fireExceptionCaught(error);
    if (!ctx.channel.isOpen) return this.passError(error);
    this.errors.push(error);
    ctx.holdMessages();
  }

  /** After a close no handler comes that could take the error, and a peer's leaving is no news. */
  private passError(error: Error): void {
    if (this.ctx.channel.isOpen || !isDeparture(error)) this.ctx.fireExceptionCaught(error);
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    const initializer = runningInitializer(ctx.channel);
    if (this.kept === undefined && initializer === undefined && this.until === undefined) {
      return void ctx.fireChannelInputClosed(cause);
    }
    this.end = { cause };
    // If the initializer has no use for a peer that has left, nothing else would close the channel.
    void initializer?.then(() => this.leaveSoon());
    if (this.kept !== undefined) return;
    // The set-up may be awaiting the close, so the wait has a limit.
    const owesReply = this.until !== undefined && cause === undefined;
    const limit = owesReply ? ctx.core.shutdown.limits.drainTimeout : GRACE_TIME;
    if (limit === 0) return;
    this.grace = ctx.schedule(limit, () => {
      if (this.isLeaving) return;
      this.end = undefined;
      ctx.fireChannelInputClosed(cause);
    });
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ServerClosingEvent) this.isServerClosing = true;
    else ctx.fireUserEventTriggered(event);
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    this.grace?.cancel();
    const listeners = ctx.pipeline.additionListeners!;
    listeners.delete(this.noteAdded);
    if (listeners.size === 0) ctx.pipeline.additionListeners = undefined;
    for (const error of this.errors) this.passError(error);
    // All that has waited, here and in the pipeline, now goes on from the handler that needs it first.
    if (ctx.channel.isOpen) ctx.next = this.firstReader() ?? ctx.next;
    if (this.isCall) ctx.endWork('call');
    if (this.kept === undefined) return;
    if (ctx.channel.isOpen) ctx.fireChannelRead(this.kept.message);
    else ctx.core.discard(this.kept.message);
  }

  /**
   * A new handler that stands before this one, as after `addFirst`. Input passes an older reader again
   * only for one that parses the stream: clear text must never get behind a new `TlsHandler`.
   */
  private firstReader(): ChannelHandlerContext | undefined {
    const { ctx, newcomers } = this;
    let first: ChannelHandlerContext | undefined;
    let isAdjacent = true;
    for (let each = ctx.previous; each !== ctx.pipeline.head; each = each.previous) {
      if (!newcomers.has(each)) isAdjacent &&= each.handler.channelRead === undefined;
      else if (isAdjacent || each.demands & Demand.Declares) first = each;
    }
    return first;
  }

  /** A server's close has a time limit of its own, and lets the program finish its set-up. */
  stop(isEnd: boolean): void {
    if (isEnd && this.until !== undefined && this.isServerClosing) return;
    this.isStopped = true;
    this.leaveSoon();
  }

  /** Deferred, so that all the steps of a chain are in place first. */
  leaveSoon(): void {
    if (this.isLeaving || this.ctx.isRemoved) return;
    this.isLeaving = true;
    this.ctx.core.defer(() => this.leave());
  }

  private readonly noteAdded = (added: ChannelHandlerContext): void => {
    if (added.handler instanceof InputKeeper || added.handler.channelRead === undefined) return;
    this.newcomers.add(added);
    this.leaveSoon();
  };

  private leave(): void {
    const { ctx, until } = this;
    const { channel, pipeline } = ctx;
    if (!channel.isOpen || ctx.isRemoved) return;
    const initializer = channel.isEnding ? undefined : runningInitializer(channel);
    const expectsMore = !this.isStopped && (until ?? initializer) !== undefined;
    if (expectsMore && (pipeline.last() === this || !endsInKeeper(channel, until))) {
      const successor = new InputKeeper(until);
      pipeline.addLast(successor);
      void initializer?.then(() => successor.leaveSoon());
    }
    pipeline.remove(this);
    if (this.kept !== undefined) pipeline.fireChannelReadComplete();
    if (this.end !== undefined && channel.isOpen) ctx.fireChannelInputClosed(this.end.cause);
    if (this.isServerClosing && channel.isOpen) {
      ctx.fireUserEventTriggered(ServerClosingEvent.INSTANCE);
    }
  }
}

function endsInKeeper({ pipeline }: Channel, until: PromiseLike<unknown> | undefined): boolean {
  const last = pipeline.last();
  return last instanceof InputKeeper && last.until === until;
}

export function keepInput(channel: Channel, until: PromiseLike<unknown> | undefined): void {
  if (endsInKeeper(channel, until)) return;
  channel.pipeline.addLast(new InputKeeper(until, until !== undefined));
}

/** `isEnd`: a graceful end asks, which would otherwise wait for a handler that never comes. */
export function stopKeepingInput({ pipeline }: Channel, isEnd: boolean): void {
  if (pipeline.additionListeners === undefined) return;
  for (const [, handler] of pipeline) if (handler instanceof InputKeeper) handler.stop(isEnd);
}
