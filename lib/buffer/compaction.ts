// A buffer that has to wait is counted by its bytes, so it must not keep much more memory than that.
import { releaseIfLive } from '../common';
import type { ByteBufAllocator } from './allocator';
import type { ByteBuf } from './byte-buf';

/** A buffer may keep this many times its bytes, and this many bytes more. */
const MAX_RATIO = 4;
const ALLOWANCE = 256;

/** Whether `buffer` keeps far more memory alive than it has bytes, as a small slice of a read does. */
export function isWasteful(buffer: ByteBuf): boolean {
  return buffer.storage.footprint > MAX_RATIO * buffer.readableBytes + ALLOWANCE;
}

/** Returns a copy of the readable bytes, and releases `buffer`. A throw leaves `buffer` as it was. */
export function compacted(buffer: ByteBuf, alloc: ByteBufAllocator): ByteBuf {
  const length = buffer.readableBytes;
  buffer.checkReadable(length);
  const copy = alloc.ioBuffer(length, 'a write');
  try {
    copy.writeBytes(buffer, buffer.readerIndex, length);
  } catch (error) {
    copy.release();
    throw error;
  }
  releaseIfLive(buffer);
  return copy;
}
