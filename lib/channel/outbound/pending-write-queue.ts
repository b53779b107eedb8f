import { releaseIfLive } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../pipeline/context';
import type { ChannelPromise } from '../future/future';
import { PendingBytes } from './pending-bytes';
import { estimateSize, MESSAGE_OVERHEAD, WriteQueue } from './write-queue';

/**
 * For a handler that holds writes back. They count towards the channel's water marks and its
 * `maxPendingBytes` while they wait. The handler must empty the queue when it is removed.
 */
export class PendingWriteQueue {
  private readonly writes = new WriteQueue();
  private readonly bytes: PendingBytes;

  /** `ctx` is the handler's own context, which the queued messages are later written to. */
  constructor(private readonly ctx: ChannelHandlerContext) {
    this.bytes = new PendingBytes(ctx);
  }

  /** How many writes are waiting. */
  get size(): number {
    return this.writes.count;
  }

  /** Whether no write is waiting. */
  get isEmpty(): boolean {
    return this.writes.count === 0;
  }

  /**
   * Queues a write, and takes ownership of `message`. Above `maxPendingBytes` the write fails
   * instead.
   */
  add(message: unknown, promise: ChannelPromise): void {
    const length = estimateSize(message);
    const refusal = this.bytes.admit(length);
    if (refusal !== undefined) {
      releaseIfLive(message);
      return void promise.tryFailure(refusal);
    }
    this.writes.push({ message, length, promise, next: undefined });
    this.bytes.add(length + MESSAGE_OVERHEAD);
  }

  /** Passes the oldest message to `ctx.write`. Returns false if the queue is empty. */
  removeAndWrite(): boolean {
    if (this.isEmpty) return false;
    const { message, length, promise } = this.writes.shift();
    this.bytes.remove(length + MESSAGE_OVERHEAD, () => {
      if (promise.isDone) releaseIfLive(message);
      else this.ctx.write(message, promise);
    });
    return true;
  }

  /** Passes every message to `ctx.write`, including those added meanwhile. It does not flush. */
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
    this.bytes.remove(bytes);
  }
}
