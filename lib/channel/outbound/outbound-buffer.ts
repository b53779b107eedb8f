import type { ChannelCore } from '../core';
import type { ChannelPromise } from '../future/future';
import type { Settings } from '../options';
import { MESSAGE_OVERHEAD, type QueuedWrite, WriteQueue } from './write-queue';

/**
 * A channel's queue of writes, and the count of pending bytes that decides whether it is writable.
 * The count includes what handlers hold back.
 */
export class OutboundBuffer extends WriteQueue {
  pending = 0;
  /** The bytes that have left. A stream's transport counts them. */
  sent = 0;
  isWritable = true;
  isSealed = false;
  protected high = 0;
  protected low = 0;
  protected limit = 0;

  constructor(protected readonly core: ChannelCore) {
    super();
  }

  get bytesBeforeUnwritable(): number {
    return this.isWritable ? Math.max(0, this.high - this.pending + 1) : 0;
  }

  get bytesBeforeWritable(): number {
    if (this.isSealed) return Infinity;
    return this.isWritable ? 0 : Math.max(0, this.pending - Math.max(0, this.low - 1));
  }

  configure({ writeBufferWaterMark, maxPendingBytes }: Settings): void {
    this.high = writeBufferWaterMark.high;
    this.low = writeBufferWaterMark.low;
    this.limit = maxPendingBytes;
  }

  /**
   * For when no write can succeed any more. It stays unwritable, and no event says so, or a loop
   * that writes while it is writable would never end.
   */
  seal(): void {
    this.isSealed = true;
    this.isWritable = false;
  }

  updateWritability(): void {
    const { pending } = this;
    // With a low mark of 0, an empty queue is as low as it gets.
    const flips = this.isWritable ? pending > this.high : pending < this.low || pending === 0;
    if (!flips || this.isSealed) return;
    this.isWritable = !this.isWritable;
    const { scope, pipeline } = this.core;
    scope.runInAsyncScope(() => pipeline.fireChannelWritabilityChanged());
  }

  /** Ends the first write, whose message the caller has dealt with. */
  finish(error?: Error): void {
    const { length, promise } = this.shift();
    this.pending -= length + MESSAGE_OVERHEAD;
    this.settle(promise, error ?? null);
    if (!this.isWritable) this.updateWritability();
  }

  protected settle(promise: ChannelPromise, outcome: Error | null): void {
    promise.complete(outcome);
  }

  /** Ends the writes up to `last`, of `bytes` in all, whose promises the caller has completed. */
  finishThrough(last: QueuedWrite, count: number, bytes: number): void {
    this.dropThrough(last, count);
    this.pending -= bytes + count * MESSAGE_OVERHEAD;
  }
}
