import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import {
  boolean,
  callback,
  checkOptions,
  className,
  integer,
  oneOf,
  type Rule,
  rule,
  type Rules,
} from '../../common';
import { lz4Bound } from './bounds';
import { BlockCompressor, factoryOf } from './compressor';
import { BlockDecompressor } from './decompressor';
import { compressLz4, prepareToDecompressLz4 } from './engines';
import {
  LZ4_BLOCK_HEADER,
  lz4BlockChecksum,
  Lz4BlockWriter,
  type Lz4Packer,
  readLz4Block,
} from './lz4-block';
import { Lz4FrameReader, Lz4FrameWriter, MAX_FRAME_BLOCK } from './lz4-frame';
import { type Checksum, type ChecksumFunction, rangeOf } from './ranges';
import { LZ4_BLOCK, LZ4_FRAME, LZ4_SKIPPABLE, recognise } from './signatures';

/** The options of {@link Lz4Compressor}, and of the encoder and stream of its format. */
export interface Lz4CompressorOptions {
  /** `'block'`, the default, is Netty's LZ4Block stream. `'frame'` is that of the `lz4` tool. */
  readonly format?: 'block' | 'frame';
  /** The most plain bytes in a block: from 64 to 32 MiB, or to 4 MiB in a frame. 64 KiB by default. */
  readonly blockSize?: number;
  /** Spends some ten times as long for a smaller result, which is no slower to decompress. */
  readonly highCompression?: boolean;
  /** The largest buffer that one call may allocate for its result. By default there is no limit. */
  readonly maxEncodeSize?: number;
  /** For `'block'`: replaces XXH32. The reader must be given the same function. */
  readonly checksum?: ChecksumFunction;
  /** For `'frame'`: whether each block has a checksum. False by default. */
  readonly blockChecksums?: boolean;
  /** For `'frame'`: whether a checksum of all the plain bytes ends the frame. True by default. */
  readonly contentChecksum?: boolean;
}

/** The options of {@link Lz4Decompressor}, and of the decoder and stream of its format. */
export interface Lz4DecompressorOptions {
  /** True by default. */
  readonly validateChecksums?: boolean;
  /** The function that the writer of an LZ4Block stream used in place of XXH32. */
  readonly checksum?: ChecksumFunction;
  /** The most plain bytes that a block may hold. By default 32 MiB, the format's own limit. */
  readonly maxBlockSize?: number;
}

const MIN_BLOCK = 64;
const DEFAULT_BLOCK = 64 * 1024;
const MAX_BLOCK = 32 * 1024 * 1024;
/** A shorter block may not hold a match. */
const MIN_TO_COMPRESS = 13;
const SKIPPABLE_HEADER = 8;
const SIGNATURES = [LZ4_BLOCK, LZ4_FRAME, ...LZ4_SKIPPABLE];

function onlyFor(format: string): Rule {
  return rule(`left out unless format is '${format}'`, () => false);
}

const BLOCK_RULES: Rules<Lz4CompressorOptions> = {
  format: oneOf('block', 'frame'),
  blockSize: integer(MIN_BLOCK, MAX_BLOCK),
  highCompression: boolean,
  maxEncodeSize: integer(1, MAX_CAPACITY),
  checksum: callback,
  blockChecksums: onlyFor('frame'),
  contentChecksum: onlyFor('frame'),
};

const FRAME_RULES: Rules<Lz4CompressorOptions> = {
  ...BLOCK_RULES,
  blockSize: integer(MIN_BLOCK, MAX_FRAME_BLOCK),
  checksum: onlyFor('block'),
  blockChecksums: boolean,
  contentChecksum: boolean,
};

function packerOf(isHigh: boolean): Lz4Packer {
  return (input, index, length, out) => {
    const start = out.writerIndex;
    if (length >= MIN_TO_COMPRESS) {
      compressLz4(rangeOf(input, index, length), out, isHigh);
      if (out.writerIndex - start < length) return true;
      out.writerIndex = start;
    }
    out.writeBytes(input, index, length);
    return false;
  };
}

const packFast = packerOf(false);
const packHigh = packerOf(true);

/** Writes Netty's LZ4Block stream, or a standard LZ4 frame. */
export class Lz4Compressor extends BlockCompressor {
  private readonly writer: Lz4BlockWriter | Lz4FrameWriter;

  /** Throws if an option is unknown or invalid. */
  constructor(options: Lz4CompressorOptions = {}) {
    const isFrame = options?.format === 'frame';
    checkOptions(className(new.target), options, isFrame ? FRAME_RULES : BLOCK_RULES);
    const { blockSize = DEFAULT_BLOCK, blockChecksums = false, contentChecksum = true } = options;
    super(blockSize);
    this.gatherSize = blockSize;
    this.maxEncodeSize = options.maxEncodeSize ?? MAX_CAPACITY;
    const pack = options.highCompression ? packHigh : packFast;
    this.writer = isFrame
      ? new Lz4FrameWriter(blockSize, pack, blockChecksums, contentChecksum)
      : new Lz4BlockWriter(blockSize, pack, lz4BlockChecksum(options.checksum));
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: Lz4CompressorOptions = {}): () => Lz4Compressor {
    return factoryOf(Lz4Compressor, options);
  }

  /** @internal */
  protected blockBound(length: number): number {
    return LZ4_BLOCK_HEADER + lz4Bound(length);
  }

  /** @internal */
  protected override writeHeader(out: ByteBuf): void {
    if (this.writer instanceof Lz4FrameWriter) this.writer.writeHeader(out);
  }

  /** @internal */
  protected writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    this.writer.writeBlock(input, index, length, out);
  }

  /** @internal */
  protected override commit(input: ByteBuf): void {
    if (this.writer instanceof Lz4FrameWriter) this.writer.commit(input);
  }

  /** @internal */
  protected override writeTrailer(out: ByteBuf, hasStarted: boolean): void {
    if (!hasStarted) this.writeHeader(out);
    this.writer.writeEnd(out);
  }
}

/** Reads LZ4Block streams and standard LZ4 frames, and tells them apart by itself. */
export class Lz4Decompressor extends BlockDecompressor {
  private readonly validates: boolean;
  private readonly checksum: Checksum | undefined;
  private readonly maxBlockSize: number;
  private frame: Lz4FrameReader | undefined = undefined;

  /** Throws if an option is unknown or invalid. */
  constructor(options: Lz4DecompressorOptions = {}) {
    super('lz4');
    checkOptions(className(new.target), options, {
      validateChecksums: boolean,
      checksum: callback,
      maxBlockSize: integer(1, MAX_BLOCK),
    });
    this.validates = options.validateChecksums ?? true;
    if (this.validates) this.checksum = lz4BlockChecksum(options.checksum);
    this.maxBlockSize = options.maxBlockSize ?? MAX_BLOCK;
    prepareToDecompressLz4();
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: Lz4DecompressorOptions = {}): () => Lz4Decompressor {
    return factoryOf(Lz4Decompressor, options);
  }

  /** Netty's streams often lack their end block, so only a frame must be complete. @internal */
  protected override get mayEndHere(): boolean {
    return this.frame === undefined;
  }

  /** @internal */
  protected step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    if (this.frame !== undefined) {
      const block = this.frame.step(input, alloc);
      if (this.frame.hasEnded) this.frame = undefined;
      return block;
    }
    const found = recognise(input, SIGNATURES);
    if (found === LZ4_BLOCK) return readLz4Block(input, this.maxBlockSize, this.checksum, alloc);
    if (found === LZ4_FRAME) {
      this.frame = Lz4FrameReader.open(input, this.maxBlockSize, this.validates);
    } else if (found !== undefined && input.isReadable(SKIPPABLE_HEADER)) {
      this.skipping = input.skipBytes(4).readUnsignedIntLE();
    }
    return undefined;
  }
}
