import type { ByteBufAllocator } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { type Timer, userClock } from '../common';
import { newScope } from './async-context';
import type { Channel } from './channel';
import { DeferredWork } from './deferred-work';
import { ClosedChannelError } from './errors';
import { type ChannelFuture, type ChannelPromise, PendingFuture } from './future/future';
import { Input } from './inbound/input';
import type { Settings } from './options';
import { Output } from './outbound/output';
import type { ChannelPipeline } from './pipeline/pipeline';
import { Shutdown, State } from './shutdown/shutdown';
import { UnfinishedWork } from './shutdown/unfinished-work';
import type {
  ChannelCapabilities,
  ChannelKind,
  StreamTransport,
  Transport,
} from './transport-interface';

const enum Life {
  Open,
  /** Bound or connected. */
  Active,
  Closed,
}

/**
 * The inside of a channel, which its pipeline and its transport share. It keeps the life cycle, and
 * leaves reading to `input`, writing to `output` and a graceful end to `shutdown`.
 */
export class ChannelCore {
  // The channel sets these at once. Each needs the core in order to be made.
  pipeline!: ChannelPipeline;
  transport!: Transport;
  /** The transport again, if the channel is a stream. */
  stream: StreamTransport | undefined = undefined;

  readonly input: Input;
  readonly output: Output;
  readonly work: UnfinishedWork;
  readonly closeFuture: ChannelFuture;
  /** The async context that events run in. */
  scope = newScope();
  isRegistered = false;
  /** Whether it has ever been bound or connected. */
  hasBeenActive = false;
  /** Whether this side closes with a reset, which tells the peer that something is missing. */
  wasReset = false;
  /** Whether this side has closed with work or output left, although the peer was still there. */
  wasCutOff = false;

  /** Whether a `ServerClosingEvent` has been fired, which handlers that come later have missed. */
  isServerClosing = false;
  /** Its place in the list of its server's connections. */
  indexInServer = -1;

  /** Shared with other channels until an option is set. */
  settings!: Settings;
  // Copies of the settings that are read for each message.
  allocator!: ByteBufAllocator;
  joinsFlushes!: boolean;
  highWaterMark!: number;
  maxPendingBytes!: number;

  private life = Life.Open;
  /** How many closes are on their way through the handlers. */
  private closes = 0;
  private error: ClosedChannelError | undefined = undefined;
  private tasks: DeferredWork | undefined = undefined;
  /** `undefined` while both directions are open, and no end has been asked for. */
  shutdownIfAny: Shutdown | undefined = undefined;

  constructor(
    readonly channel: Channel,
    readonly kind: ChannelKind,
    settings: Settings,
  ) {
    this.input = new Input(this, settings.autoRead);
    this.output = new Output(this);
    this.work = new UnfinishedWork(this);
    this.closeFuture = new PendingFuture(channel);
    this.configure(settings);
  }

  configure(settings: Settings): void {
    this.settings = settings;
    this.allocator = settings.allocator;
    this.joinsFlushes = settings.joinFlushes;
    this.highWaterMark = settings.writeBufferWaterMark.high;
    this.maxPendingBytes = settings.maxPendingBytes;
  }

  get capabilities(): ChannelCapabilities {
    return this.kind.capabilities;
  }

  get shutdown(): Shutdown {
    return (this.shutdownIfAny ??= new Shutdown(this));
  }

  // The life cycle.

  get isOpen(): boolean {
    return this.life !== Life.Closed;
  }

  get isActive(): boolean {
    return this.life === Life.Active;
  }

  /** Whether the transport may read and write for it. */
  get isServed(): boolean {
    return this.life === Life.Active && this.isRegistered;
  }

  /** Whether it is closed, or will be once a handler has passed the close on. */
  get isClosing(): boolean {
    const isAborting = this.shutdownIfAny?.state === State.Aborting;
    return this.closes > 0 || this.life === Life.Closed || isAborting;
  }

  /** Whether `end` has been called. */
  get isEnding(): boolean {
    return this.shutdownIfAny?.future !== undefined;
  }

  /** Ends what `pipeline.start` began. In between, handlers get `handlerAdded` at once. */
  register(): void {
    if (this.isRegistered || !this.isOpen) return;
    this.isRegistered = true;
    this.scope.runInAsyncScope(() => this.pipeline.fireChannelRegistered());
    if (this.isActive) this.serve();
  }

  /** Completes `promise` first, as Netty does. */
  activate(promise?: ChannelPromise): void {
    const wasActive = this.isActive;
    this.life = Life.Active;
    this.hasBeenActive = true;
    promise?.trySuccess();
    // Even if a listener has closed the channel: channelInactive is on its way.
    if (!wasActive) this.scope.runInAsyncScope(() => this.pipeline.fireChannelActive());
    this.serve();
  }

  private serve(): void {
    this.transport.updateInterest();
    this.output.send();
    this.work.signal();
  }

  deregister(promise: ChannelPromise): void {
    this.output.sendWaiting();
    if (this.isRegistered && this.isOpen) {
      this.isRegistered = false;
      this.transport.updateInterest();
      this.scope.runInAsyncScope(() => this.pipeline.fireChannelUnregistered());
    }
    promise.trySuccess();
  }

  /** The channel counts as closing during `start`, and until its future is done. */
  whileClosing(start: () => ChannelFuture): ChannelFuture {
    let future: ChannelFuture | undefined;
    this.output.flushDeferred();
    this.closes++;
    try {
      return (future = start());
    } finally {
      if (future?.isDone === false) future.listen(() => this.closes--, false);
      else this.closes--;
    }
  }

  /**
   * Closes without passing through the handlers. Queued writes fail with `cause`. If that leaves the
   * peer with a part of a message, the connection is reset.
   */
  close(cause?: Error, promise?: ChannelPromise): void {
    const { output, transport, shutdownIfAny: shutdown } = this;
    output.sendWaiting();
    if (!this.isOpen) return void promise?.trySuccess();
    const wasActive = this.isActive;
    cause ??= shutdown?.failure;
    // A reset is how many peers answer the end of a stream, and no news to whoever is ending it.
    if (shutdown?.state !== State.Lingering || this.wasReset) this.noteWhyClosed(cause);
    this.wasReset ||= output.isInsideMessage;
    // A system call's error says that the peer has gone.
    this.wasCutOff ||= this.wasReset && !(cause !== undefined && 'syscall' in cause);
    this.life = Life.Closed;
    output.seal();
    output.abandoned = output.count || Math.sign(output.pending);
    transport.close();
    this.defer(() => this.retire(wasActive));
    promise?.trySuccess();
    this.closeFuture.complete(null);
    output.failQueues();
    this.shutdownIfAny?.closed(cause);
    transport.closed(cause);
  }

  /** Closes so that the peer of a TCP connection gets an error. */
  reset(cause: Error | undefined): void {
    this.output.sendWaiting();
    if (!this.isOpen) return;
    this.wasReset = true;
    this.close(cause);
  }

  private noteWhyClosed(cause: Error | undefined): void {
    const unflushed = this.output.count - this.output.flushed;
    if (cause !== undefined) {
      this.error = new ClosedChannelError(`The channel is closed: ${cause.message}`, { cause });
    } else if (unflushed > 0) {
      const writes = unflushed === 1 ? '1 write was' : `${unflushed} writes were`;
      this.error = new ClosedChannelError(
        `The channel is closed, and ${writes} never flushed. write() only queues: ` +
          'call flush() after it, or use writeAndFlush()',
      );
    }
  }

  private retire(wasActive: boolean): void {
    const { work, input } = this;
    if (work.backlogs > 0) this.pipeline.drainGates();
    // The decoders' last messages come before channelInactive, however many turns they take.
    if (work.backlogs > 0 && input.turn.isOver) return this.defer(() => this.retire(wasActive));
    // Failures that nobody listened to are reported while there are handlers to hear them.
    this.deferred.reportFailures();
    if (wasActive) this.pipeline.fireChannelInactive();
    if (this.isRegistered) {
      this.isRegistered = false;
      this.pipeline.fireChannelUnregistered();
    }
    this.deferred.reportFailures();
    this.pipeline.destroy();
    this.deferred.noteRetired();
    // Delayed writes have yet to fail, and the reason for that has been reported or counted already.
    const isExplained = this.wasCutOff || this.closeCause !== undefined;
    if (isExplained && this.work.hasWrites) this.deferred.markReported(this.closedError);
  }

  /** The error for operations on the closed channel: one object, so that it is reported once. */
  get closedError(): ClosedChannelError {
    return (this.error ??= new ClosedChannelError());
  }

  /** The error that closed the channel, if one did. */
  get closeCause(): Error | undefined {
    return this.error?.cause as Error | undefined;
  }

  /** Whether `message` is a connection that this channel has accepted. */
  isChild(message: unknown): message is Channel {
    return (message as Partial<Channel> | null | undefined)?.parent === this.channel;
  }

  /** Frees a message that was read, and that no handler will see. */
  discard(message: unknown): void {
    if (this.isChild(message)) message.abort();
    else releaseIfLive(message);
  }

  // Later tasks, and errors that have no caller.

  get deferred(): DeferredWork {
    return (this.tasks ??= new DeferredWork(this));
  }

  /** Runs `task` after this turn, in order with the channel's other tasks. */
  defer(task: () => void): void {
    this.deferred.add(task);
  }

  /** Runs `task` after `delay` ms, in the async context that the channel has by then. */
  schedule(delay: number, task: () => void): Timer {
    return userClock.after(delay, () => this.scope.runInAsyncScope(task));
  }

  /** Gives an error to `exceptionCaught`, unless it has been there before. */
  report(thrown: unknown): void {
    this.scope.runInAsyncScope(() => this.deferred.report(thrown));
  }

  /** Makes events run in the caller's async context from now on. */
  adoptAsyncContext(): void {
    this.scope = newScope();
  }
}
