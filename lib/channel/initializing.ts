// When a channel starts, if its initializer is async.
import { toError } from '../common';
import type { Channel } from './channel';

/** The channels that wait for an async initializer, and how to stop each from waiting. */
const initializing = new WeakMap<Channel, () => void>();
/** Those whose initializer may be waiting for them in turn. */
const awaited = new WeakSet<Channel>();
/** Those that have started ahead of their initializer, each with a promise of its end. */
const running = new WeakMap<Channel, PromiseLike<unknown>>();

/** For what needs the channel to start, and may be awaited by its initializer. */
export function stopAwaitingInitializer(channel: Channel): void {
  // The initializer has now come to what it was preparing, so input need not wait for it any more.
  if (channel.isActive) return void running.delete(channel);
  awaited.add(channel);
  initializing.get(channel)?.();
}

/** If the channel has started while its initializer still runs, a promise that resolves after that. */
export function runningInitializer(channel: Channel): PromiseLike<unknown> | undefined {
  return running.get(channel);
}

/**
 * Settles as an async initializer does, or resolves when that begins something that needs the
 * channel to start, since each would otherwise wait for the other. A failure after that closes the channel.
 */
export function untilInitialized(channel: Channel, result: PromiseLike<unknown>): Promise<unknown> {
  return new Promise((resolve, reject) => {
    let fail: (error: unknown) => void = reject;
    const stopWaiting = (): void => {
      initializing.delete(channel);
      fail = (error) => {
        channel.core.report(error);
        channel.abort(toError(error));
      };
      resolve(undefined);
    };
    const startEarly = (): void => {
      const forget = (): boolean => running.delete(channel);
      running.set(channel, result.then(forget, forget));
      stopWaiting();
    };
    if (awaited.has(channel)) startEarly();
    else initializing.set(channel, startEarly);
    result.then(stopWaiting, (error) => fail(error));
  });
}
