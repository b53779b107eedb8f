import { ByteBuf, isReferenceCounted } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type CallContext,
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  DatagramPacket,
  type HandOver,
  KeepAliveEvent,
  ServerClosingEvent,
  type ServiceOptions,
} from '../channel';
import {
  afterWaitingInput,
  IllegalStateError,
  isAsync,
  isDeparture,
  sharedAbortController,
  toError,
  UnsupportedOperationError,
} from '../common';
import { type Addresses, Envelope } from './addresses';
import { Call, Calls } from './call';
import { DefaultReply } from './default-reply';
import { warnOfChain } from './errors';
import { Succession } from './hand-over';
import { IdleTimeout } from './idle-timeout';
import { LastCall } from './last-call';
import { inherit } from './ownership';
import { ChainPeer } from './peer';
import { Replies } from './replies';

export type Serve = (message: unknown, context: CallContext<unknown>) => unknown;

/**
 * The end of a chain for `receive` and `respond`. It makes a call for each message, and counts it as
 * the channel's unfinished work. The channel keeps messages waiting, and ends the stream.
 */
export class Responder implements ChannelHandler {
  /** `undefined` until the handler has been added. */
  ctx!: ChannelHandlerContext;
  readonly calls = new Calls();
  readonly replies: Replies;
  readonly peer = new ChainPeer(this);
  private readonly mayReadPackets: boolean;
  private readonly concurrency: number;
  private readonly onError: ServiceOptions['onError'];
  private readonly idleTimeout: number;
  private idle: IdleTimeout | undefined = undefined;
  private isHolding = false;

  /** Set once no reply can be sent. Most connections never need the error, whose stack is costly. */
  private silence: (() => Error) | undefined = undefined;
  private aborter: AbortController | undefined = undefined;

  constructor(
    readonly channel: Channel,
    private readonly serve: Serve,
    /** Whether what `serve` returns is a reply. */
    readonly responds: boolean,
    { concurrency = Infinity, idleTimeout = 0, onError, ordered = true }: ServiceOptions,
    private readonly addresses: Addresses | undefined,
    /** The handler that answers the requests to which the chain has no reply. */
    readonly replier: ChannelHandlerContext | undefined,
  ) {
    const { datagrams } = channel.capabilities;
    this.mayReadPackets = datagrams;
    this.replies = new Replies(this, ordered && this.isConnection, datagrams, addresses);
    this.concurrency = Math.min(concurrency, channel.getOption('maxConcurrency')!);
    this.onError = onError;
    this.idleTimeout = idleTimeout;
  }

  private get isStream(): boolean {
    return this.channel.capabilities.stream;
  }

  private get isConnection(): boolean {
    return this.isStream || this.channel.capabilities.session === true;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    // A sender that awaits no replies could not tell that an end has discarded its input.
    ctx.readToEnd(!this.responds);
    if (this.idleTimeout > 0) this.idle = new IdleTimeout(this, this.idleTimeout);
    this.peer.writeDue();
    // The end of the input has passed this place already.
    if (ctx.channel.isActive && ctx.channel.isInputShutdown) this.end();
  }

  handlerRemoved(): void {
    this.idle?.cancel();
    this.peer.leave();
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
    const { session } = this.channel.capabilities;
    const isOfSend = session === true && (error as NodeJS.ErrnoException).syscall === 'send';
    call.failure = { error, isOfStep: true, isOfSend, hasReachedOnError: false };
    if (!mayBeDeparture) return this.fail(call, error);
    // A stream whose peer has gone closes right behind that error. Any other is a step's own.
    void Promise.resolve().then(() => (this.canReply ? this.fail(call, error) : this.settle(call)));
  }

  /** Releases the message, and returns nothing, if it comes behind the last one. */
  private begin(message: unknown, packet: DatagramPacket | undefined): Call | undefined {
    const { calls } = this;
    const serial = calls.arrivals++;
    if (calls.last !== undefined) return void releaseIfLive(message);
    const call = new Call(this, serial, message, packet);
    calls.add(call);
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
    if (this.calls.size >= this.concurrency || this.replies.sending > 0) this.updateReading();
  }

  /** Takes the result of a call. `isInRead`: more messages may follow at once. */
  private settle(call: Call, result?: unknown, isInRead = false): void {
    const { failure } = call;
    const isOwed = this.responds || failure !== undefined;
    this.replies.add(call, isOwed ? this.toReply(call, result) : undefined, isInRead);
  }

  private toReply(call: Call, result: unknown): unknown {
    if (result === undefined) {
      return this.replier && new DefaultReply(this.replier, call.failure?.error);
    }
    // Any other message stays, for `onError` to see if the reply cannot be encoded.
    if (result === call.message && result instanceof ByteBuf) {
      call.message = undefined;
    } else if (isReferenceCounted(call.message)) {
      if (typeof result === 'string') call.releaseMessage();
      else if (inherit(result, call.message)) call.message = undefined;
    }
    // As it is, a packet that was received would be sent to this socket.
    return result === call.packet ? call.packet.reply(call.packet.content) : result;
  }

  fail(call: Call, thrown: unknown): void {
    const error = toError(thrown);
    const { onError, replier } = this;
    const failure = (call.failure ??= { error, isOfStep: false, hasReachedOnError: false });
    failure.error = error;
    if (call.serial === this.calls.last?.serial) this.closeBehind(call);
    if (this.isOwnAbort(error) || replier?.handler.isPeerError?.(error)) return this.settle(call);
    if (onError !== undefined && !failure.hasReachedOnError) {
      failure.hasReachedOnError = true;
      const serve: Serve = (message, context) => onError(error, context, message);
      return this.invoke(call, serve, call.message);
    }
    warnOfChain(this.channel, error, failure.hasReachedOnError ? 'onError' : undefined);
    // Only a default reply keeps the peer in step, and only if the error belongs to a request.
    const isOutOfStep = replier === undefined || failure.isOfStep;
    if (isOutOfStep && !failure.isOfSend) this.closeBehind(call, error);
    this.settle(call);
  }

  /** Whether a call failed only because it heeded the signal, or used the channel after its close. */
  private isOwnAbort(error: Error): boolean {
    if (this.canReply) return false;
    const { closedError } = this.channel;
    const reasons: unknown[] = [this.silence?.(), closedError, closedError?.cause];
    if (error.name === 'AbortError') return true;
    return reasons.includes(error) && isDeparture(error);
  }

  // Back-pressure.

  afterReplies(): void {
    const { channel, replies } = this;
    this.idle?.noteActivity();
    const isPlain = replies.waiting === 0 && replies.sending === 0 && channel.isWritable;
    if (!isPlain || this.isHolding || channel.isReadingPaused) this.updateReading();
    this.calls.last?.leaveIfAnswered();
  }

  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isWritable && this.replies.waiting > 0) this.replies.proceed();
    this.peer.noteRoom();
    this.updateReading();
    ctx.fireChannelWritabilityChanged();
  }

  /**
   * One call may wait behind a body. Until that call comes the channel goes on reading, and so
   * learns if the peer leaves while the body has nothing to send.
   */
  private get isBackedUp(): boolean {
    if (this.replies.sending === 0) return !this.channel.isWritable;
    return !this.replies.isOrdered || this.calls.size > 1;
  }

  /** Resuming delivers messages inside this call, so it comes when all else is in order. */
  updateReading(): void {
    const { ctx, calls, replies } = this;
    const takesMore = calls.last === undefined;
    if (takesMore && replies.waiting > 0) ctx.pauseReading();
    // A receiver that stopped for its own writes could wait for a peer that is waiting for it.
    const isBlocked = replies.hasReplied && this.isBackedUp && this.canReply;
    const mustHold = takesMore && (isBlocked || calls.size >= this.concurrency);
    if (mustHold !== this.isHolding) {
      this.isHolding = mustHold;
      if (mustHold) ctx.holdMessages();
      else ctx.resumeMessages();
    }
    if (replies.waiting === 0 || calls.last !== undefined) ctx.resumeReading();
  }

  // The end of the output.

  get canReply(): boolean {
    return this.silence === undefined && !this.channel.isOutputShutdown;
  }

  /** Why nothing more can be sent. */
  get goneError(): Error {
    const closed = this.silence?.() ?? this.channel.closedError;
    return closed ?? new ClosedChannelError('The chain of this peer has ended');
  }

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
    let error: Error | undefined;
    this.silence = () =>
      closed?.closedError ?? (error ??= new ClosedChannelError(why, cause && { cause }));
    this.peer.leave();
    if (this.replies.waiting > 0) this.replies.discardWaiting();
    this.aborter?.abort(this.silence());
    this.updateReading();
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.fallSilent();
    ctx.fireChannelInactive();
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.replies.writeReady();
    ctx.close(promise);
    this.fallSilent();
  }

  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.replies.writeReady();
    this.peer.noteEnd();
    ctx.closeOutput(promise);
    if (!ctx.channel.isOutputShutdown) return;
    this.peer.leave();
    // An end goes on delivering to `receive`, whose calls must not be aborted for that.
    if (this.responds || !ctx.channel.isEnding) this.fallSilent('The output has been shut down');
  }

  // What ends the stream.

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (cause !== undefined) this.fallSilent(`The channel is closed: ${cause.message}`, cause);
    else this.end();
    ctx.fireChannelInputClosed(cause);
    // With allowHalfOpen nobody else would close it.
    if (cause !== undefined) ctx.channel.abort(cause);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof KeepAliveEvent) this.idle?.discount(event.bytes);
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
  closeBehind({ packet, serial }: Call, cause?: Error): void {
    if (!this.isConnection || packet !== undefined || this.ctx.isRemoved) return;
    const last = (this.calls.last ??= new LastCall(this, serial, undefined));
    this.updateReading();
    last.closeBehind(serial);
    this.channel.end({ cause });
    last.leaveIfAnswered();
  }

  handOverBehind({ packet, serial }: Call, ...[from, setUp]: Parameters<HandOver>): void {
    if (!this.isConnection || packet !== undefined) {
      throw new UnsupportedOperationError('Only a stream can be handed over');
    }
    if (this.calls.last !== undefined) {
      throw new IllegalStateError('The chain has had its last message already');
    }
    const last = new LastCall(this, serial, Succession.ofChain(this.ctx, from, setUp));
    this.calls.last = last;
    this.updateReading();
    last.leaveIfAnswered();
  }
}
