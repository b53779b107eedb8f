// The handlers under Netty's names.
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

/** Parts the handler's options from the compressor's, which checks all the others. */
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
  constructor(options: Lz4CompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(Lz4Compressor, options));
  }
}

/** Reads LZ4Block streams and LZ4 frames. */
export class Lz4FrameDecoder extends DecompressionDecoder {
  constructor(options?: Lz4DecompressorOptions) {
    super(() => new Lz4Decompressor(options));
  }
}

/** Writes Snappy's framing format. */
export class SnappyFrameEncoder extends CompressionEncoder {
  constructor(options: SnappyCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(SnappyCompressor, options));
  }
}

/** Reads Snappy's framing format. */
export class SnappyFrameDecoder extends DecompressionDecoder {
  constructor(options?: SnappyDecompressorOptions) {
    super(() => new SnappyDecompressor(options));
  }
}

/** Writes Netty's FastLZ chunks. */
export class FastLzFrameEncoder extends CompressionEncoder {
  constructor(options: FastLzCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(FastLzCompressor, options));
  }
}

/** Reads Netty's FastLZ chunks. */
export class FastLzFrameDecoder extends DecompressionDecoder {
  constructor(options?: FastLzDecompressorOptions) {
    super(() => new FastLzDecompressor(options));
  }
}

/** Writes LZF chunks. */
export class LzfEncoder extends CompressionEncoder {
  constructor(options: LzfCompressorOptions & CompressionEncoderOptions = {}) {
    super(...split(LzfCompressor, options));
  }
}

/** Reads LZF chunks. */
export class LzfDecoder extends DecompressionDecoder {
  constructor(options?: LzfDecompressorOptions) {
    super(() => new LzfDecompressor(options));
  }
}
