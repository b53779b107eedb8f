// One socket of a server, and the steps of closing it. Each protocol has an implementation.
import type { ByteBufAllocator } from '../buffer';
import { type Channel, ServerClosingEvent } from '../channel';
import type { DatagramChannel, ServerSocketChannel } from '../transport';
import { leftUndone } from '../transport/internal';
import { addLosses } from './losses';

export type Initializer = (channel: Channel) => unknown;

export interface Endpoint {
  readonly channel: DatagramChannel | ServerSocketChannel;
  /** The initializer to run on `channel` before it is bound. */
  readonly initializer: Initializer | undefined;
  /** The allocators that the endpoint's channels use. */
  allocators(): Iterable<ByteBufAllocator>;
  /** Stops taking new work. Resolves when the current work is done. */
  drain(): Promise<void>;
  /** Closes the channels that are still open. Resolves when their handlers have been removed. */
  cutOff(): Promise<void>;
  /** Resolves when the user code that was waiting for the channels to close has ended. */
  whenFinished(): Promise<unknown>;
  /** Counts the lost work. Called once, after the channels have closed. */
  countLosses(): void;
}

/** Resolves when the channel has closed, and its handlers have been removed. */
export function whenRetired({ core }: Channel): Promise<void> {
  return new Promise((resolve) => core.deferred.whenRetired(resolve));
}

export function announceClose(channel: Channel): void {
  if (!channel.isOpen) return;
  channel.core.scope.runInAsyncScope(() => {
    channel.pipeline.fireUserEventTriggered(ServerClosingEvent.INSTANCE);
  });
}

export function countLossesOf(channel: Channel, losses: Float64Array): void {
  const left = leftUndone(channel);
  addLosses(losses, {
    undeliveredMessages: left.waitingMessages,
    unfinishedCalls: left.runningCalls,
    // After an error, such as the peer's reset, no close could have sent them.
    unsentWrites: channel.core.closeCause === undefined ? left.unsentWrites : 0,
    unreadDatagrams: left.unreadDatagrams,
  });
}
