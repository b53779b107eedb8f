import { className, MillraceError, toError } from '../common';

/** The base of what encoders and decoders throw. */
export abstract class CodecError extends MillraceError {}

/** Input could not be decoded. If a decoder threw some other error, that is the `cause`. */
export class DecoderError extends CodecError {
  readonly code: string = 'ERR_MILLRACE_DECODER';
}

/** A message could not be encoded. If an encoder threw some other error, that is the `cause`. */
export class EncoderError extends CodecError {
  readonly code: string = 'ERR_MILLRACE_ENCODER';
}

/** The input breaks the rules of its format. */
export class CorruptedFrameError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_CORRUPTED_FRAME';
}

/** A frame is longer than the decoder's limit. */
export class TooLongFrameError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_TOO_LONG_FRAME';
}

/** The input ended inside a frame. */
export class TruncatedFrameError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_TRUNCATED_FRAME';
}

/** Converts an error that `codec` threw into a {@link CodecError}. @internal */
export function asCodecError(
  Wrapper: typeof DecoderError | typeof EncoderError,
  codec: object,
  thrown: unknown,
): CodecError {
  if (thrown instanceof CodecError) return thrown;
  const cause = toError(thrown);
  return new Wrapper(`${className(codec)} failed: ${cause.message}`, { cause });
}
