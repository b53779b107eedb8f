import { ByteBuf } from '../../buffer';
import { isDeparture } from '../../common';
import type { Channel } from '../channel';
import { ServerClosingEvent } from '../events';
import { runningInitializer } from '../initializing';
import type { ChannelHandlerContext, ScheduledTask } from '../pipeline/context';
import type { ChannelHandler } from '../pipeline/handler';
import { DRAIN_TIMEOUT } from '../shutdown/limits';
import { Demand } from './input';

/** How long, in ms, an end with no message before it waits. The set-up may be awaiting the close. */
const GRACE_TIME = 1000;

/** A handler with this member decodes a stream of bytes, and must see all of it. */
export const PARSES_STREAM = Symbol('parsesStream');

/**
 * The handler behind `channel.keepInput()`. It stands last, and leaves once a handler that reads has
 * been added. If more handlers may follow, a new keeper takes the last place.
 */
class InputKeeper implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  /** The first message. Later ones wait in the pipeline, where they stop the reading. */
  private kept: { readonly message: unknown } | undefined = undefined;
  private end: { readonly cause: Error | undefined } | undefined = undefined;
  /** Limits how long it counts as a call, and how long it keeps an end with no message before it. */
  private timer: ScheduledTask | undefined = undefined;
  /** Whether it counts as a running call, in the place of the set-up that `until` stands for. */
  private isCall = false;
  private isServerClosing = false;
  /** The readers that have joined the pipeline since the last message, and so have not seen it. */
  private readonly newcomers = new Set<ChannelHandlerContext>();
  private isLeaving = false;
  /** Those that have come ahead of every message. Later ones wait in the pipeline. */
  private readonly errors: Error[] = [];
  private isStopped = false;

  /** `until` is the option of `channel.keepInput`. */
  constructor(readonly until: PromiseLike<unknown> | undefined) {}

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    (ctx.pipeline.additionListeners ??= new Set()).add(this.noteAdded);
    const stop = (): void => this.stop(false);
    this.until?.then(stop, stop);
    const { core } = ctx;
    this.isServerClosing = core.isServerClosing;
    // A closing handshake tells the peer of an end, so that needs no reply from the set-up.
    if (this.until === undefined || core.input.hasClosingHandshake) return;
    this.isCall = true;
    ctx.beginWork('call').expectInput(true);
    const { drainTimeout } = core.settings;
    if (drainTimeout !== 0) this.giveUpAfter(drainTimeout ?? DRAIN_TIMEOUT);
  }

  private giveUpAfter(delay: number): void {
    this.timer?.cancel();
    this.timer = this.ctx.schedule(delay, () => {
      const { end } = this;
      this.endCall();
      if (end === undefined || this.isLeaving) return;
      this.end = undefined;
      this.ctx.fireChannelInputClosed(end.cause);
    });
  }

  private endCall(): void {
    if (!this.isCall) return;
    this.isCall = false;
    this.ctx.expectInput(false).endWork('call');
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
    const mayReply = this.isCall && cause === undefined;
    if (this.kept === undefined && !mayReply) this.giveUpAfter(GRACE_TIME);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ServerClosingEvent) this.isServerClosing = true;
    else ctx.fireUserEventTriggered(event);
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    this.timer?.cancel();
    const listeners = ctx.pipeline.additionListeners!;
    listeners.delete(this.noteAdded);
    if (listeners.size === 0) ctx.pipeline.additionListeners = undefined;
    for (const error of this.errors) this.passError(error);
    // All that has waited, here and in the pipeline, now goes on from the handler that needs it first.
    if (ctx.channel.isOpen) ctx.next = this.firstReader() ?? ctx.next;
    this.endCall();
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
      else if (isAdjacent || parsesStream(each)) first = each;
    }
    return first;
  }

  /** A protocol that begins its closing handshake at a server's close lets the set-up finish. */
  stop(isEnd: boolean): void {
    if (isEnd && this.isServerClosing && this.ctx.core.input.hasClosingHandshake) return;
    this.isStopped = true;
    this.leaveSoon();
  }

  /** Deferred, so that all the steps of a chain are in place first. */
  leaveSoon(): void {
    if (this.isLeaving || this.ctx.isRemoved) return;
    this.isLeaving = true;
    this.ctx.core.defer(() => this.leave());
  }

  private readonly noteAdded = (added: ChannelHandlerContext, replaced?: ChannelHandler): void => {
    if (added.handler instanceof InputKeeper || added.handler.channelRead === undefined) return;
    // What one decoder has made of the bytes is no input for the decoder that takes its place.
    const isDecoded = replaced && PARSES_STREAM in replaced && PARSES_STREAM in added.handler;
    if (!isDecoded) this.newcomers.add(added);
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

function parsesStream({ handler, demands }: ChannelHandlerContext): boolean {
  return PARSES_STREAM in handler || (demands & Demand.Declares) !== 0;
}

function endsInKeeper({ pipeline }: Channel, until: PromiseLike<unknown> | undefined): boolean {
  const last = pipeline.last();
  return last instanceof InputKeeper && last.until === until;
}

export function keepInput(channel: Channel, until: PromiseLike<unknown> | undefined): void {
  if (!endsInKeeper(channel, until)) channel.pipeline.addLast(new InputKeeper(until));
}

/** `isEnd`: a graceful end asks, which would otherwise wait for a handler that never comes. */
export function stopKeepingInput({ pipeline }: Channel, isEnd: boolean): void {
  if (pipeline.additionListeners === undefined) return;
  for (const [, handler] of pipeline) if (handler instanceof InputKeeper) handler.stop(isEnd);
}
