// One socket of a server, and the steps of closing it. Each protocol has an implementation.
import type { ByteBufAllocator } from '../buffer';
import { type Channel, ServerClosingEvent } from '../channel';
import type { DatagramChannel, ServerSocketChannel } from '../transport';
import { leftUndone } from '../transport/internal';
import { addLosses } from './losses';

export type Initializer = (channel: Channel) => unknown;

export interface Endpoint {
  readonly channel: DatagramChannel | ServerSocketChannel;
  /** What to run on `channel` before it is bound. */
  readonly initializer: Initializer | undefined;
  /** Those that its channels use. */
  allocators(): Iterable<ByteBufAllocator>;
  /** Takes no new work from now on. Resolves when the work that it has is done. */
  drain(): Promise<void>;
  /** Closes the channels that are still open. Resolves when their handlers have been removed. */
  cutOff(): Promise<void>;
  /** Resolves when the user's code that the close of its channels has let go on has ended. */
  whenFinished(): Promise<unknown>;
  /** Is called once, when its channels have closed. */
  countLosses(): void;
}

/** Resolves when the channel has closed, and its handlers have been removed. */
export function whenRetired({ core }: Channel): Promise<void> {
  return new Promise((resolve) => core.closeFuture.listen(() => core.defer(resolve)));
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
