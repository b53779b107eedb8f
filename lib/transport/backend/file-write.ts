// A file's bytes among a stream's writes. They leave by a call of their own, once those ahead have.
import type { ChannelPromise, FileRegion } from '../../channel';
import { OpenRegion, type Output, type QueuedWrite } from '../../channel/internal';

/**
 * A queued file takes a descriptor and no memory, so it counts for its length only within these
 * bounds. The lower one limits the descriptors. The upper one is the default high water mark.
 */
const MIN_WEIGHT = 4 * 1024;
const MAX_WEIGHT = 64 * 1024;

/** More writes than one gathered send takes, as a bound on the search for a file among them. */
const MAX_RUN = 4096;

export class FileWrite implements QueuedWrite {
  message: OpenRegion;
  /** What it counts for towards the water marks. */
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

  /** Notes that `bytes` more have been sent. Returns whether that was all. */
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
