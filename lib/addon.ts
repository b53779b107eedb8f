import { join } from 'node:path';
import loadBinary from 'node-gyp-build';

/**
 * One native pool. A block is two words of an `Int32Array`: its chunk's id, and its offset there.
 * A call handles 512 blocks at most.
 */
export interface NativeArena {
  /** The slot size of each size class, ascending. */
  readonly slotSizes: readonly number[];
  /** Describes up to `wanted` new slots in `out` and returns how many: 0 when out of memory. */
  allocateSlots(sizeClass: number, out: Int32Array, wanted: number): number;
  /** Describes whole pages for `size` bytes in `out`, or returns false when out of memory. */
  allocatePages(size: number, out: Int32Array): boolean;
  free(blocks: Int32Array, count: number): void;
  /** To be called once for each chunk. */
  chunkMemory(id: number): ArrayBuffer;
  /** The chunks given up since the last call, whose ids may now be used again. */
  takeDroppedChunks(): number[] | undefined;
  /** Returns the pages that have been free since the last sweep. True if more may follow. */
  sweep(): boolean;
  trim(): void;
  reservedBytes(): number;
  chunkCount(): number;
}

interface Addon {
  createArena(
    pageSize: number,
    maxOrder: number,
    alignment: number,
    maxMemory: number,
  ): NativeArena;
}

/** Checksums and block codecs. Each range is an array, an offset and a length. */
interface NativeCodecs {
  crc32c(bytes: Uint8Array, offset: number, length: number): number;
  adler32(bytes: Uint8Array, offset: number, length: number): number;
  xxh32(bytes: Uint8Array, offset: number, length: number, seed: number): number;
  /** Adds to the hash in `state`, which starts as 40 zeros. Returns the hash so far. */
  continueXxh32(bytes: Uint8Array, offset: number, length: number, state: Uint8Array): number;
}

export const addon = loadBinary(join(__dirname, '..')) as Addon & NativeCodecs;
