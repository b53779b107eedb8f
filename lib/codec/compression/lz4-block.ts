// The LZ4Block stream of Netty and lz4-java. A block is "LZ4Block", a token, then the payload's
// length, the plain length and a checksum in 32 bits each, little-endian, and the payload.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { xxh32 } from '../checksums';
import { LZ4_MAX_EXPANSION, lz4Bound } from './bounds';
import { checkBlockSize } from './decompressor';
import { decompressLz4 } from './engines';
import { Fault } from './errors';
import {
  builtInChecksum,
  type Checksum,
  type ChecksumFunction,
  copyOf,
  customChecksum,
  rangeOf,
  verified,
} from './ranges';
import { LZ4_BLOCK, writeSignature } from './signatures';

/**
 * Appends the bytes compressed, or unchanged if compression saves nothing. Returns whether they
 * were compressed.
 */
export type Lz4Packer = (input: ByteBuf, index: number, length: number, out: ByteBuf) => boolean;

export const LZ4_BLOCK_HEADER = 21;
const TOKEN_AT = 8;
const LENGTH_AT = 9;
const PLAIN_LENGTH_AT = 13;
const CHECKSUM_AT = 17;
const STORED = 0x10;
const COMPRESSED = 0x20;
/** No block is larger than 2 ** (SIZE_CLASS_BASE + the token's low nibble). */
const SIZE_CLASS_BASE = 10;

/** lz4-java keeps only 28 bits of the hash, so compatible readers and writers must too. */
const MASKED_XXH32 = builtInChecksum(
  (bytes, offset, length) => xxh32(bytes, offset, length, 0x9747b28c) & 0x0fffffff,
);

export function lz4BlockChecksum(custom: ChecksumFunction | undefined): Checksum {
  return custom ? customChecksum(custom) : MASKED_XXH32;
}

export class Lz4BlockWriter {
  private readonly sizeClass: number;

  constructor(
    blockSize: number,
    private readonly pack: Lz4Packer,
    private readonly checksum: Checksum,
  ) {
    this.sizeClass = Math.max(0, 32 - Math.clz32(blockSize - 1) - SIZE_CLASS_BASE);
  }

  writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const start = out.writerIndex;
    this.writeStoredHeader(out, length, this.checksum(input, index, length));
    if (!this.pack(input, index, length, out)) return;
    out.setByte(start + TOKEN_AT, COMPRESSED | this.sizeClass);
    out.setIntLE(start + LENGTH_AT, out.writerIndex - start - LZ4_BLOCK_HEADER);
  }

  writeEnd(out: ByteBuf): void {
    this.writeStoredHeader(out, 0, 0);
  }

  private writeStoredHeader(out: ByteBuf, length: number, checksum: number): void {
    writeSignature(out, LZ4_BLOCK);
    out.writeByte(STORED | this.sizeClass);
    out.writeIntLE(length).writeIntLE(length);
    out.writeIntLE(checksum | 0);
  }
}

/** Implements `BlockDecompressor.step` for input that starts with the LZ4Block signature. */
export function readLz4Block(
  input: ByteBuf,
  maxBlockSize: number,
  checksum: Checksum | undefined,
  alloc: ByteBufAllocator,
): ByteBuf | undefined {
  if (!input.isReadable(LZ4_BLOCK_HEADER)) return undefined;
  const start = input.readerIndex;
  const token = input.getUnsignedByte(start + TOKEN_AT);
  const length = input.getUnsignedIntLE(start + LENGTH_AT);
  const plainLength = input.getUnsignedIntLE(start + PLAIN_LENGTH_AT);
  const stated = input.getUnsignedIntLE(start + CHECKSUM_AT);
  checkHeader(token, length, plainLength);
  checkBlockSize(plainLength, maxBlockSize);
  if (!input.isReadable(LZ4_BLOCK_HEADER + length)) return undefined;
  input.skipBytes(LZ4_BLOCK_HEADER + length);

  if (plainLength === 0) {
    if (stated !== 0) throw new Fault('corrupt', 'the end block has a checksum');
    return undefined;
  }
  const payloadAt = start + LZ4_BLOCK_HEADER;
  const block =
    (token & 0xf0) === STORED
      ? copyOf(input, payloadAt, length, alloc)
      : decompressLz4(rangeOf(input, payloadAt, length), plainLength, alloc);
  return verified(block, checksum, stated);
}

function checkHeader(token: number, length: number, plainLength: number): void {
  const method = token & 0xf0;
  if (method !== STORED && method !== COMPRESSED) {
    throw new Fault('corrupt', `the compression method ${method >> 4} is unknown`);
  }
  const limit = 1 << (SIZE_CLASS_BASE + (token & 0x0f));
  if (plainLength > limit) {
    throw new Fault('corrupt', `the block states ${plainLength} bytes, but its class is ${limit}`);
  }
  const isPossible =
    method === STORED || plainLength === 0
      ? length === plainLength
      : length <= lz4Bound(plainLength) && plainLength <= length * LZ4_MAX_EXPANSION;
  if (!isPossible) {
    throw new Fault('corrupt', `a payload of ${length} bytes cannot hold ${plainLength}`);
  }
}
