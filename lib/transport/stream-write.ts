import type { ByteBuf } from '../buffer';
import type { ChannelPromise } from '../channel';
import type { BufferWrite } from './buffer-write';
import { parts } from './parts';

/** A socket's buffer takes a few megabytes at most, so describing more would be wasted. */
const MAX_GATHERED = 4 * 1024 * 1024;

export class StreamWrite implements BufferWrite {
  readonly message: ByteBuf;
  readonly position: number;
  readonly length: number;
  readonly promise: ChannelPromise;
  next: StreamWrite | undefined = undefined;
  /** How many of its bytes the kernel has taken. */
  sent = 0;

  constructor(content: ByteBuf, promise: ChannelPromise) {
    this.message = content;
    this.length = content.writer - content.reader;
    this.position = content.checkReadable(this.length);
    this.promise = promise;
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
      const unsent = write.length - write.sent;
      const wanted = Math.min(unsent, MAX_GATHERED - total);
      const added = parts.addRange(write.message.storage, write.position + write.sent, wanted);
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
