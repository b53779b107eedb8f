import { releaseIfLive } from '../buffer/reference-counted';
import type { ChannelHandlerContext } from './context';
import type { ChannelPromise } from './future';
import { estimateSize, MESSAGE_OVERHEAD, type QueuedWrite, WriteQueue } from './write-queue';

/**
 * For a handler that holds writes back. They count towards the channel's water marks and its
 * `maxPendingBytes` while they wait. The handler must empty the queue when it is removed.
 */
export class PendingWriteQueue {
  private readonly writes = new WriteQueue();

  constructor(private readonly ctx: ChannelHandlerContext) {}

  get size(): number {
    return this.writes.count;
  }

  get isEmpty(): boolean {
    return this.writes.count === 0;
  }

  /** Takes ownership of `message`. Above `maxPendingBytes` the write fails instead. */
  add(message: unknown, promise: ChannelPromise): void {
    const { channel } = this.ctx;
    const write: QueuedWrite = { message, length: estimateSize(message), promise, next: undefined };
    if (!channel.writes.admit(write)) return;
    this.writes.push(write);
    channel.writes.addPending(write.length + MESSAGE_OVERHEAD);
  }

  /** Writes the oldest message on towards the head. Returns false if there is none. */
  removeAndWrite(): boolean {
    return this.take((message, promise) => void this.ctx.write(message, promise));
  }

  /** Writes every message on, also those that are added meanwhile. It does not flush. */
  removeAndWriteAll(): void {
    while (this.removeAndWrite());
  }

  /** Releases every message and fails its promise. */
  removeAndFailAll(cause: Error): void {
    // One look at writability, at the end. A writer that it woke sooner would refill the queue for
    // as long as it is being emptied.
    let bytes = 0;
    while (!this.isEmpty) {
      const { message, length, promise } = this.writes.shift();
      bytes += length + MESSAGE_OVERHEAD;
      releaseIfLive(message);
      promise.tryFailure(cause);
    }
    this.ctx.channel.writes.handOver(bytes, () => {});
  }

  /** Gives the oldest write to `consume`, which then owns it. @internal */
  take(consume: (message: unknown, promise: ChannelPromise) => void): boolean {
    if (this.isEmpty) return false;
    const { message, length, promise } = this.writes.shift();
    // The bytes only change hands, so writability is looked at once they have arrived. An event
    // before that could slip a new write in ahead of this one.
    this.ctx.channel.writes.handOver(length + MESSAGE_OVERHEAD, () => {
      if (promise.isDone) releaseIfLive(message);
      else consume(message, promise);
    });
    return true;
  }
}
