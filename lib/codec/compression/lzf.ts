// A chunk is "ZV", a type, the payload's length, the plain length if it is compressed, and the
// payload. Lengths are 16 bits, big-endian.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { checkOptions, className, integer } from '../../common';
import { fastLzBound } from './bounds';
import { BlockCompressor, factoryOf } from './compressor';
import { BlockDecompressor, checkBlockSize } from './decompressor';
import { compressFastLz, decompressFastLz } from './engines';
import { Fault } from './errors';
import { copyOf, rangeOf } from './ranges';
import { LZF, recognise, writeSignature } from './signatures';

/** The options of {@link LzfCompressor}, and of the encoder and stream of its format. */
export interface LzfCompressorOptions {
  /** A write shorter than this is stored as it is. 16 by default, which is also the least. */
  readonly compressThreshold?: number;
}

/** The options of {@link LzfDecompressor}, and of the decoder and stream of its format. */
export interface LzfDecompressorOptions {
  /** The most plain bytes that a chunk may hold. By default 65,535, the format's own limit. */
  readonly maxBlockSize?: number;
}

const MAX_CHUNK = 65535;
const MIN_TO_COMPRESS = 16;
const STORED = 0;
const COMPRESSED = 1;
const STORED_HEADER = 5;
const COMPRESSED_HEADER = 7;
const SIGNATURES = [LZF];

/** Writes LZF chunks, as Netty's `LzfEncoder` and ning's `LZFOutputStream` do. */
export class LzfCompressor extends BlockCompressor {
  private readonly threshold: number;

  /** Throws if an option is unknown or invalid. */
  constructor(options: LzfCompressorOptions = {}) {
    super(MAX_CHUNK);
    checkOptions(className(new.target), options, {
      compressThreshold: integer(MIN_TO_COMPRESS, 2 ** 31 - 1),
    });
    this.threshold = options.compressThreshold ?? MIN_TO_COMPRESS;
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: LzfCompressorOptions = {}): () => LzfCompressor {
    return factoryOf(LzfCompressor, options);
  }

  /** @internal */
  protected blockBound(length: number): number {
    return COMPRESSED_HEADER + fastLzBound(length);
  }

  /** @internal */
  protected writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const start = out.writerIndex;
    writeSignature(out, LZF);
    if (length >= MIN_TO_COMPRESS && input.readableBytes >= this.threshold) {
      out.writeByte(COMPRESSED).writeShort(0).writeShort(length);
      compressFastLz(rangeOf(input, index, length), out, 1);
      const size = out.writerIndex - start;
      if (size < STORED_HEADER + length) {
        out.setShort(start + 3, size - COMPRESSED_HEADER);
        return;
      }
      out.writerIndex = start + 2;
    }
    out.writeByte(STORED).writeShort(length).writeBytes(input, index, length);
  }
}

/** Reads LZF chunks. The format has no checksum, so damage can go unnoticed. */
export class LzfDecompressor extends BlockDecompressor {
  private readonly maxBlockSize: number;

  /** Throws if an option is unknown or invalid. */
  constructor(options: LzfDecompressorOptions = {}) {
    super('lzf');
    checkOptions(className(new.target), options, { maxBlockSize: integer(1, MAX_CHUNK) });
    this.maxBlockSize = options.maxBlockSize ?? MAX_CHUNK;
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: LzfDecompressorOptions = {}): () => LzfDecompressor {
    return factoryOf(LzfDecompressor, options);
  }

  /** @internal */
  protected step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    if (!recognise(input, SIGNATURES) || !input.isReadable(3)) return undefined;
    const start = input.readerIndex;
    const type = input.getUnsignedByte(start + 2);
    if (type > COMPRESSED) throw new Fault('corrupt', `the chunk type ${type} is unknown`);
    const header = type === STORED ? STORED_HEADER : COMPRESSED_HEADER;
    if (!input.isReadable(header)) return undefined;
    const length = input.getUnsignedShort(start + 3);
    const plainLength = input.getUnsignedShort(start + header - 2);
    checkBlockSize(plainLength, this.maxBlockSize);
    if (!input.isReadable(header + length)) return undefined;
    input.skipBytes(header + length);
    if (type === STORED) return copyOf(input, start + header, length, alloc);
    return decompressFastLz(rangeOf(input, start + header, length), plainLength, 1, alloc);
  }
}
