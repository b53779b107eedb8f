import { releaseIfLive } from '../buffer/reference-counted';
import type { Channel, Settings } from './channel';
import { TooManyPendingBytesError } from './errors';
import { MESSAGE_OVERHEAD, type QueuedWrite, WriteQueue } from './write-queue';

/**
 * A channel's queue of writes, and the count of pending bytes that decides whether it is writable.
 * The count includes what handlers hold back.
 */
export class OutboundBuffer extends WriteQueue {
  pending = 0;
  isWritable = true;
  /** How many writes the close has failed. */
  abandoned = 0;
  private isSealed = false;
  private high = 0;
  private low = 0;
  private limit = 0;

  constructor(private readonly channel: Channel) {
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

  /** Queues the write, or fails it if there is no room. */
  add(write: QueuedWrite): void {
    if (!this.admit(write)) return;
    this.push(write);
    this.addPending(write.length + MESSAGE_OVERHEAD);
  }

  /** Fails the write, and returns false, if there is no room for it. */
  admit(write: QueuedWrite): boolean {
    if (this.pending + write.length + MESSAGE_OVERHEAD <= this.limit) return true;
    this.refuse(write);
    return false;
  }

  private refuse({ message, length, promise }: QueuedWrite): void {
    const error = new TooManyPendingBytesError(length, this.pending, this.limit);
    releaseIfLive(message);
    this.channel.onOverflow(error);
    promise.tryFailure(error);
  }

  addPending(bytes: number): void {
    this.pending += bytes;
    if (this.isWritable && this.pending > this.high) this.updateWritability();
  }

  /** Stops counting `bytes`, which `move` may queue again. */
  handOver(bytes: number, move: () => void): void {
    this.pending -= bytes;
    move();
    this.updateWritability();
  }

  updateWritability(): void {
    const { pending } = this;
    // With a low mark of 0, an empty queue is as low as it gets.
    const flips = this.isWritable ? pending > this.high : pending < this.low || pending === 0;
    if (!flips || this.isSealed) return;
    this.isWritable = !this.isWritable;
    this.channel.pipeline.fireChannelWritabilityChanged();
  }

  /** Ends the first write, whose message the caller has dealt with. */
  finish(error?: Error): void {
    const { length, promise } = this.shift();
    this.pending -= length + MESSAGE_OVERHEAD;
    if (error === undefined) promise.trySuccess();
    else promise.tryFailure(error);
    if (!this.isWritable) this.updateWritability();
  }

  /** Ends the writes up to `last`, of `bytes` in all, whose promises the caller has completed. */
  finishThrough(last: QueuedWrite, count: number, bytes: number): void {
    this.dropThrough(last, count);
    this.pending -= bytes + count * MESSAGE_OVERHEAD;
  }

  /** Releases and fails every write, with what closed the channel. */
  failAll(): void {
    while (this.first !== undefined) {
      const error = this.channel.closedChannelError();
      this.abandoned++;
      releaseIfLive(this.first.message);
      this.finish((error.cause as Error | undefined) ?? error);
    }
  }
}
