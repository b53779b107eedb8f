import type { Channel } from './channel';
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
  /** With `autoRead` off, passes on what has been asked for, and asks for what it still needs. */
  continueReading(): void;
  /** Sends as much of what was flushed as the kernel takes without waiting, and closes. */
  cutOff(cause: Error | undefined): void;
}

/**
 * Closes without any handler's closing words, which would make a stream that is cut short look
 * complete to the peer.
 * @internal
 */
export function cutOff(channel: Channel, cause: Error | undefined): void {
  if (channel.layer) channel.layer.cutOff(cause);
  else channel.closeNow(cause);
}
