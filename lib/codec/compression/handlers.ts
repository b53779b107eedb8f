// The handlers under Netty's names.
import type { ByteBuf } from '../../buffer';
import type { ChannelHandlerContext } from '../../channel';
import { object } from '../../common';
import type { Compressor } from './compressor';
import { DecompressionDecoder } from './decoder';
import { CompressionEncoder, type CompressionEncoderOptions } from './encoder';
import {
  FastLzCompressor,
  type FastLzCompressorOptions,
  FastLzDecompressor,
  type FastLzDecompressorOptions,
} from './fastlz';
import {
  Lz4Compressor,
  type Lz4CompressorOptions,
  Lz4Decompressor,
  type Lz4DecompressorOptions,
} from './lz4';
import {
  LzfCompressor,
  type LzfCompressorOptions,
  LzfDecompressor,
  type LzfDecompressorOptions,
} from './lzf';
import {
  SnappyCompressor,
  type SnappyCompressorOptions,
  SnappyDecompressor,
  type SnappyDecompressorOptions,
} from './snappy';
import {
  ZlibCompressor,
  type ZlibDecoderOptions,
  ZlibDecompressor,
  type ZlibEncoderOptions,
} from './zlib';

/** Separates the handler's options from the compressor's. The compressor checks its own. */
function split<Options extends object>(
  Class: new (options: Options) => Compressor,
  options: Options & CompressionEncoderOptions,
): [() => Compressor, CompressionEncoderOptions] {
  if (!object.accepts(options) || !('closeTimeout' in options))
    return [() => new Class(options), {}];
  const { closeTimeout, ...rest } = options;
  return [() => new Class(rest as Options), { closeTimeout }];
}

/** Writes Netty's LZ4Block stream, or an LZ4 frame. Writes gather until a block is full, or a flush. */
export class Lz4FrameEncoder extends CompressionEncoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options: Lz4CompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(Lz4Compressor, options));
  }
}

/** Reads LZ4Block streams and LZ4 frames. */
export class Lz4FrameDecoder extends DecompressionDecoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options?: Lz4DecompressorOptions) {
    super(() => new Lz4Decompressor(options));
  }
}

/**
 * Writes Snappy's framing format.
 *
 * After some KiB of incompressible bytes, the rest of a large block may be left uncompressed.
 *
 * Unlike in Netty, a chunk that would grow is stored uncompressed.
 */
export class SnappyFrameEncoder extends CompressionEncoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options: SnappyCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(SnappyCompressor, options));
  }
}

/** Reads Snappy's framing format. */
export class SnappyFrameDecoder extends DecompressionDecoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options?: SnappyDecompressorOptions) {
    super(() => new SnappyDecompressor(options));
  }
}

/** Writes Netty's FastLZ chunks. */
export class FastLzFrameEncoder extends CompressionEncoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options: FastLzCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(FastLzCompressor, options));
  }
}

/** Reads Netty's FastLZ chunks. */
export class FastLzFrameDecoder extends DecompressionDecoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options?: FastLzDecompressorOptions) {
    super(() => new FastLzDecompressor(options));
  }
}

/**
 * Writes LZF chunks.
 *
 * Unlike in Netty, an empty write produces no bytes.
 */
export class LzfEncoder extends CompressionEncoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options: LzfCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(LzfCompressor, options));
  }
}

/** Reads LZF chunks. */
export class LzfDecoder extends DecompressionDecoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options?: LzfDecompressorOptions) {
    super(() => new LzfDecompressor(options));
  }
}

/** Writes a gzip, zlib or raw deflate stream. Writes gather until there are 64 KiB, or a flush. */
export class ZlibEncoder extends CompressionEncoder {
  /** Throws if an option is unknown or invalid. */
  constructor(options: ZlibEncoderOptions & CompressionEncoderOptions = {}) {
    super(...split(ZlibCompressor, options));
  }
}

/**
 * Reads gzip streams, zlib streams or one raw deflate stream, in blocks of at most 64 KiB.
 *
 * The start of a damaged deflate block may be emitted before the damage is found. A zlib stream
 * whose header names no dictionary is read without one.
 *
 * When the channel closes, the input that has not been decoded is dropped. The other formats'
 * decoders first go on for one turn.
 */
export class ZlibDecoder extends DecompressionDecoder {
  #hasInputEnded = false;
  #hasDropped = false;

  /** Throws if an option is unknown or invalid. */
  constructor(options?: ZlibDecoderOptions) {
    super(() => new ZlibDecompressor(options));
  }

  /** Decodes what is left, and reports a stream that the peer has cut short. */
  override channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.#hasInputEnded = true;
    super.channelInputClosed(ctx, cause);
  }

  /** Decompresses the next block. A close drops the rest, like the bytes that were never read. */
  protected override decode(ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    super.decode(ctx, input, out);
    // Nothing can pause a closed channel, and one read may expand a thousandfold.
    if (out.length === 0 || !isClosedSocket(ctx)) return;
    out.pop()!.release();
    input.skipBytes(input.readableBytes);
    this.#hasDropped = true;
  }

  /**
   * Throws if the stream is cut short, unless this side closed first and so gave the peer no chance
   * to send its trailer.
   */
  protected override decodeLast(ctx: ChannelHandlerContext, rest: ByteBuf): void {
    const { closedError } = ctx.channel;
    const isOwnClose = !this.#hasInputEnded && isClosedSocket(ctx) && !closedError?.cause;
    if (isOwnClose || this.#hasDropped) rest.skipBytes(rest.readableBytes);
    else super.decodeLast(ctx, rest);
  }
}

/** False for an `EmbeddedChannel`, whose close counts as the end of the input. */
function isClosedSocket({ channel }: ChannelHandlerContext): boolean {
  return !channel.isOpen && channel.capabilities.socket;
}
