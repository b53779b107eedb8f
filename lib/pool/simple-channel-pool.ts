import { AsyncResource } from 'node:async_hooks';
import { Channel, ClosedChannelError } from '../channel';
import {
  AbortError,
  checkFunction,
  checkInteger,
  checkOptions,
  className,
  describe,
  IllegalStateError,
  isAsync,
  onAbort,
  throwIfAborted,
  toError,
  warn,
} from '../common';
import { ChannelNotAcquiredError, PoolClosedError } from './errors';
import { IdleChannels } from './idle-channels';
import { InputWatch } from './input-watch';
import {
  ACQUIRE_RULES,
  type AcquireOptions,
  POOL_RULES,
  type SimpleChannelPoolOptions,
} from './options';
import { type Claim, type Limits, NO_LIMITS, Slots } from './slots';

/**
 * One use of a pooled channel. Unlike `pool.release`, a lease cannot release the channel by mistake
 * after another caller has acquired it.
 */
export interface ChannelLease<C extends Channel = Channel> extends AsyncDisposable {
  /** The acquired channel. Do not use it after the release. */
  readonly channel: C;
  /**
   * Returns the channel to the pool. Rejects if this lease has already ended, whereas disposing of
   * an ended lease does nothing.
   */
  release(): Promise<void>;
}

interface Acquire<C extends Channel> extends Claim {
  /** Whether it counts towards `acquiredChannelCount`. */
  isCounted: boolean;
  stopWatching: (() => void) | undefined;
  readonly resolve: (lease: ChannelLease<C>) => void;
  readonly reject: (error: unknown) => void;
}

/** The most connections that can exist between two addresses. */
const MAX_CONNECTIONS = 65_535;

/**
 * Keeps connections to one address for reuse, and opens a new one whenever none is idle.
 *
 * Three errors have no caller, and become process warnings: one from a health check on acquire,
 * which moves on to another channel, one from the release inside `use`, and one from `offerChannel`
 * after an abandoned acquire.
 *
 * The pools differ from Netty's in these ways:
 *
 * - `channelCreated` runs after the connect and before any read, in addition to the bootstrap's
 *   initializer. A handler that needs `channelActive` belongs in the initializer.
 * - `acquireTimeout: 0` means no limit, like Netty's -1.
 * - After `timeoutAction: 'new'` exceeds the maximum, the pool shrinks as channels are released.
 * - After `close()`, `acquiredChannelCount` still counts lent channels, and releasing them
 *   succeeds.
 * - A wrong release is rejected, and leaves the channel open.
 * - A channel that fails its health check on release is closed. An idle channel that closes leaves
 *   the pool at once.
 */
export class SimpleChannelPool<C extends Channel = Channel> implements AsyncDisposable {
  readonly #options: SimpleChannelPoolOptions<C>;
  readonly #slots: Slots;
  readonly #idle: IdleChannels<C>;
  readonly #isFifo: boolean;
  readonly #input = new InputWatch();
  /** Acquires that have not settled. */
  readonly #acquires = new Set<Acquire<C>>();
  readonly #leases = new Map<C, ChannelLease<C>>();
  /**
   * Open channels that no caller holds: idle, in a handler callback or health check, or closing.
   */
  readonly #held = new Set<C>();
  readonly #connects = new Set<AbortController>();
  readonly #warmUps = new Set<Promise<void>>();
  /** Rejects each pending `warmUp` at the close, since a handler callback may never return. */
  readonly #warmUpCalls = new Set<(error: Error) => void>();
  /**
   * The async context of idle channels, so that they do not keep their last user's context alive.
   */
  readonly #scope = new AsyncResource('MILLRACE_POOL');
  #acquiredCount = 0;
  #isClosed = false;
  #closing: Promise<void> | undefined = undefined;

  /**
   * Opens no connection until one is needed. Throws if an option is missing, unknown or invalid.
   */
  constructor(options: SimpleChannelPoolOptions<C>);
  /** @internal */
  constructor(options: SimpleChannelPoolOptions<C>, limits: Limits);
  constructor(options: SimpleChannelPoolOptions<C>, limits = NO_LIMITS) {
    const { order, idleTimeout = 0 } = checkOptions(className(new.target), options, POOL_RULES);
    this.#options = { ...options };
    this.#slots = new Slots(limits);
    this.#idle = new IdleChannels(idleTimeout);
    this.#isFifo = order?.toLowerCase() === 'fifo';
  }

  /** Channels that are acquired, or are being opened or checked for an acquire. */
  get acquiredChannelCount(): number {
    return this.#acquiredCount;
  }

  /** Open channels that are waiting to be acquired. */
  get idleChannelCount(): number {
    return this.#idle.size;
  }

  /** Acquires that are waiting for a connection to come free. */
  get pendingAcquireCount(): number {
    return this.#slots.waitingCount;
  }

  /** Whether `close()` has been called. Acquires then reject with a `PoolClosedError`. */
  get isClosed(): boolean {
    return this.#isClosed;
  }

  /**
   * Acquires a channel. The caller must release it, even if it closes.
   *
   * - An aborted acquire rejects at once. Its connect or health check continues, counts towards
   *   `maxConnections`, and gives its channel to the pool.
   * - After the process was frozen or busy for 50 ms, an acquire first lets the event loop read its
   *   sockets, so that the pool notices connections that closed meanwhile.
   * - A new channel that closes in `channelCreated` or `channelAcquired` rejects its acquire with
   *   `ClosedChannelError`. If the channel was a reused one, the acquire takes another.
   */
  async acquire(options?: AcquireOptions): Promise<C> {
    return (await this.lease(options)).channel;
  }

  /** Like {@link acquire}, but gives a lease, which `await using` releases. */
  lease(options: AcquireOptions = {}): Promise<ChannelLease<C>> {
    return new Promise((resolve, reject) => {
      const { signal } = checkOptions('acquire', options, ACQUIRE_RULES);
      if (this.#isClosed) throw new PoolClosedError();
      throwIfAborted(signal);
      // Keep the caller's async context, since a slot may be freed in another caller's.
      const scope = new AsyncResource('MILLRACE_ACQUIRE');
      const acquire: Acquire<C> = {
        timer: undefined,
        isCounted: false,
        stopWatching:
          signal && onAbort(signal, () => this.#reject(acquire, new AbortError(signal))),
        resolve,
        reject,
        grant: () => void scope.runInAsyncScope(() => this.#serve(acquire, signal)),
        refuse: (error) => this.#reject(acquire, error),
      };
      this.#acquires.add(acquire);
      this.#slots.claim(acquire);
    });
  }

  /**
   * Takes a channel back, and closes it unless it is healthy. If the health check or the handler
   * throws, this rejects, but the channel has been released and closed.
   */
  release(channel: C): Promise<void> {
    return this.#end(this.#leases.get(channel));
  }

  /**
   * Acquires a channel for `task`, and releases it when the task settles. `task` also receives `{
   * signal }`. If the channel must not be reused, close it inside the task.
   */
  async use<T>(
    task: (channel: C, options: AcquireOptions) => T | PromiseLike<T>,
    options?: AcquireOptions,
  ): Promise<T> {
    checkFunction('task', task);
    const lease = await this.lease(options);
    try {
      return await task(lease.channel, { signal: options?.signal });
    } finally {
      // The task has already run, so a failed release must not replace its result.
      await lease[Symbol.asyncDispose]().then(undefined, warnOf('A release failed'));
    }
  }

  /**
   * Opens connections until the pool has `count`, or its maximum. If some fail it rejects with the
   * first error, and keeps the others.
   */
  async warmUp(count: number): Promise<void> {
    checkInteger('count', count, 0, MAX_CONNECTIONS);
    if (this.#isClosed) throw new PoolClosedError();
    this.#idle.closeExpired();
    const missing = Math.min(count, this.#slots.limits.maxConnections) - this.#connectionCount;
    for (let i = 0; i < missing; i++) this.#warmUps.add(this.#openIdle());
    const started = [...this.#warmUps];
    const outcomes = await new Promise<PromiseSettledResult<void>[]>((resolve, reject) => {
      this.#warmUpCalls.add(reject);
      void Promise.allSettled(started).then((settled) => {
        this.#warmUpCalls.delete(reject);
        resolve(settled);
      });
    });
    for (const each of started) this.#warmUps.delete(each);
    if (this.#isClosed) throw new PoolClosedError();
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /**
   * Rejects every pending acquire and `warmUp`, and resolves when the channels that no caller holds
   * have closed. An acquired channel stays open until it is released.
   */
  close(): Promise<void> {
    return (this.#closing ??= this.#shutDown());
  }

  /** The same as {@link close}, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /**
   * Opens one connection. Override it to connect in another way. `signal` aborts when the pool
   * closes.
   */
  protected connectChannel(signal: AbortSignal): PromiseLike<C> {
    const { bootstrap, address } = this.#options;
    return bootstrap.connect(address, { signal });
  }

  /**
   * Removes an idle channel from the store and returns it, or returns `undefined` to have a new one
   * opened. Override this and {@link offerChannel} to keep a store of your own. The pool still runs
   * the health check, and skips channels that closed while they were stored.
   *
   * If this throws, or returns an open channel that is not idle in this pool, the acquire rejects.
   */
  protected pollChannel(): C | undefined {
    const { store } = this.#idle;
    const channel = this.#isFifo ? store.first : store.last;
    if (channel) store.delete(channel);
    return channel;
  }

  /**
   * Stores a healthy channel for {@link pollChannel} and returns true, or returns false to have it
   * closed. The pool still owns a stored channel, and closes it at `idleTimeout` and in `close()`.
   *
   * If this throws, the channel is closed and the `release` or `warmUp` rejects.
   */
  protected offerChannel(channel: C): boolean {
    const { store } = this.#idle;
    store.delete(channel);
    store.add(channel);
    return true;
  }

  #takeIdle(): C | undefined {
    let skipped: Set<C> | undefined;
    this.#idle.closeExpired();
    for (let channel; (channel = this.pollChannel());) {
      if (this.#idle.delete(channel)) return channel;
      // Bound the loop, in case a subclass's store keeps returning a closed channel.
      if (!(channel instanceof Channel) || isUsable(channel) || skipped?.has(channel)) {
        throw new IllegalStateError(
          `pollChannel() must remove and return a channel that offerChannel() has stored, ` +
            `but returned ${describe(channel)}`,
        );
      }
      (skipped ??= new Set()).add(channel);
    }
    // Idle channels that a subclass withholds count towards the maximum, so close some to make
    // room.
    this.#idle.trimTo(this.#slots.limits.maxConnections - this.#slots.taken);
    return undefined;
  }

  /** Returns whether the channel is now idle. */
  #offer(channel: C): boolean {
    channel.core.adoptAsyncContext();
    const isStored = this.offerChannel(channel);
    if (typeof isStored !== 'boolean') {
      throw new IllegalStateError(
        `offerChannel() must return true or false, but returned ${describe(isStored)}`,
      );
    }
    // The hook may have closed the channel or the pool.
    if (!isStored || !isUsable(channel) || this.#isClosed) return false;
    this.#idle.add(channel);
    return true;
  }

  get #connectionCount(): number {
    return this.#slots.taken + this.#idle.size;
  }

  // Only results that are promises are awaited below. So with a synchronous handler and health
  // check, a channel that has just been released is there for the very next acquire.

  /**
   * Runs with a slot held, and either passes the slot to the lease or frees it. It never rejects.
   */
  async #serve(acquire: Acquire<C>, signal: AbortSignal | undefined): Promise<void> {
    const isWanted = (): boolean => this.#acquires.has(acquire);
    const { handler } = this.#options;
    let channel: C | undefined;
    acquire.isCounted = true;
    this.#acquiredCount++;
    try {
      // The signal may have aborted already: an earlier abort listener can free the slot used here.
      throwIfAborted(signal);
      while (isWanted()) {
        const idle = (channel = this.#takeIdle());
        // pollChannel may have closed the pool or aborted the acquire.
        if (!idle && !isWanted()) break;
        // A channel with no peer, such as an EmbeddedChannel, has no input to wait for.
        const unread = idle?.remoteAddress && this.#input.catchUp();
        if (unread) await unread;
        idle?.core.adoptAsyncContext();
        const verdict = !idle || this.#passesOnAcquire(idle);
        channel ??= await this.#open();
        if ((isAsync(verdict) ? await verdict : verdict) && isUsable(channel)) {
          if (!isWanted()) break;
          const result = handler?.channelAcquired?.(channel);
          if (isAsync(result)) await result;
          if (isWanted() && isUsable(channel)) return this.#handOut(acquire, channel);
          await handler?.channelReleased?.(channel);
          if (isUsable(channel)) break;
        }
        // Do not reconnect, which would loop for ever against a server that closes every
        // connection.
        if (!idle) throw unusableError(channel);
        channel.close();
        channel = undefined;
      }
    } catch (error) {
      this.#reject(acquire, error);
      return this.#putBack(channel, false);
    }
    try {
      this.#putBack(channel, true);
    } catch (error) {
      // The acquire was abandoned, so no caller is left to receive the error.
      warnOf('offerChannel failed')(error);
    }
  }

  /** The acquire has other channels to try, so a check that throws only counts as failed. */
  #passesOnAcquire(channel: C): boolean | PromiseLike<boolean> {
    const fail = (error: unknown): false => {
      // Closing the pool also closes a channel that is being checked.
      if (!this.#isClosed) warnOf('A health check failed')(error);
      return false;
    };
    try {
      const verdict = this.#check(channel);
      return isAsync(verdict) ? verdict.then(undefined, fail) : verdict;
    } catch (error) {
      return fail(error);
    }
  }

  #check(channel: C): boolean | PromiseLike<boolean> {
    const { healthCheck } = this.#options;
    return isUsable(channel) && (healthCheck === undefined || healthCheck(channel));
  }

  async #open(): Promise<C> {
    const connect = new AbortController();
    let channel: C | undefined;
    this.#connects.add(connect);
    try {
      const opened = (channel = await this.connectChannel(connect.signal));
      if (this.#isClosed) throw new PoolClosedError();
      opened.core.adoptAsyncContext();
      this.#held.add(opened);
      opened.closeFuture.addListener(() => {
        this.#idle.delete(opened);
        this.#held.delete(opened);
      });
      await this.#options.handler?.channelCreated?.(opened);
      if (!isUsable(opened)) throw unusableError(opened);
      return opened;
    } catch (error) {
      channel?.close();
      throw error;
    } finally {
      this.#connects.delete(connect);
    }
  }

  async #openIdle(): Promise<void> {
    let channel: C | undefined;
    this.#slots.taken++;
    try {
      channel = await this.#open();
    } finally {
      this.#putBack(channel, true);
    }
  }

  #handOut(acquire: Acquire<C>, channel: C): void {
    const lease: ChannelLease<C> = {
      channel,
      release: () => this.#end(lease),
      [Symbol.asyncDispose]: async () => {
        if (this.#leases.get(channel) === lease) await this.#end(lease);
      },
    };
    this.#leases.set(channel, lease);
    this.#held.delete(channel);
    this.#acquires.delete(acquire);
    acquire.stopWatching?.();
    acquire.resolve(lease);
  }

  /** A pending connect or health check keeps its slot, so that the maximum is never exceeded. */
  #reject(acquire: Acquire<C>, error: unknown): void {
    if (!this.#acquires.delete(acquire)) return;
    if (acquire.isCounted) this.#acquiredCount--;
    this.#slots.withdraw(acquire);
    acquire.stopWatching?.();
    acquire.reject(error);
  }

  async #end(lease: ChannelLease<C> | undefined): Promise<void> {
    if (!lease || this.#leases.get(lease.channel) !== lease) throw new ChannelNotAcquiredError();
    const { channel } = lease;
    const { handler, releaseHealthCheck = true } = this.#options;
    let isHealthy = false;
    this.#leases.delete(channel);
    if (channel.isOpen) this.#held.add(channel);
    try {
      const result = handler?.channelReleased?.(channel);
      if (isAsync(result)) await result;
      const verdict = !releaseHealthCheck || (!this.#isClosed && this.#check(channel));
      isHealthy = isAsync(verdict) ? await verdict : verdict;
    } finally {
      this.#acquiredCount--;
      this.#putBack(channel, isHealthy);
    }
  }

  /** Frees a slot, and keeps or closes the channel that was in it, even if `offerChannel` throws. */
  #putBack(channel: C | undefined, isHealthy: boolean): void {
    const isSurplus = this.#connectionCount > this.#slots.limits.maxConnections;
    let isKept = false;
    try {
      if (channel && isUsable(channel) && isHealthy && !isSurplus && !this.#isClosed) {
        isKept = this.#scope.runInAsyncScope(() => this.#offer(channel));
      }
    } finally {
      if (channel && !isKept) this.#idle.close(channel);
      this.#slots.free();
    }
  }

  async #shutDown(): Promise<void> {
    const error = new PoolClosedError();
    this.#isClosed = true;
    for (const acquire of this.#acquires) this.#reject(acquire, error);
    for (const connect of this.#connects) connect.abort(error);
    for (const reject of this.#warmUpCalls) reject(error);
    this.#idle.clear();
    await Promise.allSettled([...this.#held].map((channel) => channel.close()));
  }
}

/** A channel is still active while a handler delays its close, or when only one direction has ended. */
function isUsable(
  channel: Channel & { isInputShutdown?: boolean; isOutputShutdown?: boolean },
): boolean {
  const { isActive, core, isInputShutdown, isOutputShutdown } = channel;
  return isActive && !core.isClosing && !core.isEnding && !isInputShutdown && !isOutputShutdown;
}

function unusableError(channel: Channel): Error {
  if (!channel.isOpen) return channel.closedError!;
  return new ClosedChannelError('The channel is closing, or has been shut down');
}

function warnOf(summary: string): (error: unknown) => void {
  return (error) => warn('MILLRACE_HANDLER_FAILED', `${summary} in a channel pool`, toError(error));
}
