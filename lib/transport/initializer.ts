import type { Channel } from '../channel';
import { untilInitialized } from '../channel/internal';
import { isAsync } from '../common';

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
  channel.pipeline.start();
  const result = initializer?.(channel);
  if (isAsync(result)) {
    return untilInitialized(channel, result).then(() => channel.core.register());
  }
  channel.core.register();
  return undefined;
}
