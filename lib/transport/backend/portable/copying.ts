// Node uses a write's memory until it is sent, which can be after the channel has closed and the
// buffer has been reused. So Node is given only copies.
import { readSync } from 'node:fs';
import type { Storage } from '../../../buffer/internal';
import type { OpenRegion } from '../../../channel/internal';
import type { StreamWrite } from '../writes';

/** Up to this many bytes, a loop costs less than the view that `set` needs. */
const SHORT = 32;

/** Throws if the bytes are gone, because the buffer was released or shrunk, or its memory detached. */
export function copyOut(
  storage: Storage,
  position: number,
  length: number,
  target: Uint8Array,
  at: number,
): void {
  if (position + length > storage.limit) {
    storage.check(position, length);
    return storage.visit(position, length, false, (memory, offset, size, done) => {
      memory.checkAttached(offset + size);
      memory.copyTo(offset, target, at + done, size);
    });
  }
  if (length === 0) return;
  const { memory } = storage;
  const offset = storage.offset + position;
  memory.checkAttached(offset + length);
  if (length > SHORT) return memory.copyTo(offset, target, at, length);
  for (let i = 0; i < length; i++) target[at + i] = memory.bytes[offset + i];
}

/** The largest write that Node is given, and so the most memory that a stalled connection holds. */
const STAGE_SIZE = 256 * 1024;
/** With less room than this left, the stage is replaced. */
const MIN_ROOM = 64 * 1024;

/**
 * The buffer in which this thread's stream writes are assembled. Most writes are sent
 * synchronously, so the next write reuses the same bytes.
 */
class Stage {
  private bytes = Buffer.alloc(0);
  private start = 0;

  /**
   * Copies the first unsent bytes of `count` writes. The result is valid until the next call,
   * unless it is passed to `keep`.
   */
  gather(first: StreamWrite, count: number): Buffer {
    this.makeRoom();
    const { bytes, start } = this;
    let at = start;
    for (
      let write = first, left = count;
      left > 0 && at < STAGE_SIZE;
      write = write.next!, left--
    ) {
      const { prefix, prefixSize } = write;
      let { sent } = write;
      while (sent < prefixSize && at < STAGE_SIZE) bytes[at++] = prefix >>> (8 * sent++);
      if (sent < prefixSize) break;
      const length = Math.min(write.length - sent, STAGE_SIZE - at);
      copyOut(write.message.storage, write.position + sent - prefixSize, length, bytes, at);
      at += length;
    }
    return bytes.subarray(start, at);
  }

  /** Like `gather`, for `file` from the offset `sent`. It blocks on the disk, as sendfile does. */
  read(file: OpenRegion, sent: number): Buffer {
    this.makeRoom();
    const { bytes, start } = this;
    const wanted = Math.min(file.length - sent, STAGE_SIZE - start);
    const length = readSync(file.fd, bytes, start, wanted, file.start + sent);
    if (length === 0 && wanted > 0) throw file.endedAfter(sent);
    return bytes.subarray(start, start + length);
  }

  private makeRoom(): void {
    if (this.bytes.length - this.start >= MIN_ROOM) return;
    this.bytes = Buffer.allocUnsafeSlow(STAGE_SIZE);
    this.start = 0;
  }

  /** Protects the last result from being overwritten. */
  keep(gathered: Buffer): void {
    this.start += gathered.length;
  }
}

export const stage = new Stage();
