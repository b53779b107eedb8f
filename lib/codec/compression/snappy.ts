// Snappy's framing format. A chunk is a type, the body's length in 24 bits, and the body. The body
// of a data chunk is a masked CRC-32C of the plain bytes, and the payload. All is little-endian.
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { boolean, checkOptions, className, integer } from '../../common';
import { crc32c } from '../checksums';
import { snappyBound } from './bounds';
import { BlockCompressor, factoryOf } from './compressor';
import { BlockDecompressor, checkBlockSize } from './decompressor';
import { compressSnappy, decompressSnappy, prepareToCompressSnappy } from './engines';
import { Fault } from './errors';
import { builtInChecksum, type Checksum, copyOf, type Range, rangeOf, verified } from './ranges';
import { recognise, SNAPPY, writeSignature } from './signatures';

/** The options of {@link SnappyCompressor}, and of the encoder and stream of its format. */
export interface SnappyCompressorOptions {
  /**
   * The most plain bytes in a chunk, from 64 to 65,536. By default 32,767, as in Netty, which could
   * not read more before 4.1.22.
   */
  readonly blockSize?: number;
}

/** The options of {@link SnappyDecompressor}, and of the decoder and stream of its format. */
export interface SnappyDecompressorOptions {
  /** True by default. Netty wrote wrong checksums before 4.1.46. */
  readonly validateChecksums?: boolean;
  /** The most plain bytes that a chunk may hold. By default 65,536, the format's own limit. */
  readonly maxBlockSize?: number;
}

const MAX_CHUNK = 65536;
const DEFAULT_CHUNK = 32767;
const MIN_TO_COMPRESS = 19;
const COMPRESSED = 0x00;
const STORED = 0x01;
const FIRST_SKIPPABLE = 0x80;
const IDENTIFIER = 0xff;
const HEADER = 4;
const CRC = 4;
const SIGNATURES = [SNAPPY];

const maskedCrc = builtInChecksum((bytes, offset, length) => {
  const crc = crc32c(bytes, offset, length);
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
});

/** The plain length that a block starts with. */
function statedLength({ bytes, offset, length }: Range): number {
  let value = 0;
  for (let i = 0, scale = 1; i < Math.min(length, 5); i++, scale *= 0x80) {
    value += (bytes[offset + i] & 0x7f) * scale;
    if (bytes[offset + i] < 0x80) return value;
  }
  throw new Fault('corrupt', 'the block does not start with a valid length');
}

/** Writes Snappy's framing format, as Netty's `SnappyFrameEncoder` does. */
export class SnappyCompressor extends BlockCompressor {
  /** Throws if an option is unknown or invalid. */
  constructor(options: SnappyCompressorOptions = {}) {
    checkOptions(className(new.target), options, { blockSize: integer(64, MAX_CHUNK) });
    super(options.blockSize ?? DEFAULT_CHUNK);
    prepareToCompressSnappy();
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: SnappyCompressorOptions = {}): () => SnappyCompressor {
    return factoryOf(SnappyCompressor, options);
  }

  /** @internal */
  protected blockBound(length: number): number {
    return HEADER + CRC + snappyBound(length);
  }

  /** @internal */
  protected override writeHeader(out: ByteBuf): void {
    writeSignature(out, SNAPPY);
  }

  /** @internal */
  protected writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const start = out.writerIndex;
    out.writeByte(COMPRESSED).writeMediumLE(0);
    out.writeIntLE(maskedCrc(input, index, length) | 0);
    const payloadAt = out.writerIndex;
    if (length >= MIN_TO_COMPRESS) compressSnappy(rangeOf(input, index, length), out);
    if (length < MIN_TO_COMPRESS || out.writerIndex - payloadAt >= length) {
      out.writerIndex = payloadAt;
      out.setByte(start, STORED).writeBytes(input, index, length);
    }
    out.setMediumLE(start + 1, out.writerIndex - start - HEADER);
  }
}

/** Reads Snappy's framing format. */
export class SnappyDecompressor extends BlockDecompressor {
  private readonly checksum: Checksum | undefined;
  private readonly maxBlockSize: number;
  private isIdentified = false;

  /** Throws if an option is unknown or invalid. */
  constructor(options: SnappyDecompressorOptions = {}) {
    super('snappy');
    checkOptions(className(new.target), options, {
      validateChecksums: boolean,
      maxBlockSize: integer(1, MAX_CHUNK),
    });
    if (options.validateChecksums ?? true) this.checksum = maskedCrc;
    this.maxBlockSize = options.maxBlockSize ?? MAX_CHUNK;
  }

  /** Checks the options, and returns a function that makes a new instance for each call. */
  static newFactory(options: SnappyDecompressorOptions = {}): () => SnappyDecompressor {
    return factoryOf(SnappyDecompressor, options);
  }

  /** @internal */
  protected step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    const start = input.readerIndex;
    const type = input.getUnsignedByte(start);
    if (type === IDENTIFIER || !this.isIdentified) return void this.readIdentifier(input);
    if (type > STORED && type < FIRST_SKIPPABLE) {
      throw new Fault('unsupported', `the chunk type ${type} is reserved`);
    }
    if (!input.isReadable(HEADER)) return undefined;
    const bodyLength = input.getUnsignedMediumLE(start + 1);
    if (type >= FIRST_SKIPPABLE) {
      this.skipping = bodyLength;
      return void input.skipBytes(HEADER);
    }

    const length = bodyLength - CRC;
    if (length < 0) throw new Fault('corrupt', 'the chunk is too short for its checksum');
    if (type === STORED) checkBlockSize(length, this.maxBlockSize);
    // The most wasteful valid block has five bytes of length, and spends six on each plain byte.
    if (length > 5 + 6 * this.maxBlockSize) {
      const limit = `maxBlockSize, ${this.maxBlockSize},`;
      throw new Fault('too-large', `no block within ${limit} takes ${length} bytes`);
    }
    if (!input.isReadable(HEADER + bodyLength)) return undefined;
    input.skipBytes(HEADER + bodyLength);
    const payloadAt = start + HEADER + CRC;
    const block =
      type === STORED
        ? copyOf(input, payloadAt, length, alloc)
        : this.expand(input, payloadAt, length, alloc);
    return verified(block, this.checksum, input.getUnsignedIntLE(start + HEADER));
  }

  private readIdentifier(input: ByteBuf): void {
    if (!recognise(input, SIGNATURES)) return;
    input.skipBytes(SNAPPY.bytes.length);
    this.isIdentified = true;
  }

  private expand(input: ByteBuf, index: number, length: number, alloc: ByteBufAllocator): ByteBuf {
    const payload = rangeOf(input, index, length);
    const plainLength = statedLength(payload);
    checkBlockSize(plainLength, this.maxBlockSize);
    return decompressSnappy(payload, plainLength, alloc);
  }
}
