import { AsyncResource } from 'node:async_hooks';
import {
  checkFunction,
  flatConstructor,
  IllegalStateError,
  isAsync,
  toError,
  UnsupportedOperationError,
} from '../../common';
import type { Channel } from '../channel';
import { guard } from './guarded-promise';

/** Called once when an operation is done. `future.cause` holds the error if it failed. */
export type ChannelFutureListener = (future: ChannelFuture) => unknown;

/** Called with how many of a write's bytes the kernel has taken so far, and the total. */
export type ProgressListener = (sent: number, total: number) => unknown;

/** A listener that writes, and listens again, would otherwise recurse for as long as writes succeed. */
const MAX_LISTENER_DEPTH = 8;
let listenerDepth = 0;

/** A listener, with the async context of the code that added it. */
class Listener<Args extends unknown[]> extends AsyncResource {
  constructor(private readonly listener: (...args: Args) => unknown) {
    super('MILLRACE_LISTENER');
  }

  /** A throw or a rejection goes to the channel's `exceptionCaught`. */
  call({ core }: Channel, ...args: Args): void {
    try {
      const result = this.runInAsyncScope(this.listener, undefined, ...args);
      if (isAsync(result)) result.then(undefined, (error) => core.report(error));
    } catch (error) {
      core.report(error);
    }
  }
}

/** Those who listen to one future. */
class Audience {
  listeners: (Listener<[ChannelFuture]> | ChannelFutureListener)[] = [];
  progressListeners: Listener<[number, number]>[] | undefined = undefined;
  /** Whether one of them will deal with a failure. */
  takesFailure = false;
}

/**
 * The outcome of an operation such as a write. Await it, add a listener, or ignore it: a failure
 * that nobody listens to goes to `exceptionCaught`, and never becomes an unhandled rejection.
 */
export class ChannelFuture implements PromiseLike<void> {
  /** The channel that the operation belongs to. */
  declare readonly channel: Channel;
  /** `undefined` while pending, `null` after success. @internal */
  declare outcome: Error | null | undefined;
  /** Most futures never have one. @internal */
  declare audience: Audience | undefined;

  /** @hidden */
  protected constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  protected constructor();
  protected constructor() {
    throw new UnsupportedOperationError(`A ${new.target.name} comes from newPromise()`);
  }

  /** Whether the operation has succeeded or failed. */
  get isDone(): boolean {
    return this.outcome !== undefined;
  }

  /** Whether the operation has succeeded. False while it is pending. */
  get isSuccess(): boolean {
    return this.outcome === null;
  }

  /** The error, if the operation has failed. */
  get cause(): Error | undefined {
    return this.outcome ?? undefined;
  }

  /**
   * Calls `listener` when the operation is done, or at once if it is done already. It runs in the
   * caller's async context, and is responsible for a failure, which no longer goes to
   * `exceptionCaught`.
   */
  addListener(listener: ChannelFutureListener): this {
    checkFunction('listener', listener);
    (this.audience ??= new Audience()).takesFailure = true;
    return this.observe(listener);
  }

  /** As `addListener`, but a failure still goes to `exceptionCaught`. */
  observe(listener: ChannelFutureListener): this {
    checkFunction('listener', listener);
    this.listen(new Listener(listener), false);
    return this;
  }

  /** For the library's own listeners, which do not throw and need no async context. @internal */
  listen(listener: Listener<[ChannelFuture]> | ChannelFutureListener, takesFailure = true): void {
    const audience = (this.audience ??= new Audience());
    audience.takesFailure ||= takesFailure;
    // A longer list is being worked through already, which keeps the listeners in order.
    if (audience.listeners.length > 0) return void audience.listeners.push(listener);
    // A push would reserve room for 17, and every connection's close has a listener.
    audience.listeners = [listener];
    if (this.isDone) this.notify();
  }

  /** Calls `listener` each time a stream has sent more of this write. Add it before flushing. */
  addProgressListener(listener: ProgressListener): this {
    checkFunction('listener', listener);
    ((this.audience ??= new Audience()).progressListeners ??= []).push(new Listener(listener));
    return this;
  }

  /**
   * As on a promise, except that an unhandled rejection goes to the channel's `exceptionCaught`.
   */
  then<Success = void, Failure = never>(
    onSuccess?: ((value: void) => Success | PromiseLike<Success>) | null,
    onFailure?: ((cause: Error) => Failure | PromiseLike<Failure>) | null,
  ): Promise<Success | Failure> {
    const settled = new Promise<void>((resolve, reject) => {
      this.listen(({ cause }) => (cause ? reject(cause) : resolve()));
    });
    return guard(this.channel, settled.then(onSuccess, onFailure));
  }

  /** Calls `onFailure` with the error if the operation fails, as on a promise. */
  catch<Failure = never>(
    onFailure?: ((cause: Error) => Failure | PromiseLike<Failure>) | null,
  ): Promise<void | Failure> {
    return this.then(undefined, onFailure);
  }

  /** Calls `onDone` when the operation succeeds or fails, as on a promise. */
  finally(onDone?: (() => void) | null): Promise<void> {
    return this.then().finally(onDone);
  }

  /** `null` is success. Returns false if it was done already. @internal */
  complete(outcome: Error | null): boolean {
    if (this.outcome !== undefined) return false;
    this.outcome = outcome;
    if (this.audience !== undefined) this.notify();
    if (outcome !== null) this.reportUnlessTaken(outcome);
    return true;
  }

  private reportUnlessTaken(error: Error): void {
    const isTaken = (): boolean => this.audience?.takesFailure === true;
    if (!isTaken()) this.channel.core.deferred.reportUnless(isTaken, error);
  }

  private notify(): void {
    if (listenerDepth >= MAX_LISTENER_DEPTH) return this.channel.core.defer(() => this.notify());
    const { listeners } = this.audience!;
    listenerDepth++;
    try {
      for (const listener of listeners) {
        if (typeof listener === 'function') listener(this);
        else listener.call(this.channel, this);
      }
    } finally {
      // Setting the length would be a call into V8's runtime.
      while (listeners.length > 0) listeners.pop();
      listenerDepth--;
    }
  }
}

/** The writable side of a {@link ChannelFuture}. It comes from `newPromise()`. */
export class ChannelPromise extends ChannelFuture {
  /** Marks the operation as successful. Returns false, and does nothing, if it is done already. */
  trySuccess(): boolean {
    return this.complete(null);
  }

  /** Fails the operation with `cause`. Returns false, and does nothing, if it is done already. */
  tryFailure(cause: unknown): boolean {
    return this.complete(toError(cause));
  }

  /** Marks the operation as successful. Throws an `IllegalStateError` if it is done already. */
  setSuccess(): this {
    if (!this.trySuccess()) throw new IllegalStateError('The promise is done already');
    return this;
  }

  /** Fails the operation with `cause`. Throws an `IllegalStateError` if it is done already. */
  setFailure(cause: unknown): this {
    if (!this.tryFailure(cause))
      throw new IllegalStateError('The promise is done already', { cause });
    return this;
  }

  /** A future with the same outcome, to give to code that should not be able to complete it. */
  asFuture(): ChannelFuture {
    const future = new PendingFuture(this.channel);
    this.listen(({ cause }) => future.complete(cause ?? null));
    return future;
  }

  /** Completes this promise with the outcome of `future`, when that is done. */
  follow(future: ChannelFuture): void {
    future.addListener(({ cause }) => (cause ? this.tryFailure(cause) : this.trySuccess()));
  }

  /** Tells the progress listeners. It is for a handler that sends a write in pieces. */
  reportProgress(sent: number, total: number): void {
    for (const listener of this.audience?.progressListeners ?? []) {
      listener.call(this.channel, sent, total);
    }
  }
}

export const PendingPromise = flatConstructor(
  ChannelPromise,
  function ChannelPromise(channel: Channel): void {
    (this as { channel: Channel }).channel = channel;
    this.outcome = undefined;
    this.audience = undefined;
  },
);

/** One that only the library can complete. */
export const PendingFuture = flatConstructor(
  ChannelFuture,
  function ChannelFuture(channel: Channel): void {
    (this as { channel: Channel }).channel = channel;
    this.outcome = undefined;
    this.audience = undefined;
  },
);

/** `null` is success. @internal */
export function doneFuture(channel: Channel, outcome: Error | null): ChannelFuture {
  const future = new PendingFuture(channel);
  future.complete(outcome);
  return future;
}
