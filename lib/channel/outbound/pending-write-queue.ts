import { ByteBuf } from '../../buffer';
import { compacted, isWasteful, releaseIfLive } from '../../buffer/internal';
import { checkInteger, discardBody, IllegalStateError } from '../../common';
import type { ChannelPromise } from '../future/future';
import type { ChannelHandlerContext } from '../pipeline/context';
import type { Output } from './output';
import { estimateSize, type QueuedWrite, WriteQueue } from './write-queue';

/** A write in a {@link PendingWriteQueue}. */
export interface PendingWrite {
  /** What was written. The queue owns it until the write is removed. */
  readonly message: unknown;
  /** The write's promise. */
  readonly promise: ChannelPromise;
  /** How many bytes it counts for now. */
  readonly length: number;
  /** For a `ByteBuf`, its `readerIndex` when it was written. Otherwise 0. */
  readonly start: number;
}

export interface HeldWrite extends QueuedWrite {
  length: number;
  readonly start: number;
  /** Whether a part of it has been passed on, so that a close would cut it short. */
  hasBegun: boolean;
}

/**
 * For a handler that holds writes back. They count towards the channel's water marks and its
 * `maxPendingBytes` while they wait, and a close releases and fails them. The handler must empty the
 * queue if it is removed from a channel that stays open.
 */
export class PendingWriteQueue {
  private readonly writes = new WriteQueue<HeldWrite>();
  private readonly output: Output;

  /** `ctx` is the handler's own context, which the queued messages are later written to. */
  constructor(private readonly ctx: ChannelHandlerContext) {
    this.output = ctx.channel.core.output;
  }

  /** How many writes are waiting. */
  get size(): number {
    return this.writes.count;
  }

  /** Whether no write is waiting. */
  get isEmpty(): boolean {
    return this.writes.count === 0;
  }

  /** How many of the waiting writes were added before the last `markFlushed`. */
  get flushedCount(): number {
    return this.writes.flushed;
  }

  /** The oldest write, which stays in the queue. */
  get first(): PendingWrite | undefined {
    return this.writes.first;
  }

  /**
   * Queues a write that counts for `length` bytes, and takes ownership of `message`. Above
   * `maxPendingBytes`, or after a close, the write fails instead, and this returns false.
   */
  add(message: unknown, promise: ChannelPromise, length?: number): boolean {
    const { output } = this;
    if (length === undefined) length = estimateSize(message);
    else checkInteger('length', length, 0, Number.MAX_SAFE_INTEGER);
    const refusal = this.ctx.channel.closedError ?? output.admit(length);
    if (refusal !== undefined) {
      releaseIfLive(message);
      discardBody(message);
      promise.tryFailure(refusal);
      return false;
    }
    if (message instanceof ByteBuf && output.isStalled) message = this.compact(message);
    const start = message instanceof ByteBuf ? message.readerIndex : 0;
    output.hold(this.writes, { message, length, promise, start, hasBegun: false, next: undefined });
    return true;
  }

  /** Behind writes that wait for the peer, a small slice must not keep a large buffer alive. */
  private compact(buffer: ByteBuf): ByteBuf {
    try {
      return isWasteful(buffer) ? compacted(buffer, this.ctx.alloc) : buffer;
    } catch {
      // Without memory for a copy, the write is as good as it was.
      return buffer;
    }
  }

  /** Notes that all the waiting writes have been flushed. */
  markFlushed(): void {
    this.writes.flushed = this.writes.count;
  }

  /**
   * Takes the oldest write out, and gives it to `passOn`, which then owns the message. Writability
   * is updated only afterwards, so no other write can get ahead. Returns false if there is none.
   */
  remove(passOn: (write: PendingWrite) => void): boolean {
    if (this.isEmpty) return false;
    passOn(this.writes.shift(this.output));
    this.output.updateWritability();
    return true;
  }

  /**
   * For a handler that sends the oldest write in parts: stops counting `bytes` of it, and calls
   * `passOn` as `remove` does. From then on a close resets the connection, until it is removed.
   */
  removePart(bytes: number, passOn?: () => void): void {
    const { first } = this.writes;
    if (first === undefined) throw new IllegalStateError('The queue is empty');
    first.length -= checkInteger('bytes', bytes, 0, first.length);
    first.hasBegun = true;
    this.output.pending -= bytes;
    passOn?.();
    this.output.updateWritability();
  }

  /** Passes the oldest message to `ctx.write`. Returns false if the queue is empty. */
  removeAndWrite(): boolean {
    return this.remove(({ message, promise }) => {
      if (!promise.isDone) return void this.ctx.write(message, promise);
      releaseIfLive(message);
      discardBody(message);
    });
  }

  /** Passes every message to `ctx.write`, including those added meanwhile. It does not flush. */
  removeAndWriteAll(): void {
    while (this.removeAndWrite());
  }

  /** Releases every message and fails its promise. */
  removeAndFailAll(cause: Error): void {
    this.writes.failAll(cause, this.output);
    // Only now, because a writer that was woken sooner would refill the queue as it is emptied.
    this.output.updateWritability();
  }
}
