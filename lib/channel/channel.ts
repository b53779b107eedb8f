import { AsyncResource } from 'node:async_hooks';
import { inspect } from 'node:util';
import { threadId } from 'node:worker_threads';
import type { ByteBuf, ByteBufAllocator } from '../buffer';
import { release, releaseIfLive } from '../buffer/reference-counted';
import { checkOption, type Rule, ruleFor } from '../common/options';
import { warn } from '../common/warnings';
import type { Address, SocketAddress } from './address';
import { Attribute, type AttributeKey } from './attribute';
import { DeferredWork } from './deferred-work';
import { ClosedChannelError } from './errors';
import { type ChannelFuture, type ChannelPromise, PendingPromise } from './future';
import { iterateMessages } from './message-iterator';
import { type ChannelOptions, type CommonOptions, snapshot } from './options';
import { OutboundBuffer } from './outbound-buffer';
import { ChannelPipeline } from './pipeline';
import { ReadDemand } from './read-demand';
import type { StreamLayer } from './stream-layer';
import type { QueuedWrite } from './write-queue';

/** The options of a channel, with the defaults filled in. @internal */
export type Settings = ChannelOptions & Required<CommonOptions>;

let channelsMade = 0;

/**
 * A socket, or something that acts like one, with its pipeline of handlers. Outbound operations
 * called here start at the last handler.
 *
 * This class keeps what every transport has in common: the life cycle and the options.
 */
export abstract class Channel {
  /** The listener that accepted this channel, if one did. */
  readonly parent: Channel | undefined;
  readonly pipeline: ChannelPipeline;

  private readonly serial = ++channelsMade;
  private readonly closed = new PendingPromise(this);
  private attributes: Map<unknown, Attribute<unknown>> | undefined = undefined;
  /** Shared with other channels until `setOption` replaces it. @internal */
  settings: Settings;
  /** The async context that events run in. @internal */
  scope = new AsyncResource('MILLRACE_CHANNEL');
  /** @internal */
  layer: StreamLayer | undefined = undefined;

  private open = true;
  private active = false;
  private registered = false;
  private closedError: ClosedChannelError | undefined = undefined;
  private deferredWork: DeferredWork | undefined = undefined;
  private isCloseDelayed = false;

  /** A copy of the setting, since it is read for each message. */
  private allocator: ByteBufAllocator;
  /** @internal */
  readonly reads: ReadDemand;
  /** @internal */
  readonly writes = new OutboundBuffer(this);
  private isFlushing = false;

  /** @hidden */
  protected constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  protected constructor(settings: Settings, parent?: Channel);
  protected constructor(settings: Settings, parent?: Channel) {
    this.parent = parent;
    this.settings = settings;
    this.reads = new ReadDemand(this, settings.autoRead);
    this.writes.configure(settings);
    this.allocator = settings.allocator;
    this.pipeline = new ChannelPipeline(this);
  }

  /** Unique in the process. */
  get id(): string {
    return `${threadId}-${this.serial}`;
  }

  get alloc(): ByteBufAllocator {
    return this.allocator;
  }

  abstract get localAddress(): SocketAddress | undefined;
  abstract get remoteAddress(): SocketAddress | undefined;

  get isOpen(): boolean {
    return this.open;
  }

  /** Whether it is open, and bound or connected. */
  get isActive(): boolean {
    return this.active;
  }

  get isRegistered(): boolean {
    return this.registered;
  }

  /**
   * False from when the pending bytes pass the high water mark until they fall below the low, and
   * for good once the channel or its output is closed.
   */
  get isWritable(): boolean {
    return this.writes.isWritable;
  }

  /** The bytes written and not yet sent, with 96 more for each message. */
  get pendingBytes(): number {
    return this.writes.pending;
  }

  get bytesBeforeUnwritable(): number {
    return this.writes.bytesBeforeUnwritable;
  }

  get bytesBeforeWritable(): number {
    return this.writes.bytesBeforeWritable;
  }

  /** Succeeds when the channel closes, for whatever reason. */
  get closeFuture(): ChannelFuture {
    return this.closed;
  }

  attr<T = unknown>(key: AttributeKey<T> | string | symbol): Attribute<T> {
    let attribute = (this.attributes ??= new Map<unknown, Attribute<unknown>>()).get(key);
    if (attribute === undefined) this.attributes.set(key, (attribute = new Attribute()));
    return attribute as Attribute<T>;
  }

  hasAttr(key: AttributeKey<unknown> | string | symbol): boolean {
    return this.attributes?.get(key)?.get() !== undefined;
  }

  getOption<Name extends keyof ChannelOptions>(name: Name): ChannelOptions[Name] {
    ruleFor(this.constructor.name, name, this.optionRules);
    return this.readOption(name) as ChannelOptions[Name];
  }

  setOption<Name extends keyof ChannelOptions>(
    name: Name,
    value: Exclude<ChannelOptions[Name], undefined>,
  ): this {
    const owner = this.constructor.name;
    checkOption(owner, name, value, ruleFor(owner, name, this.optionRules));
    if (name === 'autoRead') {
      this.reads.setAuto(value as boolean);
      return this;
    }
    const settings = { ...this.settings, [name]: snapshot(name, value) };
    this.applyOption(name, settings);
    this.settings = settings;
    this.writes.configure(settings);
    this.allocator = settings.allocator;
    if (name === 'writeBufferWaterMark') this.writes.updateWritability();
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

  /** Counts in, or out, a handler's work that keeps the process alive despite `unref`. @internal */
  holdProcess(_holds: boolean): void {}

  newPromise(): ChannelPromise {
    return new PendingPromise(this);
  }

  /** Starts the pipeline, or resumes after `deregister`. Binding and connecting do it for you. */
  register(): this {
    if (this.registered || !this.open) return this;
    this.beginRegistration();
    this.finishRegistration();
    return this;
  }

  bind(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.register().pipeline.bind(address, promise);
  }

  connect(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.register().pipeline.connect(address, promise);
  }

  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.disconnect(promise);
  }

  /** Closes at once, without flushing. Writes that are still queued fail. */
  close(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.close(promise);
  }

  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.deregister(promise);
  }

  read(): this {
    this.pipeline.read();
    return this;
  }

  /** Queues `message` until the next flush. Takes ownership of it, whatever the outcome. */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.pipeline.write(message, promise);
  }

  flush(): this {
    this.pipeline.flush();
    return this;
  }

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
    await new Promise<void>((resolve) => this.defer(resolve));
  }

  [inspect.custom](): string {
    const state = this.active ? 'active' : this.open ? 'open' : 'closed';
    return `<${this.constructor.name} ${this.id} ${state}>`;
  }

  // What a transport supplies.

  /** @internal */
  protected abstract get optionRules(): Readonly<Record<string, Rule>>;
  /** @internal */
  abstract doBind(address: Address, promise: ChannelPromise): void;
  /** @internal */
  abstract doConnect(address: Address, promise: ChannelPromise): void;
  /** Frees the transport's resources, and calls no handler or listener. @internal */
  protected abstract doClose(): void;
  /** Turns a message into a queue entry. If it throws, the caller releases the message. @internal */
  protected abstract prepareWrite(message: unknown, promise: ChannelPromise): QueuedWrite;
  /** Sends what it can of the flushed writes, and ends each with `writes.finish`. @internal */
  protected abstract doFlush(): void;
  /** Is called when `reads.mayStart` may have become true, or the registration has changed. @internal */
  abstract updateInterest(): void;

  /** Whether `disconnect` is anything other than `close`. @internal */
  get canDisconnect(): boolean {
    return false;
  }

  /** @internal */
  doDisconnect(promise: ChannelPromise): void {
    this.closeNow(undefined, promise);
  }

  /** Ends a stream's output, below any layer. @internal */
  shutdownTransport(): ChannelFuture {
    return this.newPromise().setSuccess();
  }

  /** Throws to refuse the option. @internal */
  protected applyOption(_name: keyof ChannelOptions, _settings: Settings): void {}

  /** @internal */
  protected readOption(name: keyof ChannelOptions): unknown {
    return name === 'autoRead' ? this.reads.isAuto : this.settings[name];
  }

  /** @internal */
  onUnhandledMessage(message: unknown): void {
    release(message);
  }

  /** Frees a message that was read, and that no handler will see. @internal */
  discard(message: unknown): void {
    releaseIfLive(message);
  }

  /** @internal */
  onUnhandledError(error: Error): void {
    const summary = `No handler of ${this.constructor.name} ${this.id} took an error`;
    warn('MILLRACE_UNHANDLED_ERROR', summary, error);
  }

  /** A write would pass `maxPendingBytes`, and is about to fail. @internal */
  onOverflow(_error: Error): void {}

  // The life cycle.

  /** Handlers added between this and `finishRegistration` get `handlerAdded` at once. @internal */
  beginRegistration(): void {
    this.pipeline.start();
  }

  /** @internal */
  finishRegistration(): void {
    if (this.registered || !this.open) return;
    this.registered = true;
    this.pipeline.fireChannelRegistered();
    if (!this.active) return;
    this.updateInterest();
    this.sendFlushed();
  }

  /** Completes `promise` first, as Netty does. @internal */
  protected activate(promise?: ChannelPromise): void {
    const wasActive = this.active;
    this.active = true;
    promise?.trySuccess();
    // Even if a listener has closed the channel: channelInactive is on its way.
    if (!wasActive) this.pipeline.fireChannelActive();
    this.updateInterest();
    this.sendFlushed();
  }

  /** @internal */
  deregisterNow(promise: ChannelPromise): void {
    if (this.registered && this.open) {
      this.registered = false;
      this.updateInterest();
      this.pipeline.fireChannelUnregistered();
    }
    promise.trySuccess();
  }

  /** Closes without passing through the handlers. Queued writes fail with `cause`. @internal */
  closeNow(cause?: Error, promise?: ChannelPromise): void {
    if (!this.open) return void promise?.trySuccess();
    const wasActive = this.active;
    this.open = this.active = false;
    this.writes.seal();
    if (cause && !this.reads.isLingering) {
      this.closedError = new ClosedChannelError(`The channel is closed: ${cause.message}`, {
        cause,
      });
    }
    this.doClose();
    this.defer(() => this.retire(wasActive));
    promise?.trySuccess();
    this.closed.trySuccess();
    // A flush that is under way first completes the writes that it has sent.
    if (!this.isFlushing) this.writes.failAll();
  }

  private retire(wasActive: boolean): void {
    // Failures that nobody listened to are reported while there are handlers to hear them.
    this.deferred.reportFailures();
    if (wasActive) this.pipeline.fireChannelInactive();
    if (this.registered) {
      this.registered = false;
      this.pipeline.fireChannelUnregistered();
    }
    this.deferred.reportFailures();
    this.pipeline.destroy();
  }

  /** The error for operations on the closed channel: one object, so it is reported once. @internal */
  closedChannelError(): ClosedChannelError {
    return (this.closedError ??= new ClosedChannelError());
  }

  /** The error that closed the channel, if one did. @internal */
  get closeCause(): Error | undefined {
    return this.closedError?.cause as Error | undefined;
  }

  /** Whether the transport may read and write for it. @internal */
  get isServed(): boolean {
    return this.active && this.registered;
  }

  /** Whether it is closed, or will be once a handler has sent its last bytes. @internal */
  get isClosing(): boolean {
    return this.isCloseDelayed || !this.open;
  }

  /** For a handler that takes a close, and passes it on later. @internal */
  delayClose(): void {
    this.isCloseDelayed = true;
  }

  // Later tasks, and errors that have no caller.

  private get deferred(): DeferredWork {
    return (this.deferredWork ??= new DeferredWork(this));
  }

  /** Runs `task` after this turn, in order with the channel's other tasks. @internal */
  defer(task: () => void): void {
    this.deferred.add(task);
  }

  /** Runs the tasks that are waiting now. Returns whether there were any. @internal */
  protected runTasks(): boolean {
    return this.deferred.run();
  }

  /** Gives an error to `exceptionCaught`, unless it has been there before. @internal */
  report(thrown: unknown): void {
    this.deferred.report(thrown);
  }

  /** Reports the error after this turn, unless someone has taken it by then. @internal */
  reportUnless(isTaken: () => boolean, error: Error): void {
    this.deferred.reportUnless(isTaken, error);
  }

  /** Makes events run in the caller's async context from now on. @internal */
  adoptAsyncContext(): void {
    this.scope = new AsyncResource('MILLRACE_CHANNEL');
  }

  // Writing.

  /** @internal */
  enqueue(message: unknown, promise: ChannelPromise): void {
    let write: QueuedWrite;
    try {
      if (!this.open) throw this.closedChannelError();
      write = this.prepareWrite(message, promise);
    } catch (error) {
      releaseIfLive(message);
      promise.tryFailure(error);
      return;
    }
    this.writes.add(write);
  }

  /** See `ChannelHandlerContext.tryWritePrefixed`. @internal */
  tryEnqueuePrefixed(
    _prefix: number,
    _size: number,
    _payload: ByteBuf,
    _promise: ChannelPromise,
  ): boolean {
    return false;
  }

  /** @internal */
  flushQueued(): void {
    this.writes.flushed = this.writes.count;
    this.sendFlushed();
  }

  /** Does not nest: a flush from a listener only adds to the one under way. @internal */
  protected sendFlushed(): void {
    if (this.isFlushing || this.writes.flushed === 0 || !this.isServed) return;
    this.isFlushing = true;
    try {
      this.doFlush();
    } finally {
      this.isFlushing = false;
      if (!this.open) this.writes.failAll();
    }
  }
}
