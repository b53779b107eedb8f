import type { ByteBufAllocator } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { nextTurn, type Timer, userClock } from '../common';
import { newScope } from './async-context';
import type { Channel } from './channel';
import { DeferredWork } from './deferred-work';
import { ClosedChannelError } from './errors';
import { type ChannelFuture, type ChannelPromise, PendingFuture } from './future/future';
import { Halves } from './shutdown/shutdown';
import { Input } from './inbound/input';
import type { Settings } from './options';
import { Output } from './outbound/output';
import type { ChannelPipeline } from './pipeline/pipeline';
import type { Transport } from './transport';

/** How many turns `cutOff` gives a handler to pass on what was flushed. Through TLS a write takes one. */
const LAST_TURNS = 16;

const enum Life {
  Open,
  /** Bound or connected. */
  Active,
  Closed,
}

/**
 * The inside of a channel, which its pipeline and its transport share. It keeps the life cycle, and
 * leaves reading to `input`, writing to `output` and the half-close to `halves`.
 */
export class ChannelCore {
  // The channel sets these two at once. Each needs the core in order to be made.
  pipeline!: ChannelPipeline;
  transport!: Transport;

  readonly input: Input;
  readonly output: Output;
  readonly closeFuture: ChannelFuture;
  /** The async context that events run in. */
  scope = newScope();
  isRegistered = false;

  /** Shared with other channels until an option is set. */
  settings!: Settings;
  // Copies of the settings that are read for each message.
  allocator!: ByteBufAllocator;
  joinsFlushes!: boolean;

  private life = Life.Open;
  /** How many closes are on their way through the handlers. */
  private closes = 0;
  private error: ClosedChannelError | undefined = undefined;
  private work: DeferredWork | undefined = undefined;
  /** `undefined` while both directions are open. */
  halvesIfAny: Halves | undefined = undefined;

  constructor(
    readonly channel: Channel,
    settings: Settings,
  ) {
    this.input = new Input(this, settings.autoRead);
    this.output = new Output(this);
    this.closeFuture = new PendingFuture(channel);
    this.configure(settings);
  }

  configure(settings: Settings): void {
    this.settings = settings;
    this.allocator = settings.allocator;
    this.joinsFlushes = settings.joinFlushes;
    this.output.configure(settings);
  }

  get halves(): Halves {
    return (this.halvesIfAny ??= new Halves(this));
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
    return this.closes > 0 || this.life === Life.Closed;
  }

  /** Whether a close has nothing left to send, and waits only for the peer to finish. */
  get isLingering(): boolean {
    return this.closes > 0 && this.halvesIfAny?.isOutputSent === true;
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
    promise?.trySuccess();
    // Even if a listener has closed the channel: channelInactive is on its way.
    if (!wasActive) this.scope.runInAsyncScope(() => this.pipeline.fireChannelActive());
    this.serve();
  }

  private serve(): void {
    this.transport.updateInterest();
    this.output.send();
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
    this.closes++;
    try {
      return (future = start());
    } finally {
      if (future?.isDone === false) future.observe(() => this.closes--);
      else this.closes--;
    }
  }

  /** Closes without passing through the handlers. Queued writes fail with `cause`. */
  close(cause?: Error, promise?: ChannelPromise): void {
    const { output, transport } = this;
    output.sendWaiting();
    if (!this.isOpen) return void promise?.trySuccess();
    const wasActive = this.isActive;
    // A reset is how many peers answer the end of a stream, and no news to whoever is closing.
    if (!this.isLingering) this.noteWhyClosed((cause ??= this.halvesIfAny?.failure));
    this.life = Life.Closed;
    output.seal();
    output.abandoned = output.count || Math.sign(output.pending);
    transport.close();
    this.defer(() => this.retire(wasActive));
    promise?.trySuccess();
    this.closeFuture.complete(null);
    output.failAll();
    this.halvesIfAny?.closed(cause);
    transport.closed?.(cause);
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

  /**
   * Sends as much of what was flushed as the kernel takes, and closes without any handler's closing
   * words, which would make a stream that is cut short look complete to the peer.
   */
  cutOff(cause: Error | undefined): void {
    const { output } = this;
    const attempt = (turns: number): void => {
      output.sendWaiting();
      const isHeldByHandler = output.count === 0 && output.pending > 0 && this.isActive;
      if (!isHeldByHandler || turns === LAST_TURNS) return this.close(cause);
      nextTurn(() => this.scope.runInAsyncScope(attempt, undefined, turns + 1));
    };
    attempt(0);
    if (this.isOpen) this.closes++;
  }

  private retire(wasActive: boolean): void {
    // Failures that nobody listened to are reported while there are handlers to hear them.
    this.deferred.reportFailures();
    if (wasActive) this.pipeline.fireChannelInactive();
    if (this.isRegistered) {
      this.isRegistered = false;
      this.pipeline.fireChannelUnregistered();
    }
    this.deferred.reportFailures();
    this.pipeline.destroy();
  }

  /** The error for operations on the closed channel: one object, so that it is reported once. */
  get closedError(): ClosedChannelError {
    return (this.error ??= new ClosedChannelError());
  }

  /** The error that closed the channel, if one did. */
  get closeCause(): Error | undefined {
    return this.error?.cause as Error | undefined;
  }

  /** Frees a message that was read, and that no handler will see. */
  discard(message: unknown): void {
    if (this.transport.discard) this.transport.discard(message);
    else releaseIfLive(message);
  }

  // Later tasks, and errors that have no caller.

  get deferred(): DeferredWork {
    return (this.work ??= new DeferredWork(this));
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
