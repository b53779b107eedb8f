import { ByteBuf, isReferenceCounted } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type CallContext,
  type Channel,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  DatagramPacket,
  type HandOver,
  ServerClosingEvent,
  type ServiceOptions,
} from '../channel';
import {
  afterWaitingInput,
  className,
  discardBody,
  holdBody,
  IllegalStateError,
  isAsync,
  isBody,
  Queue,
  sharedAbortController,
  toError,
  UnsupportedOperationError,
} from '../common';
import { type Addresses, Envelope, writeReply } from './addresses';
import { Call, Calls } from './call';
import { isDeparture } from './errors';
import { lateMessageError, Succession } from './hand-over';
import { IdleTimeout } from './idle-timeout';
import { inherit } from './ownership';
import { ChainPeer } from './peer';

export type Serve = (message: unknown, context: CallContext<unknown>) => unknown;

const ignore = (): void => {};
const RESOLVED = Promise.resolve();
/** Replies of this many bytes fill a TLS record, and gain nothing by waiting for more. */
const WORTH_A_FLUSH = 16 * 1024;
/** As `lastSerial`, while no call has been made the last. It is a small integer to V8. */
const NO_LAST = -1;

/**
 * The end of a chain for `receive` and `respond`. It counts each call as the channel's unfinished
 * work, and leaves it to the channel to keep messages waiting and to end the stream.
 */
export class Responder implements ChannelHandler {
  readonly peer = new ChainPeer(this);
  private ctx!: ChannelHandlerContext;
  private readonly isStream: boolean;
  private readonly mayReadPackets: boolean;
  private readonly isOrdered: boolean;
  private readonly concurrency: number;
  private readonly onError: ServiceOptions['onError'];
  private readonly idleTimeout: number;
  private idle: IdleTimeout | undefined = undefined;

  private readonly calls = new Calls();
  private arrivals = 0;
  /** Calls with a higher serial are not made, or not answered. */
  private lastSerial = NO_LAST;
  /** How many calls have a reply that waits. */
  private waiting = 0;
  /** Those of them that need not keep the order of arrival. */
  private unordered: Queue<Call> | undefined = undefined;
  /** How many replies are followed until they have been sent, as a body such as a Readable is. */
  private sending = 0;
  private hasReplied = false;
  private isAnswering = false;
  private isHolding = false;
  private isFlushDue = false;

  private succession: Succession | undefined = undefined;
  /** Set once no reply can be sent. Most connections never need the error, whose stack is costly. */
  private silence: (() => Error) | undefined = undefined;
  private aborter: AbortController | undefined = undefined;

  constructor(
    readonly channel: Channel,
    private readonly serve: Serve,
    /** Whether what `serve` returns is a reply. */
    private readonly responds: boolean,
    { concurrency = Infinity, idleTimeout = 0, onError, ordered = true }: ServiceOptions,
    private readonly addresses: Addresses | undefined,
  ) {
    this.isStream = channel.capabilities.stream;
    this.mayReadPackets = channel.capabilities.datagrams;
    this.isOrdered = ordered && this.isStream;
    this.concurrency = Math.min(concurrency, channel.getOption('maxConcurrency')!);
    this.onError = onError;
    this.idleTimeout = idleTimeout;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    // A sender that awaits no replies could not tell that an end has discarded its input.
    ctx.readToEnd(!this.responds);
    if (this.idleTimeout > 0)
      this.idle = new IdleTimeout(ctx, this.idleTimeout, () => this.isWorking);
    this.peer.writeDue();
    // The end of the input has passed this place already.
    if (ctx.channel.isActive && ctx.channel.isInputShutdown) this.end();
  }

  handlerRemoved(): void {
    this.idle?.cancel();
    this.peer.leave();
  }

  /** Whether the program has a call to finish that does not wait for the peer. */
  private get isWorking(): boolean {
    const { ctx } = this;
    // A body whose source is slow holds its write, while the socket has nothing to send.
    if (ctx.hasOnlyHeldWrites) return true;
    if (this.peer.isAwaited && this.channel.pendingBytes > 0) return false;
    return ctx.unfinishedCalls > this.waiting + this.sending;
  }

  // Calls.

  channelRead(_ctx: ChannelHandlerContext, message: unknown): void {
    let packet: DatagramPacket | undefined;
    if (this.mayReadPackets && message instanceof DatagramPacket) {
      packet = message as DatagramPacket;
    } else if (this.addresses !== undefined && message instanceof Envelope) {
      if (message.error) return this.takeError(message.error, message.packet);
      ({ packet, message } = message);
    }
    const call = this.begin(message, packet);
    if (call !== undefined) this.invoke(call, this.serve, message);
  }

  exceptionCaught(_ctx: ChannelHandlerContext, error: Error): void {
    this.takeError(error, undefined);
  }

  /** An error of an earlier step takes the place of a message, so its reply keeps the order. */
  private takeError(error: Error, packet: DatagramPacket | undefined): void {
    const cause = this.channel.closedError?.cause as Error | undefined;
    // After a reset, decoders may complain of the stream that it has cut short.
    const isCutShort = cause !== undefined && isDeparture(cause);
    const mayBeDeparture = packet === undefined && isDeparture(error);
    if (isCutShort || (mayBeDeparture && (!this.isStream || !this.canReply))) return;
    const call = this.begin(undefined, packet);
    if (call === undefined) return;
    if (!mayBeDeparture) return this.fail(call, error);
    // A stream whose peer has gone closes right behind that error. Any other is a step's own.
    void RESOLVED.then(() => (this.canReply ? this.fail(call, error) : this.settle(call)));
  }

  /** Releases the message, and returns nothing, if it comes behind the last one. */
  private begin(message: unknown, packet: DatagramPacket | undefined): Call | undefined {
    const serial = this.arrivals++;
    if (this.lastSerial !== NO_LAST) return void releaseIfLive(message);
    const call = new Call(this, serial, message, packet);
    this.calls.add(call);
    this.ctx.beginWork('call');
    return call;
  }

  private invoke(call: Call, fn: Serve, argument: unknown): void {
    let result: unknown;
    try {
      result = this.ctx.callIsolated(fn, argument, call);
    } catch (error) {
      return this.fail(call, error);
    }
    if (result instanceof Promise) this.await(call, result);
    else if (isAsync(result)) this.await(call, Promise.resolve(result));
    else this.settle(call, result, true);
  }

  private await(call: Call, result: Promise<unknown>): void {
    result.then(
      (value) => this.settle(call, value),
      (error) => this.fail(call, error),
    );
    if (this.calls.size >= this.concurrency || this.sending > 0) this.updateReading();
  }

  private fail(call: Call, thrown: unknown): void {
    const error = toError(thrown);
    const { onError } = this;
    if (call.serial === this.lastSerial) this.closeBehind(call);
    if (this.isOwnAbort(error)) return this.settle(call);
    if (onError !== undefined && !call.hasFailed) {
      call.hasFailed = true;
      return this.invoke(
        call,
        (message, context) => onError(error, context, message),
        call.message,
      );
    }
    this.warn(error, call.hasFailed);
    this.closeBehind(call);
    this.settle(call);
  }

  private warn(error: Error, isOfOnError: boolean): void {
    const { channel } = this;
    const where = `the chain of ${className(channel)} ${channel.id}`;
    if (isOfOnError)
      channel.warnOfFailure('MILLRACE_HANDLER_FAILED', `onError failed in ${where}`, error);
    else
      channel.warnOfFailure('MILLRACE_UNHANDLED_ERROR', `There is no onError in ${where}`, error);
  }

  /** Whether a call failed only because it heeded the signal, or used the channel after its close. */
  private isOwnAbort(error: Error): boolean {
    if (this.canReply) return false;
    const { closedError } = this.channel;
    const reasons: unknown[] = [this.aborter?.signal.reason, closedError, closedError?.cause];
    if (error.name === 'AbortError') return true;
    return reasons.includes(error) && isDeparture(error);
  }

  // Replies.

  private get canReply(): boolean {
    return this.silence === undefined && !this.channel.isOutputShutdown;
  }

  /** A reply waits as it is, since writing it would copy it, or open its file. */
  private get hasRoom(): boolean {
    return (this.channel.isWritable && this.sending === 0) || !this.canReply;
  }

  private keepsOrder({ packet }: Call): boolean {
    return this.isOrdered && packet === undefined;
  }

  /** Takes the result of a call. `isInRead`: more messages may follow at once. */
  private settle(call: Call, result?: unknown, isInRead = false): void {
    this.idle?.noteActivity();
    const reply = this.responds || call.hasFailed ? this.toReply(call, result) : undefined;
    const isNext = this.keepsOrder(call) ? call === this.calls.first : !this.unordered?.length;
    if (reply === undefined || (isNext && this.hasRoom) || !this.mayAnswer(call)) {
      this.answer(call, reply);
    } else {
      if (isBody(reply)) holdBody(reply);
      call.reply = reply;
      this.waiting++;
      if (!this.keepsOrder(call)) (this.unordered ??= new Queue()).push(call);
    }
    this.proceed(isInRead);
  }

  private toReply(call: Call, result: unknown): unknown {
    if (result === undefined) return undefined;
    // Any other message stays, for `onError` to see if the reply cannot be encoded.
    if (result === call.message && result instanceof ByteBuf) {
      call.message = undefined;
    } else if (isReferenceCounted(call.message)) {
      if (typeof result === 'string') this.releaseMessage(call);
      else if (inherit(result, call.message)) call.message = undefined;
    }
    // As it is, a packet that was received would be sent to this socket.
    return result === call.packet ? call.packet.reply(call.packet.content) : result;
  }

  /** Writes the replies that can leave now, and then does whatever that has made possible. */
  private proceed(isInRead = false): void {
    if (this.isAnswering) return;
    const { calls, channel } = this;
    if (this.waiting > 0) this.answerWaiting(false);
    if (this.isFlushDue) {
      this.isFlushDue = false;
      this.flushWritten(isInRead ? channel.pendingBytes < WORTH_A_FLUSH : calls.size > 0);
    }
    const isPlain = this.waiting === 0 && this.sending === 0 && channel.isWritable;
    if (!isPlain || this.isHolding || channel.isReadingPaused) this.updateReading();
    if (this.lastSerial !== NO_LAST) this.leaveIfAnswered();
  }

  /** Messages that are ready together share one flush, and so one TLS record or compressed block. */
  private flushWritten(mayWait: boolean): void {
    if (mayWait && this.channel.isWritable) this.ctx.flushSoon();
    else this.ctx.flush();
  }

  private answerWaiting(ignoresRoom: boolean): void {
    const { isAnswering } = this;
    this.isAnswering = true;
    while (this.waiting > 0 && (ignoresRoom || this.hasRoom)) {
      const call = this.unordered?.shift() ?? this.calls.first!;
      if (call.reply === undefined) break;
      this.answer(call, this.takeReply(call));
    }
    this.isAnswering = isAnswering;
  }

  private takeReply(call: Call): unknown {
    const { reply } = call;
    call.reply = undefined;
    this.waiting--;
    return reply;
  }

  private mayAnswer({ serial }: Call): boolean {
    return (this.lastSerial === NO_LAST || serial <= this.lastSerial) && this.canReply;
  }

  /** Takes ownership of `reply`. The message outlives the write, since the reply may refer to it. */
  private answer(call: Call, reply: unknown): void {
    if (reply !== undefined && this.mayAnswer(call)) {
      this.hasReplied = this.isFlushDue = true;
      if (this.mayJoin && this.ctx.tryJoin(reply)) return this.finish(call);
      const written = writeReply(this.ctx, reply, call.packet, this.addresses);
      if (!written.isSuccess && this.isFollowed(call, reply)) return this.follow(call, written);
      const error = written.cause && written.addListener(ignore).cause;
      if (error !== undefined && !isDeparture(error)) return this.fail(call, error);
    } else if (reply !== undefined) {
      discardBody(reply);
      releaseIfLive(reply);
    }
    this.finish(call);
  }

  private get mayJoin(): boolean {
    return !this.mayReadPackets && this.succession === undefined;
  }

  private finish(call: Call): void {
    this.calls.delete(call);
    this.releaseMessage(call);
    if (this.peer.hasWaiting) this.writePushes();
    this.ctx.endWork('call');
  }

  private isFollowed(call: Call, reply: unknown): boolean {
    if (this.succession !== undefined && call.serial === this.lastSerial) return true;
    return isBody(reply) && this.isStream && call.packet === undefined;
  }

  /**
   * The call lasts until its reply has been sent. Until then a body may use the message and the
   * signal, and if it fails before its first chunk, the reply of `onError` takes its place.
   */
  private follow(call: Call, written: ChannelFuture): void {
    this.sending++;
    written.addListener(async ({ cause }) => {
      // Deferred, because a synchronous failure would re-enter `answer`.
      await RESOLVED;
      this.sending--;
      // A body from another connection may fail with the errors by which a peer leaves.
      if (cause !== undefined && (this.canReply || !isDeparture(cause))) this.fail(call, cause);
      else this.settle(call);
      this.updateReading();
    });
  }

  private releaseMessage(call: Call): void {
    const { message } = call;
    if (message === undefined) return;
    call.message = undefined;
    releaseIfLive(message);
  }

  // Pushes.

  get canPush(): boolean {
    return this.canReply && this.ctx?.isRemoved !== true && this.channel.isOpen;
  }

  get goneError(): Error {
    const closed = this.silence?.() ?? this.channel.closedError;
    return closed ?? new ClosedChannelError('The chain of this peer has ended');
  }

  get lastPlace(): number {
    return 2 * (this.lastSerial === NO_LAST ? this.arrivals : this.lastSerial + 1) - 1;
  }

  get duePlace(): number {
    // Until the handlers have been added, a write would pass the encoders by.
    if (this.ctx === undefined) return -Infinity;
    const first = this.isOrdered && this.responds ? this.calls.first : undefined;
    // Behind the last reply before a hand-over, the stream belongs to the next protocol.
    const last = this.succession === undefined ? Infinity : this.lastSerial;
    return 2 * Math.min(first?.serial ?? Infinity, last);
  }

  /** Does what `context.send` says. */
  sendBefore(call: Call, message: unknown): boolean {
    const { peer } = this;
    if (call.packet !== undefined && !peer.isGone) {
      this.writePush(message, call.packet);
      return !peer.isBehind;
    }
    const hasPlace = this.calls.has(call) && 2 * call.serial < this.lastPlace;
    return hasPlace ? peer.sendAt(2 * call.serial, message) : peer.send(message);
  }

  writePush(message: unknown, packet?: DatagramPacket): void {
    if (this.mayReadPackets || !this.ctx.tryJoin(message)) {
      const written = writeReply(this.ctx, message, packet, this.addresses);
      // A reply from `onError` would answer no request, and put the peer out of step.
      if (written.cause !== undefined && this.canPush)
        this.warnOfPush(written.addListener(ignore).cause!);
    }
    this.flushWritten(this.channel.pendingBytes < WORTH_A_FLUSH);
  }

  private warnOfPush(error: Error): void {
    const { channel } = this;
    const summary = `A push to ${className(channel)} ${channel.id} could not be sent`;
    if (!isDeparture(error)) channel.warnOfFailure('MILLRACE_UNHANDLED_ERROR', summary, error);
  }

  /** No reply may start from inside these writes, since it would overtake the rest of them. */
  private writePushes(): void {
    const { isAnswering } = this;
    this.isAnswering = true;
    this.peer.writeDue();
    this.isAnswering = isAnswering;
  }

  // Back-pressure.

  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isWritable && this.waiting > 0) this.proceed();
    this.peer.noteRoom();
    this.updateReading();
    ctx.fireChannelWritabilityChanged();
  }

  /**
   * One call may wait behind a body. Until that call comes the channel goes on reading, and so
   * learns if the peer leaves while the body has nothing to send.
   */
  private get isBackedUp(): boolean {
    if (this.sending === 0) return !this.channel.isWritable;
    return !this.isOrdered || this.calls.size > 1;
  }

  /** Resuming delivers messages inside this call, so it comes when all else is in order. */
  private updateReading(): void {
    const { ctx } = this;
    const takesMore = this.lastSerial === NO_LAST;
    if (takesMore && this.waiting > 0) ctx.pauseReading();
    // A receiver that stopped for its own writes could wait for a peer that is waiting for it.
    const isBlocked = this.hasReplied && this.isBackedUp && this.canReply;
    const mustHold = takesMore && (isBlocked || this.calls.size >= this.concurrency);
    if (mustHold !== this.isHolding) {
      this.isHolding = mustHold;
      if (mustHold) ctx.holdMessages();
      else ctx.resumeMessages();
    }
    if (this.waiting === 0 || this.lastSerial !== NO_LAST) ctx.resumeReading();
  }

  // The signal.

  get signal(): AbortSignal {
    if (this.aborter === undefined) {
      this.aborter = sharedAbortController();
      if (this.silence) this.aborter.abort(this.silence());
      else this.channel.closeFuture.addListener(() => this.fallSilent());
    }
    return this.aborter.signal;
  }

  private fallSilent(why = 'The channel is closed', cause?: Error): void {
    if (this.silence !== undefined) return;
    const closed = this.channel.isOpen ? undefined : this.channel;
    this.silence = () => closed?.closedError ?? new ClosedChannelError(why, cause && { cause });
    this.peer.leave();
    // The call that these replies wait for may never settle.
    this.unordered = undefined;
    const calls = [];
    for (let call = this.calls.first; call !== undefined; call = call.next) calls.push(call);
    for (const call of calls) if (call.reply !== undefined) this.answer(call, this.takeReply(call));
    this.aborter?.abort(this.silence());
    this.updateReading();
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.fallSilent();
    ctx.fireChannelInactive();
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.writeReady();
    ctx.close(promise);
    this.fallSilent();
  }

  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.writeReady();
    this.peer.noteEnd();
    ctx.closeOutput(promise);
    if (ctx.channel.isOutputShutdown) this.peer.leave();
    // An end goes on delivering to `receive`, whose calls must not be aborted for that.
    const isReading = !this.responds && ctx.channel.isEnding;
    if (ctx.channel.isOutputShutdown && !isReading)
      this.fallSilent('The output has been shut down');
  }

  /** Replies that wait only for room go ahead of an end that the program makes itself. */
  private writeReady(): void {
    if (this.waiting > 0) this.answerWaiting(true);
    if (this.isFlushDue) this.ctx.flush();
    this.isFlushDue = false;
  }

  // The end of a stream.

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (cause !== undefined) this.fallSilent(`The channel is closed: ${cause.message}`, cause);
    else this.end();
    ctx.fireChannelInputClosed(cause);
    // With allowHalfOpen nobody else would close it.
    if (cause !== undefined) ctx.channel.abort(cause);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    ctx.fireUserEventTriggered(event);
    if (!(event instanceof ServerClosingEvent) || !this.isStream) return;
    this.channel.end();
    if (!ctx.channel.capabilities.socket) return;
    // A request that has reached the kernel was sent in good faith.
    ctx.expectInput(true);
    afterWaitingInput(() => ctx.expectInput(false));
  }

  /** A half-close that the program has begun itself is left to take its course. */
  private end(): void {
    if (!this.channel.isOutputShutdown) this.channel.end();
  }

  /** The stream ends behind the reply to `call`. Later messages are dropped. */
  closeBehind(call: Call): void {
    const { succession } = this;
    if (!this.isStream || call.packet !== undefined || this.ctx.isRemoved) return;
    this.succession = undefined;
    this.makeLast(call);
    succession?.cancel();
    this.channel.end();
    this.leaveIfAnswered();
  }

  handOverBehind(call: Call, ...[from, setUp]: Parameters<HandOver>): void {
    if (!this.isStream || call.packet !== undefined) {
      throw new UnsupportedOperationError('Only a stream can be handed over');
    }
    if (this.lastSerial !== NO_LAST) {
      throw new IllegalStateError('The chain has had its last message already');
    }
    this.succession = new Succession(this.ctx, from, setUp);
    this.makeLast(call);
    this.leaveIfAnswered();
  }

  private makeLast({ serial }: Call): void {
    if (this.lastSerial === NO_LAST || serial < this.lastSerial) this.lastSerial = serial;
    this.updateReading();
  }

  private leaveIfAnswered(): void {
    const { channel, succession, ctx } = this;
    if ((this.calls.first?.serial ?? Infinity) <= this.lastSerial || ctx.isRemoved) return;
    // Later calls may never settle, and half a request will get no answer.
    if (succession === undefined) return void channel.end({ waitForReads: false });
    // An async step may have a message yet to pass on, and a decoder may be inside its call.
    void (ctx.whenReadsSettle() ?? RESOLVED).then(() => ctx.run(() => this.handOver(succession)));
  }

  private async handOver(succession: Succession): Promise<void> {
    const { channel } = this;
    if (succession !== this.succession || this.ctx.isRemoved || !this.canReply) return;
    this.ctx.beginWork('call');
    try {
      if (this.arrivals > this.lastSerial + 1) throw lateMessageError();
      await succession.complete();
    } catch (error) {
      this.warn(toError(error), false);
      channel.end({ waitForReads: false });
    }
    this.ctx.endWork('call');
  }
}
