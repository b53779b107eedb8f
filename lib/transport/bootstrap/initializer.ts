import type { Channel } from '../../channel';
import { untilInitialized } from '../../channel/internal';
import { isAsync } from '../../common';

/**
 * Sets up a new channel, mostly by adding handlers. The channel waits for an async initializer
 * until that function settles, begins a `for await` over the channel, uses the channel's Duplex,
 * or calls `end()` or `startEarly()`.
 */
export type ChannelInitializer<C extends Channel = Channel> = (channel: C) => unknown;

/**
 * Runs the initializer and then registers the channel. Returns a promise only for an async
 * initializer, so that other connections start without delay.
 */
export function initialize<C extends Channel>(
  channel: C,
  initializer: ChannelInitializer<C> | undefined,
): Promise<void> | undefined {
  const { core } = channel;
  const result = core.scope.runInAsyncScope(runInitializer<C>, undefined, channel, initializer);
  if (isAsync(result)) return untilInitialized(channel, result).then(() => core.register());
  core.register();
  return undefined;
}

/** Runs in the channel's async context, so `AsyncLocalStorage` values stay with the channel. */
function runInitializer<C extends Channel>(
  channel: C,
  initializer: ChannelInitializer<C> | undefined,
): unknown {
  channel.pipeline.start();
  const result = initializer?.(channel);
  // Since Node 24, `enterWith` makes a new context where it used to change the running one.
  channel.core.adoptAsyncContext();
  return result;
}
