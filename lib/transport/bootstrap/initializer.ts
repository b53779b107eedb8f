import type { Channel } from '../../channel';
import { untilInitialized } from '../../channel/internal';
import { isAsync } from '../../common';

/**
 * Sets a new channel up, mostly by adding handlers. If it is async, the channel waits until it has
 * settled, has begun a `for await` over the channel, or has used the channel's Duplex.
 */
export type ChannelInitializer<C extends Channel = Channel> = (channel: C) => unknown;

/**
 * Runs the initializer and then registers the channel. Returns a promise only if the initializer
 * did, so that a connection is not kept waiting for a turn.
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

/** Runs in the channel's own async context, so that what the initializer stores stays with it. */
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
