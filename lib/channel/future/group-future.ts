import type { Channel } from '../channel';
import type { ChannelFuture } from './future';

/** How an operation on a `ChannelGroup` has ended. */
export interface ChannelGroupResult<Member extends Channel = Channel> {
  /** For how many members it succeeded. */
  readonly succeeded: number;
  /** The members that it failed for, each with its error. */
  readonly failures: ReadonlyMap<Member, Error>;
}

/**
 * The outcome of an operation on a `ChannelGroup`. Awaiting it waits for every member, the slowest
 * too, and never throws. If it is ignored, a member's failure goes to that member's `exceptionCaught`.
 */
export class ChannelGroupFuture<Member extends Channel = Channel> implements PromiseLike<
  ChannelGroupResult<Member>
> {
  readonly #futures: readonly ChannelFuture[];
  #result: Promise<ChannelGroupResult<Member>> | undefined = undefined;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(futures: readonly ChannelFuture[]);
  constructor(futures: readonly ChannelFuture[]) {
    this.#futures = futures;
  }

  /** Whether the operation is done for every member. */
  get isDone(): boolean {
    return this.#futures.every((future) => future.isDone);
  }

  /** The members that it has failed for so far, each with its error. */
  get failures(): ReadonlyMap<Member, Error> {
    const failures = new Map<Member, Error>();
    for (const { channel, cause } of this.#futures) {
      if (cause !== undefined) failures.set(channel as Member, cause);
    }
    return failures;
  }

  /** Each member's own future, to follow one without waiting for the others. */
  [Symbol.iterator](): IterableIterator<ChannelFuture> {
    return this.#futures.values();
  }

  /** Calls `onDone` when the operation is done for every member. */
  then<Success = ChannelGroupResult<Member>, Failure = never>(
    onDone?: ((result: ChannelGroupResult<Member>) => Success | PromiseLike<Success>) | null,
    onFailure?: ((cause: unknown) => Failure | PromiseLike<Failure>) | null,
  ): Promise<Success | Failure> {
    this.#result ??= new Promise((resolve) => {
      // Listening to a failure keeps it from exceptionCaught. A success needs no listener.
      const open = this.#futures.filter((future) => !future.isSuccess);
      let left = open.length + 1;
      const count = (): void => {
        if (--left > 0) return;
        const { failures } = this;
        resolve({ succeeded: this.#futures.length - failures.size, failures });
      };
      for (const future of open) future.addListener(count);
      count();
    });
    return this.#result.then(onDone, onFailure);
  }
}
