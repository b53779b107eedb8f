// Netty's framing. A chunk is "FLZ", flags, a 32-bit checksum if flagged, the payload's length, the
// plain length if it is compressed, and the payload. Lengths are 16 bits. All is big-endian.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { boolean, callback, checkOptions, className, either, integer, oneOf } from '../../common';
import { adler32 } from '../checksums';
import { fastLzBound } from './bounds';
import { BlockCompressor, factoryOf } from './compressor';
import { BlockDecompressor, checkBlockSize } from './decompressor';
import { compressFastLz, decompressFastLz } from './engines';
import {
  builtInChecksum,
  type Checksum,
  type ChecksumFunction,
  copyOf,
  customChecksum,
  rangeOf,
  verified,
} from './ranges';
import { FASTLZ, recognise, writeSignature } from './signatures';

/** The options of {@link FastLzCompressor}, and of the encoder and stream of its format. */
export interface FastLzCompressorOptions {
  /** 2 looks further back than 1. The default, `'auto'` or Netty's 0, chooses 1, as Netty does. */
  readonly level?: 'auto' | 0 | 1 | 2;
  /** `true` adds an Adler-32 to each chunk, and a function its own sum. There is none by default. */
  readonly checksum?: boolean | ChecksumFunction;
}

/** The options of {@link FastLzDecompressor}, and of the decoder and stream of its format. */
export interface FastLzDecompressorOptions {
  /** Whether to check the chunks that have a checksum. True by default. */
  readonly validateChecksums?: boolean;
  /** The function that the writer used in place of Adler-32. */
  readonly checksum?: ChecksumFunction;
  /** The most plain bytes that a chunk may hold. By default 65,535, the format's own limit. */
  readonly maxBlockSize?: number;
}

const MAX_CHUNK = 65535;
const MIN_TO_COMPRESS = 32;
const IS_COMPRESSED = 0x01;
const HAS_CHECKSUM = 0x10;
const FLAGS_AT = 3;
const MAX_HEADER = 12;
const SIGNATURES = [FASTLZ];
const ADLER32 = builtInChecksum(adler32);

/** Writes the chunks of Netty's `FastLzFrameEncoder`. */
export class FastLzCompressor extends BlockCompressor {
  private readonly level: 1 | 2;
  private readonly checksum: Checksum | undefined;

  /** Throws if an option is unknown or invalid. */
  constructor(options: FastLzCompressorOptions = {}) {
    super(MAX_CHUNK);
    const { level, checksum } = checkOptions(className(new.target), options, {
      level: oneOf('auto', 0, 1, 2),
      checksum: either(boolean, callback),
    });
    this.level = level === 2 ? 2 : 1;
    if (checksum) this.checksum = checksum === true ? ADLER32 : customChecksum(checksum);
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: FastLzCompressorOptions = {}): () => FastLzCompressor {
    return factoryOf(FastLzCompressor, options);
  }

  /** @internal */
  protected blockBound(length: number): number {
    return MAX_HEADER + fastLzBound(length);
  }

  /** @internal */
  protected writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const start = out.writerIndex;
    const flags = this.checksum ? HAS_CHECKSUM : 0;
    writeSignature(out, FASTLZ);
    out.writeByte(flags);
    if (this.checksum) out.writeInt(this.checksum(input, index, length) | 0);
    const lengthsAt = out.writerIndex;
    if (length >= MIN_TO_COMPRESS) {
      out.writeShort(0).writeShort(length);
      compressFastLz(rangeOf(input, index, length), out, this.level);
      const size = out.writerIndex - lengthsAt - 4;
      if (size + 2 < length) {
        out.setByte(start + FLAGS_AT, flags | IS_COMPRESSED).setShort(lengthsAt, size);
        return;
      }
      out.writerIndex = lengthsAt;
    }
    out.writeShort(length).writeBytes(input, index, length);
  }
}

/** Reads the chunks of Netty's `FastLzFrameEncoder`, at either level. */
export class FastLzDecompressor extends BlockDecompressor {
  private readonly checksum: Checksum | undefined;
  private readonly maxBlockSize: number;

  /** Throws if an option is unknown or invalid. */
  constructor(options: FastLzDecompressorOptions = {}) {
    super('fastlz');
    const { validateChecksums, checksum, maxBlockSize } = checkOptions(
      className(new.target),
      options,
      {
        validateChecksums: boolean,
        checksum: callback,
        maxBlockSize: integer(1, MAX_CHUNK),
      },
    );
    if (validateChecksums ?? true) this.checksum = checksum ? customChecksum(checksum) : ADLER32;
    this.maxBlockSize = maxBlockSize ?? MAX_CHUNK;
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: FastLzDecompressorOptions = {}): () => FastLzDecompressor {
    return factoryOf(FastLzDecompressor, options);
  }

  /** @internal */
  protected step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    if (!recognise(input, SIGNATURES) || !input.isReadable(FLAGS_AT + 1)) return undefined;
    const checksumAt = input.readerIndex + FLAGS_AT + 1;
    const flags = input.getUnsignedByte(checksumAt - 1);
    const lengthsAt = checksumAt + (flags & HAS_CHECKSUM ? 4 : 0);
    const payloadAt = lengthsAt + (flags & IS_COMPRESSED ? 4 : 2);
    if (input.writerIndex < payloadAt) return undefined;
    const length = input.getUnsignedShort(lengthsAt);
    const plainLength = input.getUnsignedShort(payloadAt - 2);
    checkBlockSize(plainLength, this.maxBlockSize);
    if (input.writerIndex < payloadAt + length) return undefined;
    input.readerIndex = payloadAt + length;
    const block =
      flags & IS_COMPRESSED
        ? decompressFastLz(rangeOf(input, payloadAt, length), plainLength, 2, alloc)
        : copyOf(input, payloadAt, length, alloc);
    if (!(flags & HAS_CHECKSUM)) return block;
    return verified(block, this.checksum, input.getUnsignedInt(checksumAt));
  }
}
