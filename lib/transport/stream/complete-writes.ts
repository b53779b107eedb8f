import type { Output } from '../../channel/internal';
import { releaseWritten, type StreamWrite } from '../backend/writes';

/**
 * Completes as many of the first `count` writes as `bytes` cover. Their listeners may queue more
 * writes meanwhile.
 */
export function completeWrites(writes: Output, count: number, bytes: number): void {
  let left = bytes;
  let done = 0;
  // Writes without listeners run no user code, so consecutive ones are dequeued together.
  if (writes.isWritable) {
    let last: StreamWrite | undefined;
    for (let write = writes.first as StreamWrite; done < count; write = write.next!, done++) {
      if (write.sent > 0 || write.length > left || write.promise.audience !== undefined) break;
      left -= write.length;
      releaseWritten(write);
      write.promise.trySuccess();
      last = write;
    }
    if (last !== undefined) writes.dropThrough(last, done, bytes - left, writes);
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
