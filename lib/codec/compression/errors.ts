import { MillraceError } from '../../common';
import { DecoderError } from '../errors';

/** The formats that have compressors, decompressors and Node streams here, besides handlers. */
export type CompressionFormat = 'lz4' | 'snappy' | 'fastlz' | 'lzf';

/** The header and trailer around deflate data: gzip's, zlib's, or none. */
export type ZlibFormat = 'gzip' | 'zlib' | 'raw';

/**
 * Why a stream could not be decompressed.
 *
 * - `'wrong-format'`: the signature is missing. The message names any format that it recognizes.
 * - `'corrupt'`: the data breaks the format's rules.
 * - `'checksum'`: a checksum does not match.
 * - `'truncated'`: the input ends inside a block, or before a required trailer.
 * - `'too-large'`: a block exceeds `maxBlockSize`.
 * - `'unsupported'`: the stream uses a reserved feature, or needs a dictionary that is missing.
 */
export type DecompressionFault =
  'wrong-format' | 'corrupt' | 'checksum' | 'truncated' | 'too-large' | 'unsupported';

const TITLES = {
  lz4: 'LZ4',
  snappy: 'Snappy',
  fastlz: 'FastLZ',
  lzf: 'LZF',
  gzip: 'gzip',
  zlib: 'zlib',
  raw: 'raw deflate',
};

/** A compressed stream is damaged, cut short, beyond a limit or in another format. */
export class DecompressionError extends DecoderError {
  /** Always `'ERR_MILLRACE_DECOMPRESSION'`. */
  override readonly code: string = 'ERR_MILLRACE_DECOMPRESSION';

  /**
   * The format that the decoder expected. From a `ZlibDecoder` it is a {@link ZlibFormat}, which
   * the type leaves out so that code that lists the four cases keeps compiling.
   */
  readonly format: CompressionFormat;

  /** Makes the message from the format, the offset and `detail`. */
  constructor(
    format: CompressionFormat | ZlibFormat,
    /**
     * Where the faulty header or block starts, counted in compressed bytes from the first. For a
     * {@link ZlibFormat}, where the faulty stream starts.
     */
    readonly offset: number,
    /** The kind of fault. The message has the details. */
    readonly reason: DecompressionFault,
    detail: string,
    options?: ErrorOptions,
  ) {
    super(`Cannot decompress ${TITLES[format]} at offset ${offset}: ${detail}`, options);
    this.format = format as CompressionFormat;
  }
}

/** A package that is loaded on first use is not installed, or has no binary for this machine. */
export class MissingDependencyError extends MillraceError {
  /** Identifies this error in any realm. */
  readonly code = 'ERR_MILLRACE_MISSING_DEPENDENCY';
}

/** Thrown where the format and offset are not known. The decompressor adds them. @internal */
export class Fault extends Error {
  constructor(
    readonly reason: DecompressionFault,
    detail: string,
    options?: ErrorOptions,
  ) {
    super(detail, options);
  }
}
