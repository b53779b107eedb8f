import type { ChannelFuture } from './future';

/**
 * A handler whose protocol marks the end of each direction itself, as TLS does. While a stream has
 * one, `shutdownOutput` goes to it, and it decides when the end of the input closes the channel.
 * @internal
 */
export interface StreamLayer {
  readonly isInputShutdown: boolean;
  readonly isOutputShutdown: boolean;
  shutdownOutput(): ChannelFuture;
}
