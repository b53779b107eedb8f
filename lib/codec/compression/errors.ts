import { MillraceError } from '../../common';
import { DecoderError } from '../errors';

export type CompressionFormat = 'lz4' | 'snappy' | 'fastlz' | 'lzf';

/** Why a stream could not be decompressed. */
export type DecompressionFault =
  'wrong-format' | 'corrupt' | 'checksum' | 'truncated' | 'too-large' | 'unsupported';

const TITLES = { lz4: 'LZ4', snappy: 'Snappy', fastlz: 'FastLZ', lzf: 'LZF' };

/** A compressed stream is damaged, cut short, beyond a limit or in another format. */
export class DecompressionError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_DECOMPRESSION';

  constructor(
    readonly format: CompressionFormat,
    /** Where the faulty header or block starts, counted in compressed bytes from the first. */
    readonly offset: number,
    readonly reason: DecompressionFault,
    detail: string,
    options?: ErrorOptions,
  ) {
    super(`Cannot decompress ${TITLES[format]} at offset ${offset}: ${detail}`, options);
  }
}

/** A package that is loaded on first use is not installed, or has no binary for this machine. */
export class MissingDependencyError extends MillraceError {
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
