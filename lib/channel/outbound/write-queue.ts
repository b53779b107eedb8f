import { ByteBuf } from '../../buffer';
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

/** A message that waits to be sent. Transports add what they need to know about it. */
export interface QueuedWrite {
  /** The queue owns it. */
  readonly message: unknown;
  /** In bytes. */
  readonly length: number;
  readonly promise: ChannelPromise;
  next: QueuedWrite | undefined;
}

/**
 * The ends of a queue that is not empty. They are in a new object each time, since storing a new
 * write in an old object makes V8 note the place, which is slow.
 */
class Ends {
  constructor(
    public first: QueuedWrite,
    public last: QueuedWrite,
  ) {}
}

/** Writes in order. The first `flushed` of them may be sent. */
export class WriteQueue {
  private ends: Ends | undefined = undefined;
  count = 0;
  flushed = 0;

  get first(): QueuedWrite | undefined {
    return this.ends?.first;
  }

  push(write: QueuedWrite): void {
    const { ends } = this;
    if (ends === undefined) this.ends = new Ends(write, write);
    else ends.last = ends.last.next = write;
    this.count++;
  }

  /** The queue must not be empty. */
  shift(): QueuedWrite {
    const write = this.ends!.first;
    this.dropThrough(write, 1);
    return write;
  }

  /** Drops the first `count` writes, of which `last` is the last. */
  protected dropThrough(last: QueuedWrite, count: number): void {
    if (last.next === undefined) this.ends = undefined;
    else this.ends!.first = last.next;
    this.count -= count;
    this.flushed = Math.max(0, this.flushed - count);
    // A dead entry in the old generation would keep all later ones alive through a scavenge.
    last.next = undefined;
  }
}
