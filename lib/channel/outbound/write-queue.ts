import { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { discardBody } from '../../common';
import type { ChannelPromise } from '../future/future';

/** What each queued message counts for beside its bytes, so that empty ones are bounded too. */
export const MESSAGE_OVERHEAD = 96;

/** The bytes in a message that has not been encoded, as far as that can be told. */
export function estimateSize(message: unknown): number {
  if (message instanceof ByteBuf) return message.readableBytes;
  if (typeof message === 'string') return Buffer.byteLength(message);
  if (ArrayBuffer.isView(message)) return message.byteLength;
  const content = (message as { content?: unknown } | null | undefined)?.content;
  return content instanceof ByteBuf ? content.readableBytes : 0;
}

/** What the queue needs of an entry. Its owner adds what it needs to know about it. */
export interface QueueEntry {
  /** The bytes that it counts for, beside `MESSAGE_OVERHEAD`. */
  length: number;
  next: QueueEntry | undefined;
}

/** A channel's message that waits to be sent. */
export interface QueuedWrite extends QueueEntry {
  /** The queue owns it. */
  message: unknown;
  readonly promise: ChannelPromise;
  next: QueuedWrite | undefined;
}

/** The bytes of all the queues of one channel, which decide whether it is writable. */
export interface PendingCount {
  pending: number;
}

/**
 * The ends of a queue that is not empty. They are in a new object each time, since storing a new
 * write in an old object makes V8 note the place, which is slow.
 */
class Ends<Write> {
  constructor(
    public first: Write,
    public last: Write,
  ) {}
}

/**
 * Writes in order, of which the first `flushed` may be sent. It keeps the channel's pending bytes up
 * to date, and leaves it to its owner to announce a change of writability.
 */
export class WriteQueue<Write extends QueueEntry = QueuedWrite> {
  count = 0;
  flushed = 0;
  private ends: Ends<Write> | undefined = undefined;

  get first(): Write | undefined {
    return this.ends?.first;
  }

  get last(): Write | undefined {
    return this.ends?.last;
  }

  push(write: Write, total: PendingCount): void {
    const { ends } = this;
    if (ends === undefined) this.ends = new Ends(write, write);
    else ends.last = ends.last.next = write;
    this.count++;
    total.pending += write.length + MESSAGE_OVERHEAD;
  }

  /** The queue must not be empty. The caller owns the message. */
  shift(total: PendingCount): Write {
    const write = this.ends!.first;
    this.dropThrough(write, 1, write.length, total);
    return write;
  }

  /** Drops the first `count` writes, which end with `last` and have `bytes` in all. */
  dropThrough(last: Write, count: number, bytes: number, total: PendingCount): void {
    if (last.next === undefined) this.ends = undefined;
    else this.ends!.first = last.next as Write;
    this.count -= count;
    this.flushed = Math.max(0, this.flushed - count);
    total.pending -= bytes + count * MESSAGE_OVERHEAD;
    // A dead entry in the old generation would keep all later ones alive through a scavenge.
    last.next = undefined;
  }

  /** Frees every message and fails its promise, including those that listeners add meanwhile. */
  failAll(this: WriteQueue<QueuedWrite>, cause: Error, total: PendingCount): void {
    while (this.count > 0) {
      const { message, promise } = this.shift(total);
      releaseIfLive(message);
      promise.tryFailure(cause);
      discardBody(message);
    }
  }

  *[Symbol.iterator](): IterableIterator<Write> {
    for (let write = this.first; write !== undefined; write = write.next as Write) yield write;
  }
}
