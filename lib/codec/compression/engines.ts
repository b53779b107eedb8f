// Compresses and decompresses raw blocks, and chooses between our kernels and the npm packages. A
// package gets the large blocks if it is at least as fast, as measured by `npm run bench -- codec
// --only kernels`. Both accept the same blocks. Without the addon, the packages handle all of LZ4
// and Snappy.
//
// A compressor appends to `out`. A decompressor returns a buffer that the caller owns, or throws a
// Fault. It allocates the length or limit that it is given, so the caller must have checked that.
import { addon } from '../../addon';
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import * as kernels from './kernels';
import * as packages from './packages';
import type { Range } from './ranges';

/** From this compressed size on, lz4-napi's copies cost no more than our kernel's second pass. */
const LARGE_LZ4_PAYLOAD = addon ? 16 * 1024 : 0;
/** From this plain size on, the snappy package's speed outweighs the cost of calling it. */
const LARGE_SNAPPY_INPUT = addon ? 16 * 1024 : 0;

// No package has FastLZ or LZ4's high compression. For the other operations here, our kernels are
// faster at every size.
export const { compressFastLz, decompressFastLz } = kernels;
const engine: Pick<typeof kernels, 'compressLz4' | 'decompressLz4' | 'decompressSnappy'> = addon
  ? kernels
  : packages;
export const { compressLz4, decompressLz4, decompressSnappy } = engine;

/** Constructors call this, so that a missing package is reported before the first large block. */
export const prepareToDecompressLz4: () => void = packages.loadLz4;
export const prepareToCompressSnappy: () => void = packages.loadSnappy;

/**
 * For a block that does not state its plain length. Returns `undefined` if it holds more than
 * `limit` bytes. Matches may reach into `history`.
 */
export function decompressLz4UpTo(
  payload: Range,
  limit: number,
  alloc: ByteBufAllocator,
  history?: Uint8Array,
): ByteBuf | undefined {
  return payload.length < LARGE_LZ4_PAYLOAD
    ? kernels.decompressLz4UpTo(payload, limit, alloc, history)
    : packages.decompressLz4UpTo(payload, limit, alloc, history);
}

export function compressSnappy(plain: Range, out: ByteBuf): void {
  if (plain.length < LARGE_SNAPPY_INPUT) kernels.compressSnappy(plain, out);
  else packages.compressSnappy(plain, out);
}
