// Gives engines and checksums direct access to a ByteBuf's bytes.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { InvalidArgumentError } from '../../common';
import { Fault } from './errors';

/** Contiguous bytes. Use them before any user code runs, because that code could release them. */
export interface Range {
  readonly bytes: Uint8Array;
  readonly offset: number;
  readonly length: number;
}

/** The buffer's own memory, except that the bytes of a composite are copied. */
export function rangeOf(buffer: ByteBuf, index: number, length: number): Range {
  const { storage } = buffer;
  if (storage.isScattered) return { bytes: buffer.toBuffer(index, length), offset: 0, length };
  const offset = storage.offset + buffer.checkRange(index, length);
  storage.memory.checkAttached(offset + length);
  return { bytes: storage.memory.bytes, offset, length };
}

/** Makes room after the writer index of a buffer that came from `alloc.buffer`. */
export function roomIn(buffer: ByteBuf, length: number): Range {
  return rangeOf(buffer.ensureWritable(length), buffer.writerIndex, length);
}

export function viewOf({ bytes, offset, length }: Range): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset + offset, length);
}

/**
 * Copies an uncompressed block into a buffer that the caller owns. A slice would change when the
 * input is compacted, and would keep the whole input alive.
 */
export function copyOf(
  input: ByteBuf,
  index: number,
  length: number,
  alloc: ByteBufAllocator,
): ByteBuf {
  return alloc.buffer(length).writeBytes(input, index, length);
}

/** Replaces a format's own checksum. `bytes` is valid only during the call. Returns 32 bits. */
export type ChecksumFunction = (bytes: Uint8Array) => number;

/** Returns an unsigned 32-bit integer. */
export type Checksum = (buffer: ByteBuf, index: number, length: number) => number;

export function builtInChecksum(
  sum: (bytes: Uint8Array, offset: number, length: number) => number,
): Checksum {
  return (buffer, index, length) => {
    const { bytes, offset } = rangeOf(buffer, index, length);
    return sum(bytes, offset, length);
  };
}

export function customChecksum(sum: ChecksumFunction): Checksum {
  return (buffer, index, length) => {
    const value = sum(buffer.asBuffer(index, length));
    if (Number.isInteger(value)) return value >>> 0;
    throw new InvalidArgumentError('The result of the checksum function', 'an integer', value);
  };
}

export function compareChecksums(subject: string, stated: number, actual: number): void {
  if (stated === actual) return;
  const [given, found] = [stated, actual].map((sum) => `0x${sum.toString(16).padStart(8, '0')}`);
  throw new Fault('checksum', `${subject} has the checksum ${found}, but states ${given}`);
}

/**
 * Returns `block` if it matches `stated` or there is no checksum. Otherwise releases it and throws.
 */
export function verified(block: ByteBuf, checksum: Checksum | undefined, stated: number): ByteBuf {
  if (checksum === undefined) return block;
  try {
    compareChecksums('the block', stated, checksum(block, 0, block.readableBytes));
    return block;
  } catch (error) {
    block.release();
    throw error;
  }
}
