// A file in a stream's write queue. It is sent by its own system call, after the earlier writes.
import type { ChannelPromise, FileRegion } from '../../channel';
import { OpenRegion, type Output, type QueuedWrite } from '../../channel/internal';

/**
 * A queued file uses a descriptor but no memory, so its length is clamped to these bounds for the
 * water marks. The lower bound limits open descriptors. The upper is the default high water mark.
 */
const MIN_WEIGHT = 4 * 1024;
const MAX_WEIGHT = 64 * 1024;

/** Bounds the search for a file in the queue. One gathered write takes fewer writes than this. */
const MAX_RUN = 4096;

export class FileWrite implements QueuedWrite {
  message: OpenRegion;
  /** The file's weight towards the water marks. */
  readonly length: number;
  next: QueuedWrite | undefined = undefined;
  sent = 0;

  /** Opens the file, or throws. */
  constructor(
    region: FileRegion,
    readonly promise: ChannelPromise,
    maxPendingBytes: number,
  ) {
    this.message = new OpenRegion(region);
    const weight = Math.max(MIN_WEIGHT, this.message.length);
    this.length = Math.min(weight, MAX_WEIGHT, Math.floor(maxPendingBytes / 2));
  }

  /** Records that `bytes` more have been sent. Returns whether the file is complete. */
  advance(bytes: number): boolean {
    const { length } = this.message;
    this.sent += bytes;
    if (bytes > 0) this.promise.reportProgress(this.sent, length);
    return this.sent === length;
  }
}

/** How many of the flushed writes can be gathered: those ahead of the first file. */
export function writesBeforeFile({ first, flushed }: Output): number {
  const max = Math.min(flushed, MAX_RUN);
  let count = 0;
  for (let write = first!; count < max && !(write instanceof FileWrite); write = write.next!)
    count++;
  return count;
}
