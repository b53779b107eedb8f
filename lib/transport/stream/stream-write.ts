import type { ByteBuf } from '../../buffer';
import type { ChannelPromise } from '../../channel';
import type { OutboundBuffer } from '../../channel/outbound-buffer';
import { type BufferWrite, releaseWritten } from '../buffer-write';
import { parts } from '../epoll/parts';

/** A socket's buffer takes a few megabytes at most, so describing more would be wasted. */
const MAX_GATHERED = 4 * 1024 * 1024;

export class StreamWrite implements BufferWrite {
  readonly message: ByteBuf;
  readonly position: number;
  /** With the prefix. */
  readonly length: number;
  readonly promise: ChannelPromise;
  /** Up to four bytes that go before the buffer's, lowest first. */
  readonly prefix: number;
  readonly prefixSize: number;
  next: StreamWrite | undefined;
  /** How many of its bytes the kernel has taken. */
  sent: number;

  constructor(
    content: ByteBuf,
    position: number,
    length: number,
    promise: ChannelPromise,
    prefix: number,
    prefixSize: number,
  ) {
    this.message = content;
    this.position = position;
    this.length = length;
    this.promise = promise;
    this.prefix = prefix;
    this.prefixSize = prefixSize;
    this.next = undefined;
    this.sent = 0;
  }
}

/**
 * Lists the unsent bytes of up to `count` writes for one gathered write, and returns how many
 * bytes that is. Throws if some of them are gone.
 */
export function gather(first: StreamWrite, count: number): number {
  const before = parts.count;
  let total = 0;
  try {
    for (let write = first, left = count; left > 0; write = write.next!, left--) {
      const { prefixSize } = write;
      let { sent } = write;
      if (sent < prefixSize) {
        if (parts.isFull || total + prefixSize > MAX_GATHERED) break;
        parts.addWord(write.prefix, sent, prefixSize - sent);
        total += prefixSize - sent;
        sent = prefixSize;
      }
      const unsent = write.length - sent;
      const wanted = Math.min(unsent, MAX_GATHERED - total);
      const position = write.position + sent - prefixSize;
      const added = parts.addRange(write.message.storage, position, wanted);
      total += added;
      if (added < unsent) break;
    }
  } catch (error) {
    // Other streams may have listed theirs already.
    parts.count = before;
    throw error;
  }
  return total;
}

/** Credits `bytes` to the first `count` writes. Their listeners may add more behind them. */
export function credit(writes: OutboundBuffer, count: number, bytes: number): void {
  let left = bytes;
  let done = 0;
  // No user's code runs for a write that nobody listens to, so a run of those leaves together.
  if (writes.isWritable) {
    let last: StreamWrite | undefined;
    for (let write = writes.first as StreamWrite; done < count; write = write.next!, done++) {
      if (write.sent > 0 || write.length > left || write.promise.audience !== undefined) break;
      left -= write.length;
      releaseWritten(write);
      write.promise.trySuccess();
      last = write;
    }
    if (last !== undefined) writes.finishThrough(last, done, bytes - left);
  }
  for (; done < count; done++) {
    const write = writes.first as StreamWrite;
    const { length, promise } = write;
    const taken = Math.min(left, length - write.sent);
    left -= taken;
    write.sent += taken;
    if (promise.audience !== undefined && taken > 0) promise.reportProgress(write.sent, length);
    if (write.sent < length) return;
    releaseWritten(write);
    writes.finish();
  }
}
