import { Queue } from '../../common';
import type { ChannelCore } from '../core';
import { estimateSize } from '../outbound/write-queue';

/** With this much in a queue, earlier decoders stop until it is empty. The rest stays as bytes. */
const MAX_MESSAGES = 64;
const MAX_BYTES = 64 * 1024;

/** An error, the end of the input or a postponed call, which keeps its place among the messages. */
export class QueuedEvent {
  constructor(
    readonly deliver: () => void,
    /** Whether it is still delivered if the channel closes first. */
    readonly outlastsClose: boolean,
  ) {}
}

/** Input that waits, in order. Its messages count as the channel's unfinished work. */
export class InboundQueue {
  /** Whether it has reached a limit since it was last empty. */
  isFull = false;
  private readonly entries = new Queue<unknown>();
  private bytes = 0;

  constructor(private readonly core: ChannelCore) {}

  get length(): number {
    return this.entries.length;
  }

  /** Whether the first entry is a {@link QueuedEvent}. */
  get startsWithEvent(): boolean {
    return this.entries.peek() instanceof QueuedEvent;
  }

  /** Takes ownership of a message. */
  push(entry: unknown): void {
    this.entries.push(entry);
    if (!(entry instanceof QueuedEvent)) {
      this.core.work.messages++;
      this.bytes += estimateSize(entry);
    }
    if (this.entries.length >= MAX_MESSAGES || this.bytes >= MAX_BYTES) this.isFull = true;
  }

  /** The queue must not be empty. The caller owns a message. */
  shift(): unknown {
    const entry = this.take();
    if (entry instanceof QueuedEvent) return entry;
    this.core.work.messages--;
    this.core.work.signal();
    return entry;
  }

  /** Frees the first entry, which must be a message. It stays counted, as one that was lost. */
  drop(): void {
    this.core.discard(this.take());
  }

  private take(): unknown {
    if (this.entries.length === 1) {
      this.bytes = 0;
      this.isFull = false;
    }
    return this.entries.shift();
  }
}
