import { isReferenceCounted } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type Channel,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  DatagramPacket,
  EmbeddedChannel,
  type MessageContext,
  ServerClosingEvent,
  type ServiceOptions,
} from '../channel';
import {
  className,
  discardBody,
  holdBody,
  IllegalStateError,
  isAsync,
  isBody,
  sharedAbortController,
  toError,
} from '../common';
import { DatagramChannel } from '../transport';
import { addressed, type Addresses, Envelope } from './addresses';
import { Call, Calls } from './call';
import { Drain } from './drain';
import { Ending } from './ending';
import { isDeparture } from './errors';
import { afterNextRead } from './farewell';
import { inherit } from './ownership';

export type Serve = (message: unknown, context: MessageContext) => unknown;

const ignore = (): void => {};
const RESOLVED = Promise.resolve();

/**
 * The end of a chain for `receive` and `respond`. Each call is an async `channelRead`, and messages
 * that must wait do so in the pipeline, so a server's close sees and counts all of them.
 */
export class Responder implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  private readonly isDatagram: boolean;
  private readonly mayReadPackets: boolean;
  private readonly isOrdered: boolean;
  private readonly concurrency: number;
  private readonly onError: ServiceOptions['onError'];

  readonly calls = new Calls();
  arrivals = 0;
  /** How many replies wait for an earlier one. */
  private waiting = 0;
  /** Calls with a higher serial are not made, or not answered. */
  lastSerial = Infinity;
  /** How many replies are bodies, such as a Readable, that are being sent. */
  bodies = 0;
  private hasReplied = false;
  private isHolding = false;
  private isFlushDue = false;
  private isFlushQueued = false;

  /** Exists once a stream's input has ended or been cut. */
  private ending: Ending | undefined = undefined;
  /** Why no reply can be sent any more. */
  private silence: Error | undefined = undefined;
  private aborter: AbortController | undefined = undefined;

  constructor(
    readonly channel: Channel,
    private readonly serve: Serve,
    /** Whether what `serve` returns is a reply. */
    private readonly responds: boolean,
    { concurrency = Infinity, onError, ordered = true }: ServiceOptions,
    private readonly addresses: Addresses | undefined,
  ) {
    this.isDatagram = channel instanceof DatagramChannel;
    this.mayReadPackets = this.isDatagram || channel instanceof EmbeddedChannel;
    this.isOrdered = ordered && !this.isDatagram;
    this.concurrency = Math.min(concurrency, channel.getOption('maxConcurrency')!);
    this.onError = onError;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    // The end has passed this place already.
    if (ctx.channel.isActive && ctx.channel.isInputShutdown)
      this.channelInputClosed(ctx, undefined);
  }

  // Calls.

  channelRead(_ctx: ChannelHandlerContext, message: unknown): Call | undefined {
    let packet: DatagramPacket | undefined;
    if (this.mayReadPackets && message instanceof DatagramPacket) {
      packet = message as DatagramPacket;
    } else if (this.addresses !== undefined && message instanceof Envelope) {
      if (message.error) return this.takeError(message.error, message.packet);
      ({ packet, message } = message);
    }
    if (this.arrivals > this.lastSerial) return void releaseIfLive(message);
    const call = this.begin(message, packet);
    this.invoke(call, this.serve, message);
    return call.isDone ? undefined : call;
  }

  exceptionCaught(_ctx: ChannelHandlerContext, error: Error): void {
    this.takeError(error, undefined);
  }

  /** An error of an earlier step takes the place of a message, so its reply keeps the order. */
  private takeError(error: Error, packet: DatagramPacket | undefined): Call | undefined {
    const cause = this.channel.closedError?.cause as Error | undefined;
    // After a reset, decoders may complain of the stream that it has cut short.
    const isCutShort = cause !== undefined && isDeparture(cause);
    const mayBeDeparture = packet === undefined && isDeparture(error);
    const isNoNews = isCutShort || (mayBeDeparture && (this.isDatagram || !this.canReply));
    if (isNoNews || this.arrivals > this.lastSerial) return undefined;
    const call = this.begin(undefined, packet);
    if (mayBeDeparture) void RESOLVED.then(() => this.failUnlessGone(call, error));
    else this.fail(call, error);
    return call.isDone ? undefined : call;
  }

  /** A stream whose peer has gone closes right behind that error. Any other is a step's own. */
  private failUnlessGone(call: Call, error: Error): void {
    if (this.canReply && this.channel.isOpen) this.fail(call, error);
    else this.settle(call, undefined, false);
  }

  private begin(message: unknown, packet: DatagramPacket | undefined): Call {
    const call = new Call(this, this.arrivals++, message, packet);
    this.calls.add(call);
    return call;
  }

  private invoke(call: Call, fn: Serve, argument: unknown): void {
    let result: unknown;
    try {
      result = this.ctx.callIsolated(fn, argument, call.context);
    } catch (error) {
      return this.fail(call, error);
    }
    if (!(result instanceof Promise)) {
      if (!isAsync(result)) return this.settle(call, result, false);
      result = Promise.resolve(result);
    }
    (result as Promise<unknown>).then(
      (value) => this.settle(call, value, true),
      (error) => this.fail(call, error),
    );
    if (this.calls.size >= this.concurrency || this.bodies > 0) this.updateReading();
  }

  private fail(call: Call, thrown: unknown): void {
    const error = toError(thrown);
    const { onError, channel } = this;
    if (this.isOwnAbort(error)) return this.settle(call, undefined, false);
    if (onError !== undefined && !call.hasFailed) {
      call.hasFailed = true;
      return this.invoke(
        call,
        (message, context) => onError(error, context, message),
        call.message,
      );
    }
    const where = `the chain of ${className(channel)} ${channel.id}`;
    if (call.hasFailed)
      channel.warnOfFailure('MILLRACE_HANDLER_FAILED', `onError failed in ${where}`, error);
    else
      channel.warnOfFailure('MILLRACE_UNHANDLED_ERROR', `There is no onError in ${where}`, error);
    this.closeBehind(call);
    this.settle(call, undefined, false);
  }

  /** Whether a call failed only because it heeded the signal, or used the channel after its close. */
  private isOwnAbort(error: Error): boolean {
    if (this.canReply) return false;
    const { closedError } = this.channel;
    const reasons: unknown[] = [this.silence, closedError, closedError?.cause];
    if (error.name === 'AbortError') return true;
    return reasons.includes(error) && isDeparture(error);
  }

  // Replies.

  private get canReply(): boolean {
    return this.silence === undefined && !this.channel.isOutputShutdown;
  }

  /** Writes the replies that may leave now. `isInJob`: a promise has given the result. */
  private settle(call: Call, result: unknown, isInJob: boolean): void {
    const { calls } = this;
    let reply = this.responds || call.hasFailed ? result : undefined;
    // Any other message stays, for `onError` to see if the reply cannot be encoded.
    if (reply !== undefined && isReferenceCounted(call.message)) {
      if (typeof reply === 'string') this.releaseMessage(call);
      else if (inherit(reply, call.message)) call.message = undefined;
    }
    // As it is, a packet that was received would be sent to this socket.
    if (reply !== undefined && reply === call.packet)
      reply = call.packet.reply(call.packet.content);

    if (reply !== undefined && call !== calls.first && this.mustWait(call)) {
      if (isBody(reply)) holdBody(reply);
      call.reply = reply;
      this.waiting++;
      return this.updateReading();
    }
    this.answer(call, reply);
    for (let next; this.waiting > 0 && (next = calls.first!).reply !== undefined;) {
      this.answer(next, this.takeReply(next));
    }
    if (isInJob && calls.size > 0) this.flushBehindJobs();
    else this.flushIfDue();
    if (this.isHolding || this.bodies > 0 || this.channel.isReadingPaused) this.updateReading();
    this.ending?.finishIfDone();
  }

  /** Calls that settle together share one flush, and so one TLS record or compressed block. */
  private flushBehindJobs(): void {
    if (this.isFlushQueued || !this.isFlushDue) return;
    this.isFlushQueued = true;
    void RESOLVED.then(() => {
      this.isFlushQueued = false;
      this.flushIfDue();
    });
  }

  flushIfDue(): void {
    if (!this.isFlushDue) return;
    this.isFlushDue = false;
    this.ctx.flush();
  }

  private takeReply(call: Call): unknown {
    const { reply } = call;
    call.reply = undefined;
    this.waiting--;
    return reply;
  }

  private mustWait({ packet }: Call): boolean {
    return this.isOrdered && packet === undefined && this.canReply;
  }

  /** The message outlives the write, since an encoder may read a reply that refers to it. */
  private answer(call: Call, reply: unknown): void {
    if (reply !== undefined) {
      const isLong = isBody(reply) && !this.isDatagram && call.packet === undefined;
      if (isLong && this.mayAnswer(call)) return this.sendBody(call, reply);
      const error = this.send(call, reply);
      if (error !== undefined && !isDeparture(error)) return this.fail(call, error);
    }
    this.calls.delete(call);
    this.releaseMessage(call);
    call.end();
  }

  private mayAnswer({ serial }: Call): boolean {
    return serial <= this.lastSerial && this.canReply;
  }

  /**
   * The call lasts until the body has been sent. Until then the body may use the message and the
   * signal, and if it fails before its first chunk, the reply of `onError` takes its place.
   */
  private sendBody(call: Call, body: AsyncIterable<unknown>): void {
    this.bodies++;
    this.hasReplied = this.isFlushDue = true;
    // In a job, since a write that is refused at once would answer inside this answer.
    this.ctx.write(body).addListener(async ({ cause }) => {
      await RESOLVED;
      this.bodies--;
      if (cause !== undefined && !this.isPeerGone(cause)) this.fail(call, cause);
      else this.settle(call, undefined, false);
      this.updateReading();
    });
  }

  /** A body from another connection may fail with the errors by which a peer leaves. */
  private isPeerGone(cause: Error): boolean {
    return isDeparture(cause) && !this.canReply;
  }

  /** Takes ownership of `reply`. Returns the error that it was refused with, if it was at once. */
  private send(call: Call, reply: unknown): Error | undefined {
    if (!this.mayAnswer(call)) {
      discardBody(reply);
      return void releaseIfLive(reply);
    }
    const { packet } = call;
    const { ctx, addresses, channel } = this;
    let future: ChannelFuture;
    this.hasReplied = this.isFlushDue = true;
    if (packet === undefined) {
      if (this.isDatagram && !channel.remoteAddress && !(reply instanceof DatagramPacket)) {
        releaseIfLive(reply);
        return new IllegalStateError(
          "The reply has no recipient. A datagram's sender is known only behind steps of the chain " +
            'that pass it on at once, or as a DatagramPacket',
        );
      }
      future = ctx.write(reply);
    } else if (addresses === undefined) {
      future = ctx.write(addressed(reply, packet));
    } else {
      const outer = addresses.answering;
      addresses.answering = packet;
      future = ctx.write(reply);
      addresses.answering = outer;
    }
    return future.cause && future.addListener(ignore).cause;
  }

  private releaseMessage(call: Call): void {
    const { message } = call;
    if (message === undefined) return;
    call.message = undefined;
    releaseIfLive(message);
  }

  // Back-pressure.

  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    this.updateReading();
    ctx.fireChannelWritabilityChanged();
  }

  /**
   * One call may wait behind a body, which bounds the open files. Until that call comes the channel
   * goes on reading, and so learns if the peer leaves while the body has nothing to send.
   */
  private get isBackedUp(): boolean {
    if (this.bodies === 0) return !this.channel.isWritable;
    return !this.isOrdered || this.calls.size > 1;
  }

  /** Resuming delivers messages inside this call, so it comes when all else is in order. */
  private updateReading(): void {
    const { ctx } = this;
    const takesMore = this.arrivals <= this.lastSerial;
    if (takesMore && this.waiting > 0) ctx.pauseReading();
    // A receiver that stopped for its own writes could wait for a peer that is waiting for it.
    const isBlocked = this.hasReplied && this.isBackedUp && this.canReply;
    const mustHold = takesMore && (isBlocked || this.calls.size >= this.concurrency);
    if (mustHold !== this.isHolding) {
      this.isHolding = mustHold;
      if (mustHold) ctx.holdMessages();
      else ctx.resumeMessages();
    }
    if (this.waiting === 0 || this.arrivals > this.lastSerial) ctx.resumeReading();
  }

  // The signal.

  get signal(): AbortSignal {
    if (this.aborter === undefined) {
      this.aborter = sharedAbortController();
      if (this.silence) this.aborter.abort(this.silence);
      else this.channel.closeFuture.addListener(() => this.fallSilent());
    }
    return this.aborter.signal;
  }

  private fallSilent(why = 'The channel is closed', cause?: Error): void {
    if (this.silence !== undefined) return;
    this.silence = this.channel.closedError ?? new ClosedChannelError(why, cause && { cause });
    // The call that these replies wait for may never settle.
    const calls = [];
    for (let call = this.calls.first; call !== undefined; call = call.next) calls.push(call);
    for (const call of calls) if (call.reply !== undefined) this.answer(call, this.takeReply(call));
    this.aborter?.abort(this.silence);
    this.updateReading();
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.fallSilent();
    ctx.fireChannelInactive();
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.flushIfDue();
    ctx.close(promise);
    this.fallSilent();
  }

  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    ctx.closeOutput(promise);
    if (ctx.channel.isOutputShutdown) this.fallSilent('The output has been shut down');
  }

  // The end of a stream.

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (cause !== undefined) {
      this.fallSilent(`The channel is closed: ${cause.message}`, cause);
      // With allowHalfOpen nobody else would close it.
      return ctx.fireChannelInputClosed(cause).channel.abort(cause);
    }
    (this.ending ??= new Ending(this, this.ctx)).endInput();
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    ctx.fireUserEventTriggered(event);
    if (!(event instanceof ServerClosingEvent) || this.isDatagram) return;
    if (ctx.channel instanceof EmbeddedChannel) return this.windDown();
    // A request that has reached the kernel was sent in good faith.
    if (this.responds) afterNextRead(() => ctx.run(() => this.windDown()));
    else if (!ctx.pipeline.get(Drain)) ctx.pipeline.addFirst(new Drain(ctx, () => this.windDown()));
  }

  private windDown(): void {
    const { isReadingPaused, pendingBytes } = this.channel;
    const isBusy = isReadingPaused || this.ctx.whenReadsSettle() !== undefined;
    this.cutInput(this.calls.size + pendingBytes === 0 && !isBusy);
    this.ending?.finishIfDone();
  }

  channelReadingChanged(ctx: ChannelHandlerContext): void {
    ctx.fireChannelReadingChanged();
    this.ending?.finishIfDone();
  }

  /** The stream ends behind the reply to `call`. Later messages are dropped. */
  closeBehind(call: Call): void {
    if (this.isDatagram || call.packet !== undefined) return;
    this.lastSerial = Math.min(this.lastSerial, call.serial);
    this.cutInput(false);
    this.updateReading();
    this.ending?.finishIfDone();
  }

  private cutInput(isIdle: boolean): void {
    if (this.ending !== undefined || !this.channel.isOpen) return;
    this.ending = new Ending(this, this.ctx);
    this.ending.cutInput(isIdle);
  }

  handlerRemoved(): void {
    this.ending?.cancelTimer();
  }
}
