// Where native promises meet a channel.
import type { Channel } from '../channel';

/** A promise that knows whether anything was chained on it. */
class GuardedPromise<T> extends Promise<T> {
  declare channel: Channel;
  isFollowed = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  override then<Success = T, Failure = never>(
    onSuccess?: ((value: T) => Success | PromiseLike<Success>) | null,
    onFailure?: ((cause: unknown) => Failure | PromiseLike<Failure>) | null,
  ): Promise<Success | Failure> {
    this.isFollowed = true;
    return guard(this.channel, super.then(onSuccess, onFailure));
  }
}

/**
 * A promise that settles as `source` does, but whose rejection goes to `exceptionCaught` if it is
 * the end of its chain. Otherwise `write(x).then(next)` would let a peer end the process.
 */
export function guard<T>(channel: Channel, source: Promise<T>): Promise<T> {
  const guarded = new GuardedPromise<T>((resolve, reject) => {
    source.then(resolve, (error: Error) => {
      void Promise.prototype.then.call(guarded, undefined, () => {});
      reject(error);
      channel.core.deferred.reportUnless(() => guarded.isFollowed, error);
    });
  });
  guarded.channel = channel;
  return guarded;
}
