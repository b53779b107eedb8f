import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { noteHandler, releaseIfLive } from '../../buffer/internal';
import {
  checkFunction,
  discardBody,
  IllegalStateError,
  InvalidArgumentError,
  isAsync,
  toError,
  userClock,
} from '../../common';
import { type Address, normalizeAddress } from '../address';
import { callIsolated } from '../async-context';
import type { Attribute, AttributeKey } from '../attribute';
import type { Channel } from '../channel';
import type { ChannelCore } from '../core';
import { publishError } from '../diagnostics';
import { ChannelInputShutdownEvent } from '../events';
import { type ChannelFuture, ChannelPromise, PendingPromise } from '../future/future';
import type { ChannelHandler } from './handler';
import { Method, methodsOf } from './handler-methods';
import type { ChannelPipeline } from './pipeline';
import { HEAD } from './head-and-tail';
import { Demand } from '../inbound/input';
import { flushes } from '../outbound/flush-scheduler';
import { encodeOnce, isSharing, unshared } from '../outbound/shared-message';
import { ReadGate } from '../inbound/read-gate';

export const enum Stage {
  /** In the list, but waiting for the channel to register. */
  Pending,
  Added,
  Removed,
}

type Signal =
  | 'channelRegistered'
  | 'channelUnregistered'
  | 'channelActive'
  | 'channelInactive'
  | 'channelWritabilityChanged'
  | 'channelReadingChanged';

/** A timer from {@link ChannelHandlerContext.schedule}. */
export interface ScheduledTask {
  /** Stops the task from running. Does nothing if it has already run. */
  cancel(): void;
}

/** The times of {@link ChannelHandlerContext.lingerOnClose}, in milliseconds. */
export interface LingerOptions {
  /** The limit for the whole close. It may be `Infinity`. */
  readonly timeout: number;
  /** How long to wait for a peer that neither finishes nor sends anything. At least 100. */
  readonly quietTime?: number;
}

/**
 * A handler's place in a pipeline. The `fire…` methods pass an event to the handlers added after
 * this one. Operations such as `write` pass through the handlers added before it. Passing a message
 * on also passes on the duty to release it.
 */
export class ChannelHandlerContext {
  /** The channel that the pipeline belongs to. */
  readonly channel: Channel;
  /** The pipeline that the handler was added to. */
  readonly pipeline: ChannelPipeline;
  /** The handler's name in the pipeline: the one it was given, or one made from its class. */
  readonly name: string;
  /** The handler that this context belongs to. */
  readonly handler: ChannelHandler;

  /** @internal */ readonly core: ChannelCore;
  // A removed context keeps its links, so that what its handler still forwards finds its way.
  /** @internal */ previous: ChannelHandlerContext;
  /** @internal */ next: ChannelHandlerContext;
  /** The methods to stop here for: none unless the stage is `Added`. @internal */ mask = 0;
  /** @internal */ stage = Stage.Pending;
  /** Exists once input may have to wait for the handler. @internal */
  gate: ReadGate | undefined = undefined;
  /** What the handler asks of the channel's reading, as bits of `Demand`. @internal */
  demands = 0;

  // The methods that run for every message or read. With many kinds of handler, V8 would have to
  // search for them on each call.
  private onRead: ChannelHandler['channelRead'] = undefined;
  private onReadComplete: ChannelHandler['channelReadComplete'] = undefined;
  private onDemand: ChannelHandler['read'] = undefined;
  private onWrite: ChannelHandler['write'] = undefined;
  private onFlush: ChannelHandler['flush'] = undefined;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(pipeline: ChannelPipeline, name: string, handler: ChannelHandler);
  constructor(pipeline: ChannelPipeline, name: string, handler: ChannelHandler) {
    this.channel = pipeline.channel;
    this.core = pipeline.channel.core;
    this.pipeline = pipeline;
    this.name = name;
    this.handler = handler;
    this.previous = this.next = this;
  }

  /** Makes events stop here for the methods that the handler has now. @internal */
  open(mask = methodsOf(this.handler)): void {
    this.mask = mask;
    /* eslint-disable @typescript-eslint/unbound-method -- Each is called on the handler. */
    ({
      channelRead: this.onRead,
      channelReadComplete: this.onReadComplete,
      read: this.onDemand,
      write: this.onWrite,
      flush: this.onFlush,
    } = this.handler);
    /* eslint-enable @typescript-eslint/unbound-method */
  }

  /** The channel's allocator. Release each buffer that you take from it, or pass the buffer on. */
  get alloc(): ByteBufAllocator {
    return this.core.allocator;
  }

  /** Whether the handler has left the pipeline. Its context can still pass messages on. */
  get isRemoved(): boolean {
    return this.stage === Stage.Removed;
  }

  /** A pending promise, to pass to an operation or to complete yourself. */
  newPromise(): ChannelPromise {
    return new PendingPromise(this.channel);
  }

  /** A future that has already succeeded, for code that must return one and has nothing to do. */
  newSucceededFuture(): ChannelFuture {
    return this.channel.newSucceededFuture();
  }

  /**
   * A future that has already failed with `cause`. As with a failed write, the error goes to
   * `exceptionCaught` unless the future is awaited or given a listener in this turn.
   */
  newFailedFuture(cause: unknown): ChannelFuture {
    return this.channel.newFailedFuture(cause);
  }

  /** The same as {@link Channel.attr}: all handlers of a channel share its attributes. */
  attr<T = unknown>(key: AttributeKey<T> | string | symbol): Attribute<T> {
    return this.channel.attr(key);
  }

  /** Whether the channel's attribute for `key` has a value other than `undefined`. */
  hasAttr(key: AttributeKey<unknown> | string | symbol): boolean {
    return this.channel.hasAttr(key);
  }

  /**
   * Stops the channel's reading, whatever `autoRead` says, until this handler calls `resumeReading`
   * or is removed. Messages that have been decoded already may still arrive.
   */
  pauseReading(): this {
    this.core.input.demand(this, Demand.Pause, true);
    return this;
  }

  /** Undoes this handler's `pauseReading`. Reading resumes once no handler is pausing it. */
  resumeReading(): this {
    this.core.input.demand(this, Demand.Pause, false);
    return this;
  }

  /**
   * Makes this handler's messages wait, in order, until `resumeMessages`. Later errors and the end of
   * the input wait behind them. Reading pauses too, except that the socket is still read for a
   * handler that has called `expectInput`, until another message waits.
   */
  holdMessages(): this {
    if (!this.isRemoved) this.ensureGate().hold(true);
    return this;
  }

  /** Undoes `holdMessages`, and delivers the waiting messages for as long as the turn lasts. */
  resumeMessages(): this {
    this.gate?.hold(false);
    return this;
  }

  /**
   * A promise that resolves when every async `channelRead` of the channel has finished, or
   * `undefined` if none is running. The end of the input does not wait for those calls. A read whose
   * messages take several turns of the event loop counts as running until its last.
   *
   * Do not await it inside `channelRead`, which would wait for itself.
   */
  whenReadsSettle(): Promise<void> | undefined {
    return this.core.work.whenCallsSettle();
  }

  /** How many of the channel's async reads, and of its calls from `beginWork`, have not finished. */
  get unfinishedCalls(): number {
    return this.core.work.calls;
  }

  /** Whether handlers hold writes, as for a body with a slow source, while none waits for the peer. */
  get hasOnlyHeldWrites(): boolean {
    return this.core.output.isHeldByHandlers;
  }

  /** Runs `task` once no async step can have a message yet to pass on, which may be now. @internal */
  afterCalls(task: () => void): void {
    const settled = this.whenReadsSettle();
    if (settled === undefined) task();
    else void settled.then(() => this.run(task));
  }

  /**
   * Says whether this handler needs more input for something that has begun, such as half a frame
   * or a handshake. A graceful end goes on reading for it, and waits until it needs no more.
   */
  expectInput(isExpected: boolean): this {
    this.demands |= Demand.Declares;
    this.core.input.demand(this, Demand.Input, isExpected);
    return this;
  }

  /**
   * Counts work that a graceful end must wait for, until the matching `endWork`. An async method is
   * counted already. A `'call'` handles input, and a `'write'` is one that the handler has delayed.
   */
  beginWork(kind: 'call' | 'write'): this {
    if (kind === 'call') {
      this.core.work.calls++;
      flushes.callStarted();
    } else if (kind === 'write') {
      this.core.work.writes++;
    } else {
      throw new InvalidArgumentError('kind', "'call' or 'write'", kind);
    }
    return this;
  }

  /** Ends what `beginWork` began. Throws if no such work is counted. */
  endWork(kind: 'call' | 'write'): this {
    const { work } = this.core;
    if (kind === 'call' && work.calls > 0) {
      work.calls--;
      flushes.callSettled();
    } else if (kind === 'write' && work.writes > 0) {
      work.writes--;
    } else {
      throw new IllegalStateError('endWork() was called without a beginWork() of that kind');
    }
    work.signal();
    return this;
  }

  /**
   * Says whether a graceful end delivers what the peer sends until it finishes or is silent, where it
   * would discard that. It is for a protocol whose senders await no replies, and so could not notice.
   */
  readToEnd(readsToEnd: boolean): this {
    this.core.input.readsToEnd = readsToEnd;
    return this;
  }

  /** Whether a graceful end delivers the rest of the input, as a handler has asked with `readToEnd`. */
  get readsToEnd(): boolean {
    return this.core.shutdownIfAny?.readsToEnd ?? this.core.input.readsToEnd;
  }

  /**
   * Says that the protocol ends with an exchange of messages, as WebSocket does. A graceful end then
   * keeps the input that it would discard, and delivers it while `closeOutput` awaits the peer's
   * answer. And after the handler's own `fireChannelInputClosed`, the channel still lingers.
   */
  useClosingHandshake(): this {
    this.core.input.hasClosingHandshake = true;
    return this;
  }

  /**
   * Call this in `close`, before you write a trailer. When the close reaches the socket, all that
   * was written is then sent, and the channel waits for the peer to finish as `channel.end()` does.
   */
  lingerOnClose(options: LingerOptions): this {
    const { timeout, quietTime = 0 } = options;
    checkDelay('timeout', timeout);
    checkDelay('quietTime', quietTime);
    const { core } = this;
    if (core.stream && core.isActive) core.shutdown.limits.limitClose(timeout, quietTime);
    return this;
  }

  /**
   * Runs `task` now, as if it were a method of this handler: it runs in the channel's async
   * context, and errors go to `exceptionCaught`. Use it in callbacks from outside the pipeline.
   */
  run(task: () => unknown): void {
    try {
      this.watch(this.core.scope.runInAsyncScope(task));
    } catch (error) {
      this.raise(error);
    }
  }

  /**
   * Returns `fn(first, second)`, called in a copy of the channel's async context. What `fn` stores
   * with `AsyncLocalStorage#enterWith` reaches its own continuations, and no other call.
   */
  callIsolated<A, B>(fn: (first: A, second: B) => unknown, first: A, second: B): unknown {
    return callIsolated(this.core, fn, first, second);
  }

  /**
   * Calls {@link run} with `task` after `delay` ms, once any waiting input has been read. The timer
   * follows a test's fake clock, and does not keep the process alive. Cancel it when the handler is
   * removed.
   */
  schedule(delay: number, task: () => unknown): ScheduledTask {
    checkDelay('delay', delay);
    checkFunction('task', task);
    return userClock.after(delay, () => this.run(task));
  }

  /** Calls `channelRegistered` on the next handler that has that method. */
  fireChannelRegistered(): this {
    this.inbound(Method.channelRegistered).signal('channelRegistered');
    return this;
  }

  /** Calls `channelUnregistered` on the next handler that has that method. */
  fireChannelUnregistered(): this {
    this.inbound(Method.channelUnregistered).signal('channelUnregistered');
    return this;
  }

  /** Calls `channelActive` on the next handler that has that method. */
  fireChannelActive(): this {
    this.inbound(Method.channelActive).signal('channelActive');
    return this;
  }

  /** Calls `channelInactive` on the next handler that has that method. */
  fireChannelInactive(): this {
    this.inbound(Method.channelInactive).signal('channelInactive');
    return this;
  }

  /** Calls `channelWritabilityChanged` on the next handler that has that method. */
  fireChannelWritabilityChanged(): this {
    this.inbound(Method.channelWritabilityChanged).signal('channelWritabilityChanged');
    return this;
  }

  /** Calls `channelReadingChanged` on the next handler that has that method. */
  fireChannelReadingChanged(): this {
    this.inbound(Method.channelReadingChanged).signal('channelReadingChanged');
    return this;
  }

  /** Tells the next handler that the input has ended, or has failed with `cause`. */
  fireChannelInputClosed(cause?: Error): this {
    const target = this.inbound(Method.channelInputClosed);
    const error = cause === undefined ? undefined : toError(cause);
    const deliver = (): void => target.deliverInputClosed(error);
    if (target.gate === undefined) deliver();
    else target.gate.inOrder(deliver, false);
    return this;
  }

  /** Passes `message`, and the duty to release it, to the next handler that has `channelRead`. */
  fireChannelRead(message: unknown): this {
    const target = this.inbound(Method.channelRead);
    noteHandler(message, target.name);
    if (target.gate === undefined || !target.gate.holdsBack(message)) target.deliver(message);
    return this;
  }

  /** Calls `channelReadComplete` on the next handler that has that method. */
  fireChannelReadComplete(): this {
    if (this.gate?.holdsBackReadComplete() === true) return this;
    this.inbound(Method.channelReadComplete).deliverReadComplete();
    return this;
  }

  /**
   * Passes `event`, and the duty to release it, to the next handler that has `userEventTriggered`.
   */
  fireUserEventTriggered(event: unknown): this {
    const target = this.inbound(Method.userEventTriggered);
    noteHandler(event, target.name);
    const { gate } = target;
    const deliver = (): void => target.deliverEvent(event);
    if (gate !== undefined && event === ChannelInputShutdownEvent.INSTANCE)
      gate.inOrder(deliver, false);
    // Other events, such as that of an idle peer, must not wait for a handler that is stuck.
    else if (gate?.awaitsTurn === true) gate.afterTurns(deliver);
    else deliver();
    return this;
  }

  /**
   * Passes `error` to the next handler that has `exceptionCaught`. An error that passes the last
   * handler becomes a process warning.
   */
  fireExceptionCaught(error: unknown): this {
    const target = this.inbound(Method.exceptionCaught);
    if (target.gate === undefined) target.raise(error);
    else target.gate.inOrder(() => target.raise(error), true);
    return this;
  }

  /** Binds the channel to a local address. Port 0 picks a free port. */
  bind(address: Address, promise?: ChannelPromise): ChannelFuture {
    const target = this.outbound(Method.bind);
    return target.operate(promise, (checked) =>
      target.handler.bind!(target, normalizeAddress(address), checked),
    );
  }

  /** Connects the channel to a remote address. A datagram channel then talks only to that peer. */
  connect(address: Address, promise?: ChannelPromise): ChannelFuture {
    const target = this.outbound(Method.connect);
    return target.operate(promise, (checked) =>
      target.handler.connect!(target, normalizeAddress(address), checked),
    );
  }

  /** Undoes a datagram channel's `connect`. On a stream it is the same as `close`. */
  disconnect(promise?: ChannelPromise): ChannelFuture {
    const { stream, datagrams } = this.core.capabilities;
    if (stream || !datagrams) return this.close(promise);
    const target = this.outbound(Method.disconnect);
    return target.operate(promise, (checked) => target.handler.disconnect!(target, checked));
  }

  /**
   * Closes without flushing, so writes that are still queued fail. To send a last message, use
   * `channel.end()`.
   */
  close(promise?: ChannelPromise): ChannelFuture {
    const target = this.outbound(Method.close);
    return this.core.whileClosing(() =>
      target.operate(promise, (checked) => target.handler.close!(target, checked)),
    );
  }

  /** Ends a stream's output after all that has been written. Reading goes on. */
  closeOutput(promise?: ChannelPromise): ChannelFuture {
    this.core.output.flushDeferred();
    const target = this.outbound(Method.closeOutput);
    return target.operate(promise, (checked) => target.handler.closeOutput!(target, checked));
  }

  /** Stops all reading and writing until `channel.register()` is called. */
  deregister(promise?: ChannelPromise): ChannelFuture {
    const target = this.outbound(Method.deregister);
    return target.operate(promise, (checked) => target.handler.deregister!(target, checked));
  }

  /** Asks for one read. This is needed only while `autoRead` is off. */
  read(): this {
    const { heldReads } = this.pipeline;
    if (heldReads !== undefined) {
      heldReads.add(this);
      return this;
    }
    const target = this.outbound(Method.read);
    try {
      target.watch(target.onDemand!.call(target.handler, target));
    } catch (error) {
      target.raise(error);
    }
    return this;
  }

  /**
   * Queues `message` until the next flush, and takes ownership of it whatever the outcome. It
   * passes only through the handlers added before this one.
   */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    if (promise === undefined) promise = new PendingPromise(this.channel);
    else checkPromise(promise, message);
    const target = this.outbound(Method.write);
    noteHandler(message, target.name);
    const { output } = this.core;
    const calls = (output.writeCalls = (output.writeCalls + 1) & 0xfffffff);
    try {
      if (isSharing() && target.handler !== HEAD) message = unshared(message, target.handler);
      const result = target.onWrite!.call(target.handler, target, message, promise);
      if (result !== undefined && isAsync(result)) target.trackWrite(result, promise);
      // A handler with a `closeOutput`, such as the head, sees to its own writes at the end.
      else if (!(target.mask & Method.closeOutput) && output.writeCalls === calls)
        target.trackKept(promise);
    } catch (error) {
      target.fail(promise, error);
    }
    // Whoever refuses a message releases it, but need not know of streams.
    if (promise.outcome) discardBody(message);
    return promise;
  }

  /**
   * As `write` of `size` bytes, 1 to 4, and then `payload`, without joining the two. The bytes are
   * those of `prefix`, lowest first. Returns false, and does nothing, unless a stream's queue comes
   * next: a handler must see one message.
   * @internal
   */
  tryWritePrefixed(
    prefix: number,
    size: number,
    payload: ByteBuf,
    promise: ChannelPromise,
  ): boolean {
    const target = this.outbound(Method.write);
    if (target.handler !== HEAD || promise.isDone) return false;
    const { output } = this.core;
    output.writeCalls++;
    return output.writePrefixed(prefix, size, payload, promise);
  }

  /**
   * Writes a short string or a few bytes by copying them behind the last unflushed write, which saves a
   * future and a queue entry. Returns false, and leaves the message to the caller, if that is not
   * possible, as when an earlier handler has a `write`. A later failure goes to `exceptionCaught`.
   */
  tryJoinWrite(message: unknown): boolean {
    const { output, capabilities } = this.core;
    const target = this.outbound(Method.write);
    if (target.handler === HEAD) return capabilities.socket && output.tryJoin(message);
    return target.handler.tryJoinWrite?.(target, message) === true;
  }

  /**
   * Returns `encode(message, context)`, which must take ownership of `message`. For a topic's message,
   * subscribers whose encoders give the same `key` share one call and its result. So the result must
   * depend on the key and the message alone, and the handler must set `sharesMessages`.
   */
  encodeOnce<Message, Context, Result>(
    key: unknown,
    message: Message,
    encode: (message: Message, context: Context) => Result,
    context: Context,
  ): Result {
    return encodeOnce(key, message, encode, context);
  }

  private trackWrite(result: PromiseLike<unknown>, promise: ChannelPromise): void {
    this.beginWork('write');
    result.then(
      () => this.endWork('write'),
      (error) => this.endWork('write').fail(promise, error),
    );
  }

  /** The handler has neither passed the write on nor settled it, as when it waits for a timer. */
  private trackKept(promise: ChannelPromise): void {
    if (promise.isDone) return;
    const { work } = this.core;
    work.keptWrites++;
    promise.listen(() => {
      work.keptWrites--;
      work.signal();
    }, false);
  }

  /** Sends the messages that `write` has queued. */
  flush(): this {
    const target = this.outbound(Method.flush);
    try {
      target.watch(target.onFlush!.call(target.handler, target));
    } catch (error) {
      target.raise(error);
    }
    return this;
  }

  /**
   * Flushes when the present batch of work is done, and before the event loop next waits. All that is
   * written until then shares one flush, and so one TLS record or compressed block.
   */
  flushSoon(): this {
    this.core.output.flushSoon(this);
    return this;
  }

  /**
   * Calls `write` and then `flush`. Takes ownership of `message` whatever the outcome. The future
   * succeeds when the kernel has taken the bytes, which may be before the peer has them.
   */
  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    const future = this.write(message, promise);
    this.flush();
    return future;
  }

  /** The tail has every inbound method, and the head every outbound one, so these end. */
  private inbound(method: Method): ChannelHandlerContext {
    let context = this.next;
    while ((context.mask & method) === 0) context = context.next;
    return context;
  }

  private outbound(method: Method): ChannelHandlerContext {
    let context = this.previous;
    while ((context.mask & method) === 0) context = context.previous;
    return context;
  }

  /** @internal */
  deliver(message: unknown): void {
    try {
      const result = this.onRead!.call(this.handler, this, message);
      if (result !== undefined && isAsync(result)) this.ensureGate().track(result);
    } catch (error) {
      this.raise(error);
    }
  }

  /** @internal */
  ensureGate(): ReadGate {
    if (this.gate !== undefined) return this.gate;
    // Neither may pass the messages that wait here.
    if (!this.isRemoved) this.mask |= Method.channelInputClosed | Method.exceptionCaught;
    return (this.gate = new ReadGate(this));
  }

  private deliverInputClosed(cause: Error | undefined): void {
    const { handler } = this;
    if (this.isRemoved || typeof handler.channelInputClosed !== 'function') {
      return void this.fireChannelInputClosed(cause);
    }
    try {
      this.watch(handler.channelInputClosed(this, cause));
    } catch (error) {
      this.raise(error);
    }
  }

  /** @internal */
  deliverReadComplete(): void {
    if ((this.mask & Method.channelReadComplete) === 0) return void this.fireChannelReadComplete();
    try {
      this.watch(this.onReadComplete!.call(this.handler, this));
    } catch (error) {
      this.raise(error);
    }
  }

  private deliverEvent(event: unknown): void {
    if (this.isRemoved) return void this.fireUserEventTriggered(event);
    try {
      this.watch(this.handler.userEventTriggered!(this, event));
    } catch (error) {
      this.raise(error);
    }
  }

  /** Gives what this handler threw to its own `exceptionCaught`, or else the next. @internal */
  raise(error: unknown): void {
    const isCaught = this.mask !== 0 && typeof this.handler.exceptionCaught === 'function';
    if (isCaught) this.deliverError(toError(error));
    else this.fireExceptionCaught(error);
  }

  private deliverError(error: Error): void {
    publishError(this.channel, error);
    const log = (thrown: unknown): void =>
      this.channel.warnOfFailure(
        'MILLRACE_HANDLER_FAILED',
        `exceptionCaught of ${this.name} threw`,
        toError(thrown),
      );
    try {
      const result = this.handler.exceptionCaught!(this, error);
      if (isAsync(result)) result.then(undefined, log);
    } catch (thrown) {
      log(thrown);
    }
  }

  private signal(method: Signal): void {
    try {
      this.watch(this.handler[method]!(this));
    } catch (error) {
      this.raise(error);
    }
  }

  private watch(result: unknown): void {
    if (result !== undefined && isAsync(result)) this.raiseOnRejection(result);
  }

  private raiseOnRejection(result: PromiseLike<unknown>): void {
    result.then(undefined, (error) => this.raise(error));
  }

  private operate(
    given: ChannelPromise | undefined,
    call: (promise: ChannelPromise) => unknown,
  ): ChannelFuture {
    if (given !== undefined) checkPromise(given, undefined);
    const promise = given ?? this.newPromise();
    try {
      this.watchOperation(call(promise), promise);
    } catch (error) {
      this.fail(promise, error);
    }
    return promise;
  }

  private watchOperation(result: unknown, promise: ChannelPromise): void {
    if (isAsync(result)) result.then(undefined, (error) => this.fail(promise, error));
  }

  /** If the promise is done already the error has nowhere else to go. */
  private fail(promise: ChannelPromise, error: unknown): void {
    if (!promise.tryFailure(error) && promise.cause !== error) this.raise(error);
  }
}

function checkDelay(name: string, delay: number): void {
  if (typeof delay === 'number' && delay >= 0) return;
  throw new InvalidArgumentError(name, 'a number of milliseconds', delay);
}

function checkPromise(promise: ChannelPromise, message: unknown): void {
  if (promise instanceof ChannelPromise && !promise.isDone) return;
  releaseIfLive(message);
  discardBody(message);
  throw new InvalidArgumentError(
    'promise',
    'a ChannelPromise from newPromise() that is not done yet',
    promise,
  );
}
