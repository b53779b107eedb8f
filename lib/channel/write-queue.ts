import { ByteBuf } from '../buffer/byte-buf';
import type { ChannelPromise } from './future';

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

/** A message that waits to be sent. Transports add what they need to know about it. */
export interface QueuedWrite {
  /** The queue owns it. */
  readonly message: unknown;
  /** In bytes. */
  readonly length: number;
  readonly promise: ChannelPromise;
  next: QueuedWrite | undefined;
}

/** Writes in order. The first `flushed` of them may be sent. */
export class WriteQueue {
  first: QueuedWrite | undefined = undefined;
  private last: QueuedWrite | undefined = undefined;
  count = 0;
  flushed = 0;

  push(write: QueuedWrite): void {
    if (this.last === undefined) this.first = write;
    else this.last.next = write;
    this.last = write;
    this.count++;
  }

  /** Drops the first `count` writes, which are flushed, and of which `last` is the last. */
  protected dropThrough(last: QueuedWrite, count: number): void {
    this.first = last.next;
    if ((this.count -= count) === 0) this.last = undefined;
    this.flushed -= count;
    last.next = undefined;
  }

  /** The queue must not be empty. */
  shift(): QueuedWrite {
    const write = this.first!;
    this.first = write.next;
    if (--this.count === 0) this.last = undefined;
    if (this.flushed > 0) this.flushed--;
    // A dead entry in the old generation would keep all later ones alive through a scavenge.
    write.next = undefined;
    return write;
  }
}
