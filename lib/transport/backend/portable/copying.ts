// Node keeps a write's memory until it has left, which can be after its channel has closed and its
// buffer has gone to somebody else. So Node is given only copies.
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

/** The most that one write gives Node, and so the most that a stalled connection holds on to. */
const STAGE_SIZE = 256 * 1024;
/** With less room than this left, the stage is replaced. */
const MIN_ROOM = 64 * 1024;

/**
 * Where the writes of this thread's streams are put together. Most leave inside the call, and the
 * next one then uses the same bytes.
 */
class Stage {
  private bytes = Buffer.alloc(0);
  private start = 0;

  /** The first unsent bytes of `count` writes. They are valid until the next call, unless kept. */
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

  /** The same for the bytes of `file` behind its first `sent`. It waits for the disk, as sendfile does. */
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

  /** Leaves the last result to whoever has it. */
  keep(gathered: Buffer): void {
    this.start += gathered.length;
  }
}

export const stage = new Stage();
