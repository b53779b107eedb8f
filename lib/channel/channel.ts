import { inspect } from 'node:util';
import { threadId } from 'node:worker_threads';
import type { ByteBufAllocator } from '../buffer';
import {
  boolean,
  checkOption,
  checkOptions,
  className,
  milliseconds,
  object,
  ruleFor,
  thenable,
  toError,
  UnsupportedOperationError,
  warn,
} from '../common';
import type { Address, SocketAddress } from './address';
import { Attribute, type AttributeKey } from './attribute';
import type { StartChain } from './chain';
import type { PeerCredentials, TcpInfo } from './connection-facts';
import { ChannelCore } from './core';
import type { ClosedChannelError } from './errors';
import {
  type ChannelFuture,
  type ChannelPromise,
  doneFuture,
  PendingPromise,
} from './future/future';
import { keepInput, stopKeepingInput } from './inbound/input-keeper';
import { isIterated, iterateMessages } from './inbound/message-iterator';
import { stopAwaitingInitializer } from './initializing';
import { type ChannelOptions, type Settings, snapshot } from './options';
import { ChannelPipeline } from './pipeline/pipeline';
import { Reads } from './shutdown/shutdown';
import type {
  ChannelCapabilities,
  ChannelKind,
  StreamTransport,
  Transport,
} from './transport-interface';

/** Options for `channel.end()`. */
export interface EndOptions {
  /**
   * Whether to wait for the input that is being handled: running calls, waiting messages and half a
   * frame. On by default. Turn it off to await the end from inside such a call.
   */
  readonly waitForReads?: boolean;
  /** The error that makes the program end the channel, for a protocol that tells the peer so. */
  readonly cause?: Error;
  /**
   * For how many ms a peer that keeps its half open must be silent before the socket closes. Raise it
   * for a peer that may still be sending, which a reset would keep from reading. At least 100.
   */
  readonly quietTime?: number;
}

let channelsMade = 0;

/**
 * A socket, or something that acts like one, with its pipeline of handlers. Outbound operations
 * called here start at the last handler.
 */
export abstract class Channel {
  /** The listener that accepted this channel, if one did. */
  readonly parent: Channel | undefined;
  /** The handlers that this channel's events and operations pass through. */
  readonly pipeline: ChannelPipeline;
  /** Starts a {@link Chain} at the end of the pipeline. */
  chain: StartChain;

  /** @internal */
  readonly core: ChannelCore;
  private readonly serial = ++channelsMade;
  private attributes: Map<unknown, Attribute<unknown>> | undefined = undefined;

  /** @hidden */
  protected constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  protected constructor(
    kind: ChannelKind,
    settings: Settings,
    makeTransport: (core: ChannelCore) => Transport,
    parent?: Channel,
  );
  protected constructor(
    kind: ChannelKind,
    settings: Settings,
    makeTransport: (core: ChannelCore) => Transport,
    parent?: Channel,
  ) {
    this.parent = parent;
    const core = (this.core = new ChannelCore(this, kind, settings));
    this.chain = kind.startChain;
    this.pipeline = core.pipeline = new ChannelPipeline(this);
    core.transport = makeTransport(core);
    if (kind.capabilities.stream) core.stream = core.transport as StreamTransport;
  }

  /** What this kind of channel can do. */
  get capabilities(): ChannelCapabilities {
    return this.core.capabilities;
  }

  /** Identifies the channel, for logs. It is unique across the threads of the process. */
  get id(): string {
    return `${threadId}-${this.serial}`;
  }

  /** The allocator for this channel's buffers, as set by the `allocator` option. */
  get alloc(): ByteBufAllocator {
    return this.core.allocator;
  }

  /** The address that the channel is bound to. It can still be read after the close. */
  get localAddress(): SocketAddress | undefined {
    return this.core.transport.localAddress;
  }

  /** The address of the connected peer. It can still be read after the close. */
  get remoteAddress(): SocketAddress | undefined {
    return this.core.transport.remoteAddress;
  }

  /** True until the channel closes, including before it is bound or connected. */
  get isOpen(): boolean {
    return this.core.isOpen;
  }

  /** Whether it is open, and bound or connected. */
  get isActive(): boolean {
    return this.core.isActive;
  }

  /** Whether the pipeline has started, and the channel has not been deregistered since. */
  get isRegistered(): boolean {
    return this.core.isRegistered;
  }

  /** Whether a stream's peer has finished sending, and all that it sent has been delivered. */
  get isInputShutdown(): boolean {
    return this.core.shutdownIfAny?.hasInputEnded === true || !this.core.isOpen;
  }

  /** Whether the end of the output has begun, so that no write can succeed any more. */
  get isOutputShutdown(): boolean {
    return this.core.shutdownIfAny?.halfClose.hasBegun === true || this.core.output.isSealed;
  }

  /** Whether `end()` has been called, by your program or by a chain. */
  get isEnding(): boolean {
    return this.core.isEnding;
  }

  /** The `cause` that `end()` was given. A chain gives the error that no `onError` has handled. */
  get endCause(): Error | undefined {
    return this.core.shutdownIfAny?.endCause;
  }

  /** Whether a handler, or `maxConcurrency`, has stopped the reading for now. */
  get isReadingPaused(): boolean {
    return this.core.input.isPaused;
  }

  /**
   * The error that operations on the closed channel fail with, or `undefined` while it is open. If
   * an error closed the channel, that error is its `cause`.
   */
  get closedError(): ClosedChannelError | undefined {
    return this.core.isOpen ? undefined : this.core.closedError;
  }

  /**
   * Whether to go on writing. It turns false when `pendingBytes` passes the high water mark, and
   * true again below the low one. It stays false once the channel or its output is closed.
   */
  get isWritable(): boolean {
    return this.core.output.isWritable;
  }

  /** The bytes written and not yet sent, with 96 more for each message. */
  get pendingBytes(): number {
    return this.core.output.pending;
  }

  /** How many bytes a stream has given to the kernel so far, after TLS and compression. */
  get sentBytes(): number {
    return this.core.output.sent;
  }

  /**
   * How many of `sentBytes` the peer has yet to acknowledge. It costs a system call, and is `undefined`
   * where the transport cannot tell.
   */
  get unacknowledgedBytes(): number | undefined {
    const { stream, isActive } = this.core;
    return stream !== undefined && isActive ? stream.unacknowledgedBytes() : 0;
  }

  /** How many more pending bytes would make `isWritable` false. 0 if it is false already. */
  get bytesBeforeUnwritable(): number {
    return this.core.output.bytesBeforeUnwritable;
  }

  /**
   * How many pending bytes must be sent before `isWritable` is true. 0 if it is true already, and
   * `Infinity` once the output is closed.
   */
  get bytesBeforeWritable(): number {
    return this.core.output.bytesBeforeWritable;
  }

  /** Succeeds when the channel closes, for whatever reason. */
  get closeFuture(): ChannelFuture {
    return this.core.closeFuture;
  }

  /** A slot for your own data on this channel, made on first use. All its handlers share it. */
  attr<T = unknown>(key: AttributeKey<T> | string | symbol): Attribute<T> {
    let attribute = (this.attributes ??= new Map<unknown, Attribute<unknown>>()).get(key);
    if (attribute === undefined) this.attributes.set(key, (attribute = new Attribute()));
    return attribute as Attribute<T>;
  }

  /** Whether the attribute for `key` has a value other than `undefined`. */
  hasAttr(key: AttributeKey<unknown> | string | symbol): boolean {
    return this.attributes?.get(key)?.get() !== undefined;
  }

  /** The current value of an option. Throws if this kind of channel has no such option. */
  getOption<Name extends keyof ChannelOptions>(name: Name): ChannelOptions[Name] {
    const { input, kind, settings, transport } = this.core;
    // Handlers ask for this one on every read.
    if (name === 'autoRead') return input.isAuto as ChannelOptions[Name];
    ruleFor(className(this), name, kind.rules);
    return (transport.getOption(name) ?? settings[name]) as ChannelOptions[Name];
  }

  /**
   * Changes an option. Throws if this kind of channel has no such option, or the value is invalid.
   */
  setOption<Name extends keyof ChannelOptions>(
    name: Name,
    value: Exclude<ChannelOptions[Name], undefined>,
  ): this {
    const { core } = this;
    const owner = className(this);
    checkOption(owner, name, value, ruleFor(owner, name, core.kind.rules));
    if (name === 'autoRead') {
      core.input.setAuto(value as boolean);
      return this;
    }
    // What has been flushed leaves under the old options.
    core.output.sendWaiting();
    const settings = { ...core.settings, [name]: snapshot(name, value) };
    core.transport.setOption(name, settings);
    core.configure(settings);
    if (name === 'writeBufferWaterMark') core.output.updateWritability();
    return this;
  }

  /** Lets the channel keep the process alive, as it does by default. */
  ref(): this {
    return this;
  }

  /** Lets the process end although the channel is open. */
  unref(): this {
    return this;
  }

  /** A pending promise, to pass to an operation or to complete yourself. */
  newPromise(): ChannelPromise {
    return new PendingPromise(this);
  }

  /** A future that has already succeeded, for code that must return one and has nothing to do. */
  newSucceededFuture(): ChannelFuture {
    return doneFuture(this, null);
  }

  /**
   * A future that has already failed with `cause`. As with a failed write, the error goes to
   * `exceptionCaught` unless the future is awaited or given a listener in this turn.
   */
  newFailedFuture(cause: unknown): ChannelFuture {
    return doneFuture(this, toError(cause));
  }

  /** Starts the pipeline, or resumes after `deregister`. Binding and connecting do it for you. */
  register(): this {
    if (this.isRegistered || !this.isOpen) return this;
    this.pipeline.start();
    this.core.register();
    return this;
  }

  /**
   * Lets the channel start without waiting for its async initializer, which can then await input.
   * If the initializer fails afterwards, the channel still closes.
   */
  startEarly(): this {
    stopAwaitingInitializer(this);
    return this;
  }

  /**
   * Makes messages that pass the last handler wait, where they would be released. They go to the
   * next handlers that are added, and so does a `ServerClosingEvent`. After `startEarly()`, what
   * passes those handlers waits in turn, until the initializer has finished. With `until`, it waits
   * until that promise has settled, and so do errors. For up to `drainTimeout`, that wait counts as a
   * running call, and the end of the input waits too.
   */
  keepInput(options: { readonly until?: PromiseLike<unknown> } = {}): this {
    keepInput(this, checkOptions('keepInput', options, { until: thenable }).until);
    return this;
  }

  /**
   * Undoes `keepInput()`: what waits goes to the handlers that are in place after the present
   * statement. The last step of a chain does this, and so do `relay`, a `for await` loop, Node's streams and `end()`.
   */
  stopKeepingInput(): this {
    stopKeepingInput(this, false);
    return this;
  }

  /** Binds the channel to a local address. Port 0 picks a free port. */
  bind(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.register().pipeline.bind(address, promise);
  }

  /** Connects the channel to a remote address. A datagram channel then talks only to that peer. */
  connect(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.register().pipeline.connect(address, promise);
  }

  /** Undoes a datagram channel's `connect`. On a stream it is the same as `close`. */
  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.disconnect(promise);
  }

  /**
   * Closes gracefully. The channel takes no new input, lets what is unfinished complete, sends all
   * that was written, and closes without a reset. The future succeeds when it has closed in that
   * way, and fails if something was cut off. It is safe to ignore.
   *
   * - How long an ending channel waits for a peer that keeps its half open depends on how much it
   *   has sent. Up to 64 KiB, the wait is 100 ms of silence, and 2 s at most. Above that, the peer
   *   may still be reading from its own kernel buffer, so the wait is 1 s of silence, and
   *   `drainTimeout` at most. A peer that was seen to read slowly gets all of `drainTimeout`.
   * - `end()` gives a `for await` loop a second for each message, since the loop may be what awaits
   *   the end.
   */
  end(options?: EndOptions): ChannelFuture {
    if (options !== undefined) {
      checkOptions('end', options, {
        waitForReads: boolean,
        cause: object,
        quietTime: milliseconds,
      });
      this.core.shutdown.limits.awaitSilence(options.quietTime ?? 0);
      this.core.shutdown.endCause ??= options.cause;
    }
    stopKeepingInput(this, options?.waitForReads !== false);
    // An initializer may return this future, or await it.
    if (!this.isActive) stopAwaitingInitializer(this);
    if (options?.waitForReads === false) return this.core.shutdown.end(Reads.Ignore);
    // A loop is the program's own flow of control, and so the likeliest to be awaiting this end.
    return this.core.shutdown.end(isIterated(this) ? Reads.Grace : Reads.Await);
  }

  /**
   * Closes without flushing, so writes that are still queued fail. To send a last message, use
   * `end()`.
   */
  close(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.close(promise);
  }

  /**
   * Closes at once, without passing through the handlers: no TLS close_notify and no trailer is
   * sent. Queued writes fail with `cause`, which is not reported by itself.
   */
  abort(cause?: Error): void {
    this.core.close(cause === undefined ? undefined : toError(cause));
  }

  /**
   * As `abort`, with a TCP reset: the peer gets `ECONNRESET`, and the kernel drops what it has yet to
   * send. Only a TCP connection has a reset. Any other channel just closes.
   *
   * With `afterFlushed`, handlers such as TLS first get up to 100 ms to pass on what has been flushed.
   */
  reset(cause?: Error, options: { readonly afterFlushed?: boolean } = {}): void {
    const { afterFlushed } = checkOptions('reset', options, { afterFlushed: boolean });
    const error = cause === undefined ? undefined : toError(cause);
    if (afterFlushed && this.isOpen) this.core.shutdown.abort(error, true);
    else this.core.reset(error);
  }

  /**
   * The kernel's present figures for this connection. Throws unless the channel is an open TCP
   * connection on the native transport.
   */
  tcpInfo(): TcpInfo {
    throw new UnsupportedOperationError('Only a TCP connection has tcpInfo()');
  }

  /**
   * Who is at the other end, according to the kernel. Throws unless the channel is an open Unix
   * connection on the native transport.
   */
  peerCredentials(): PeerCredentials {
    throw new UnsupportedOperationError('Only a Unix connection has peerCredentials()');
  }

  /**
   * Flushes, sends all that has been written, and then the end of the stream. Later writes fail.
   * Reading goes on, and the channel closes when the peer has finished too.
   */
  shutdownOutput(): ChannelFuture {
    return this.core.shutdown.halfClose.shutdownOutput();
  }

  /** Stops all reading and writing until `channel.register()` is called. */
  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.deregister(promise);
  }

  /** Asks for one read. This is needed only while `autoRead` is off. */
  read(): this {
    this.pipeline.read();
    return this;
  }

  /**
   * Queues `message` until the next flush, and takes ownership of it whatever the outcome. It
   * passes through every handler, from the last to the first.
   */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.write(message, promise);
  }

  /** Sends the messages that `write` has queued. */
  flush(): this {
    this.pipeline.flush();
    return this;
  }

  /**
   * Calls `write` and then `flush`. Takes ownership of `message` whatever the outcome. The future
   * succeeds when the kernel has taken the bytes, which may be before the peer has them.
   */
  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.writeAndFlush(message, promise);
  }

  /**
   * The messages that pass the last handler, until the input ends. The loop owns each, and must
   * release it. An error is thrown from the loop. Leaving the loop early closes the channel.
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
    return iterateMessages(this);
  }

  /** Closes, and waits until the handlers have been removed. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
    // A handler may have taken the close for itself, and left the channel open.
    if (!this.isOpen) await new Promise<void>((resolve) => this.core.deferred.whenRetired(resolve));
  }

  /** Reports an error that a handler has taken, and could neither handle nor pass on. @internal */
  warnOfFailure(code: string, summary: string, error: Error): void {
    warn(code, summary, error);
  }

  /** Shows the class, the id and whether the channel is active, open or closed. */
  [inspect.custom](): string {
    const state = this.isActive ? 'active' : this.isOpen ? 'open' : 'closed';
    return `<${className(this)} ${this.id} ${state}>`;
  }
}
