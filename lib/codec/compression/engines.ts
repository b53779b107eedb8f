// Raw blocks, with no framing. A compressor appends to `out`. A decompressor returns a buffer that
// the caller owns, or throws a Fault.
import { createRequire } from 'node:module';
import { addon } from '../../addon';
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { toError } from '../../common/errors';
import { Fault, MissingDependencyError } from './errors';
import { type Range, roomIn, viewOf } from './ranges';

/** Someone who only uses sockets should not pay for loading these, or need them installed. */
function onFirstUse<Exports>(name: string): () => Exports {
  let loaded: Exports | undefined;
  return () => {
    try {
      return (loaded ??= createRequire(__filename)(name) as Exports);
    } catch (cause) {
      const message =
        `This compression format needs the package "${name}", which could not be loaded. ` +
        'Install it, with the optional dependency that holds its binary for this machine';
      throw new MissingDependencyError(message, { cause });
    }
  };
}

export const loadLz4 = onFirstUse<typeof import('lz4-napi')>('lz4-napi');
export const loadSnappy = onFirstUse<typeof import('snappy')>('snappy');

function damaged(cause: unknown): Fault {
  return new Fault('corrupt', `the block is damaged (${toError(cause).message})`, { cause });
}

/** For a shorter result, freeing it early costs more than it saves. */
const WORTH_FREEING = 4096;

/**
 * Appends a package's result to `out`, and frees it. Left to the collector, such results pile up
 * by the hundred megabytes, and each new one has to fault in fresh pages.
 */
function moveInto(out: ByteBuf, result: Buffer): ByteBuf {
  out.writeBytes(result);
  if (result.length >= WORTH_FREEING) addon.freeArray(result);
  return out;
}

// FastLZ and LZF.

/** As `FastLzBound` in native/codec/fastlz.h. */
export function fastLzBound(length: number): number {
  return length + (length >>> 5) + 40;
}

export function compressFastLz(plain: Range, out: ByteBuf, level: 1 | 2): void {
  const { bytes, offset, length } = plain;
  const to = roomIn(out, fastLzBound(length));
  out.writerIndex += addon.compressFastLz(
    bytes,
    offset,
    length,
    to.bytes,
    to.offset,
    to.length,
    level,
  );
}

/** From 1, in the order of `BlockStatus` in native/codec/fastlz.h. */
const FASTLZ_FAULTS = [
  'the first byte of the block is invalid',
  'the block ends inside an instruction',
  'a match reaches back before the start of the block',
  'the block holds more bytes than its header states',
  'the block holds fewer bytes than its header states',
];

export function decompressFastLz(
  { bytes, offset, length }: Range,
  plainLength: number,
  maxLevel: 1 | 2,
  alloc: ByteBufAllocator,
): ByteBuf {
  if (plainLength === 0) throw new Fault('corrupt', 'a compressed chunk states a length of 0');
  const block = alloc.buffer(plainLength);
  const to = roomIn(block, plainLength);
  const fault = addon.decompressFastLz(
    bytes,
    offset,
    length,
    to.bytes,
    to.offset,
    to.length,
    maxLevel,
  );
  if (fault === 0) return block.setIndex(0, plainLength);
  block.release();
  throw new Fault('corrupt', FASTLZ_FAULTS[fault - 1]);
}

// LZ4.

/** No byte of a block stands for more plain bytes than this. */
export const LZ4_MAX_EXPANSION = 255;
/** lz4-napi wants the plain length before each block. */
const LZ4_PREFIX = 4;
const LZ4_STAGING_SIZE = 66 * 1024;
let lz4Staging: Buffer | undefined;

/** As `Lz4Bound` in native/codec/lz4.h. */
export function lz4Bound(length: number): number {
  return length + Math.floor(length / 255) + 16;
}

/** Ours, since lz4-napi has no high compression and cannot write into our memory. */
export function compressLz4({ bytes, offset, length }: Range, out: ByteBuf, isHigh: boolean): void {
  const to = roomIn(out, lz4Bound(length));
  const engine = isHigh ? 'compressLz4High' : 'compressLz4';
  out.writerIndex += addon[engine](bytes, offset, length, to.bytes, to.offset, to.length);
}

/**
 * Allocates `limit` bytes, so the caller must have checked it. Returns `undefined` if the block
 * holds more than that. Matches may reach into `history`.
 */
export function decompressLz4(
  payload: Range,
  limit: number,
  history: Uint8Array | undefined,
  alloc: ByteBufAllocator,
): ByteBuf | undefined {
  const length = LZ4_PREFIX + payload.length;
  const staged =
    length > LZ4_STAGING_SIZE
      ? Buffer.allocUnsafe(length)
      : (lz4Staging ??= Buffer.allocUnsafe(LZ4_STAGING_SIZE));
  staged.writeUInt32LE(limit);
  staged.set(viewOf(payload), LZ4_PREFIX);
  let plain: Buffer;
  try {
    plain = loadLz4().uncompressSync(viewOf({ bytes: staged, offset: 0, length }), history);
  } catch (error) {
    // Only the wording tells this failure from the others.
    if (toError(error).message.includes('output is too small')) return undefined;
    throw damaged(error);
  }
  return moveInto(alloc.buffer(plain.length), plain);
}

// Snappy.

/** Otherwise a result is freed only when the event loop turns, which is also slower. */
const COLLECTABLE = { copyOutputData: true };

export function snappyBound(length: number): number {
  return length + Math.floor(length / 6) + 32;
}

export function compressSnappy(plain: Range, out: ByteBuf): void {
  moveInto(out, loadSnappy().compressSync(viewOf(plain), COLLECTABLE));
}

/** The plain length that a block starts with. */
export function snappyPlainLength({ bytes, offset, length }: Range): number {
  let value = 0;
  for (let i = 0; i < Math.min(length, 5); i++) {
    value += (bytes[offset + i] & 0x7f) * 2 ** (7 * i);
    if (bytes[offset + i] < 0x80) return value;
  }
  throw new Fault('corrupt', 'the block does not start with a valid length');
}

/** Allocates what the block states, so the caller must have checked {@link snappyPlainLength}. */
export function decompressSnappy(payload: Range, alloc: ByteBufAllocator): ByteBuf {
  let plain: Buffer;
  try {
    plain = loadSnappy().uncompressSync(viewOf(payload), COLLECTABLE) as Buffer;
  } catch (error) {
    throw damaged(error);
  }
  return moveInto(alloc.buffer(plain.length), plain);
}
