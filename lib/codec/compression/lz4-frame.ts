// The standard LZ4 frame: a signature, a descriptor, blocks that each start with their length, a
// length of 0, and perhaps a checksum of all the plain bytes. All is little-endian.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { RunningXxh32, xxh32 } from '../checksums';
import { LZ4_MAX_EXPANSION, lz4Bound } from './bounds';
import { checkBlockSize } from './decompressor';
import { decompressLz4UpTo } from './engines';
import { Fault } from './errors';
import type { Lz4Packer } from './lz4-block';
import { builtInChecksum, compareChecksums, copyOf, rangeOf } from './ranges';
import { LZ4_FRAME, writeSignature } from './signatures';

/** The first byte of the descriptor. */
const enum Flag {
  DictionaryId = 0x01,
  Reserved = 0x02,
  ContentChecksum = 0x04,
  ContentSize = 0x08,
  BlockChecksums = 0x10,
  IndependentBlocks = 0x20,
  Version1 = 0x40,
  VersionMask = 0xc0,
}

/** The second byte of the descriptor, and the block size that it stands for. */
const BLOCK_LIMITS = new Map([
  [0x40, 64 * 1024],
  [0x50, 256 * 1024],
  [0x60, 1024 * 1024],
  [0x70, 4 * 1024 * 1024],
]);
export const MAX_FRAME_BLOCK = 4 * 1024 * 1024;
const IS_STORED = 1 << 31;
const WORD = 4;
const WINDOW = 64 * 1024;

const checksumOf = builtInChecksum(xxh32);

function descriptorCheck(buffer: ByteBuf, index: number, length: number): number {
  return (checksumOf(buffer, index, length) >>> 8) & 0xff;
}

function addReadable(hash: RunningXxh32 | undefined, plain: ByteBuf): void {
  if (hash === undefined) return;
  const { bytes, offset, length } = rangeOf(plain, plain.readerIndex, plain.readableBytes);
  hash.update(bytes, offset, length);
}

/** Writes independent blocks, since lz4-java reads no others. */
export class Lz4FrameWriter {
  private readonly content: RunningXxh32 | undefined;

  constructor(
    private readonly blockSize: number,
    private readonly pack: Lz4Packer,
    private readonly hasBlockChecksums: boolean,
    hasContentChecksum: boolean,
  ) {
    if (hasContentChecksum) this.content = new RunningXxh32();
  }

  writeHeader(out: ByteBuf): void {
    const [code] = [...BLOCK_LIMITS].find(([, limit]) => limit >= this.blockSize)!;
    let flags = Flag.Version1 | Flag.IndependentBlocks;
    if (this.hasBlockChecksums) flags |= Flag.BlockChecksums;
    if (this.content) flags |= Flag.ContentChecksum;
    writeSignature(out, LZ4_FRAME);
    out.writeByte(flags).writeByte(code);
    out.writeByte(descriptorCheck(out, out.writerIndex - 2, 2));
  }

  writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const payloadAt = out.writeIntLE(length | IS_STORED).writerIndex;
    const hasShrunk = this.pack(input, index, length, out);
    const size = out.writerIndex - payloadAt;
    if (hasShrunk) out.setIntLE(payloadAt - WORD, size);
    if (this.hasBlockChecksums) out.writeIntLE(checksumOf(out, payloadAt, size) | 0);
  }

  /** Adds the readable bytes to the content's checksum. */
  commit(input: ByteBuf): void {
    addReadable(this.content, input);
  }

  writeEnd(out: ByteBuf): void {
    out.writeIntLE(0);
    if (this.content) out.writeIntLE(this.content.value | 0);
  }
}

/** The last 64 KiB of a frame's plain bytes, into which a linked block may reach. */
class History {
  // Twice the window, so that short blocks do not each move all of it.
  private readonly bytes = new Uint8Array(2 * WINDOW);
  private end = 0;

  get window(): Uint8Array {
    return this.bytes.subarray(Math.max(0, this.end - WINDOW), this.end);
  }

  add(block: ByteBuf): void {
    const length = Math.min(block.readableBytes, WINDOW);
    if (this.end + length > this.bytes.length) {
      this.bytes.copyWithin(0, this.end - WINDOW, this.end);
      this.end = WINDOW;
    }
    block.getBytes(block.writerIndex - length, this.bytes, this.end, length);
    this.end += length;
  }
}

/** Reads the blocks of one frame. */
export class Lz4FrameReader {
  hasEnded = false;
  private produced = 0;
  private readonly content: RunningXxh32 | undefined;
  private history: History | undefined;

  private constructor(
    private readonly flags: number,
    private readonly frameLimit: number,
    /** 0 if the frame does not state its size. */
    private readonly contentSize: bigint,
    private readonly maxBlockSize: number,
    private readonly validates: boolean,
  ) {
    if (validates && flags & Flag.ContentChecksum) this.content = new RunningXxh32();
  }

  /** Consumes the header that `input` starts with, or returns `undefined` until it is whole. */
  static open(
    input: ByteBuf,
    maxBlockSize: number,
    validates: boolean,
  ): Lz4FrameReader | undefined {
    if (!input.isReadable(WORD + 2)) return undefined;
    const start = input.readerIndex + WORD;
    const flags = input.getUnsignedByte(start);
    if (((flags & (Flag.VersionMask | Flag.Reserved)) ^ Flag.Version1) !== 0) {
      throw new Fault('unsupported', 'the frame has an unknown version or a reserved flag');
    }
    const limit = BLOCK_LIMITS.get(input.getUnsignedByte(start + 1));
    if (limit === undefined) throw new Fault('corrupt', "the frame's block size is invalid");
    const length = 2 + (flags & Flag.ContentSize ? 8 : 0) + (flags & Flag.DictionaryId ? 4 : 0);
    if (!input.isReadable(WORD + length + 1)) return undefined;
    const stated = input.getUnsignedByte(start + length);
    if (validates) compareChecksums('the header', stated, descriptorCheck(input, start, length));
    if (flags & Flag.DictionaryId) throw new Fault('unsupported', 'the frame needs a dictionary');
    const size = flags & Flag.ContentSize ? BigInt.asUintN(64, input.getLongLE(start + 2)) : 0n;
    input.skipBytes(WORD + length + 1);
    return new Lz4FrameReader(flags, limit, size, maxBlockSize, validates);
  }

  /** Implements `BlockDecompressor.step` inside a frame. */
  step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    if (!input.isReadable(WORD)) return undefined;
    const word = input.getIntLE(input.readerIndex);
    if (word === 0) return void this.readEnd(input);
    const length = word & ~IS_STORED;
    if (length > this.frameLimit) throw this.beyondFrameLimit();
    if (word & IS_STORED) checkBlockSize(length, this.maxBlockSize);
    if (length > lz4Bound(this.maxBlockSize)) throw this.beyondMaxBlockSize();
    const trailer = this.flags & Flag.BlockChecksums ? WORD : 0;
    if (!input.isReadable(WORD + length + trailer)) return undefined;
    const payloadAt = input.readerIndex + WORD;
    input.skipBytes(WORD + length + trailer);
    if (trailer > 0 && this.validates) {
      const stated = input.getUnsignedIntLE(payloadAt + length);
      compareChecksums('the block', stated, checksumOf(input, payloadAt, length));
    }
    return this.account(
      word & IS_STORED
        ? copyOf(input, payloadAt, length, alloc)
        : this.expand(input, payloadAt, length, alloc),
    );
  }

  /**
   * Decompresses a block. Blocks do not state their plain length, so this allows for the maximum.
   */
  private expand(input: ByteBuf, index: number, length: number, alloc: ByteBufAllocator): ByteBuf {
    const { frameLimit, maxBlockSize } = this;
    const limit = Math.min(frameLimit, maxBlockSize, length * LZ4_MAX_EXPANSION);
    const payload = rangeOf(input, index, length);
    const block = decompressLz4UpTo(payload, limit, alloc, this.history?.window);
    if (block !== undefined) return block;
    throw frameLimit <= maxBlockSize ? this.beyondFrameLimit() : this.beyondMaxBlockSize();
  }

  private account(block: ByteBuf): ByteBuf {
    this.produced += block.readableBytes;
    if (this.contentSize > 0 && this.produced > this.contentSize) {
      block.release();
      throw this.wrongContentSize('more');
    }
    addReadable(this.content, block);
    if (!(this.flags & Flag.IndependentBlocks)) (this.history ??= new History()).add(block);
    return block;
  }

  private readEnd(input: ByteBuf): void {
    const length = this.flags & Flag.ContentChecksum ? 2 * WORD : WORD;
    if (!input.isReadable(length)) return;
    if (this.produced < this.contentSize) throw this.wrongContentSize('fewer');
    if (this.content) {
      const stated = input.getUnsignedIntLE(input.readerIndex + WORD);
      compareChecksums('the frame', stated, this.content.value);
    }
    input.skipBytes(length);
    this.hasEnded = true;
  }

  private beyondFrameLimit(): Fault {
    return new Fault('corrupt', `the block exceeds the frame's limit of ${this.frameLimit} bytes`);
  }

  private beyondMaxBlockSize(): Fault {
    const detail = `the block has more bytes than maxBlockSize, ${this.maxBlockSize}`;
    return new Fault('too-large', detail);
  }

  private wrongContentSize(comparison: string): Fault {
    const detail = `the frame holds ${comparison} bytes than the ${this.contentSize} it states`;
    return new Fault('corrupt', detail);
  }
}
