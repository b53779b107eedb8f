import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import { className, oneOf, type Rules } from '../../common';
import {
  ByteToMessageDecoder,
  type ByteToMessageDecoderOptions,
  DECODER_RULES,
  DEFAULT_MAX_CUMULATION,
} from '../byte-to-message-decoder';
import { DATAGRAM_REMEDY, PARTIAL_REMEDY } from '../decoder-driver';
import { TruncatedFrameError } from '../errors';

/** The options that all frame decoders share. */
export interface FrameDecoderOptions extends Pick<
  ByteToMessageDecoderOptions,
  'cumulator' | 'singleDecode'
> {
  /**
   * What to do if the input ends inside a frame. By default a stream discards the bytes with a
   * warning, and a datagram fails with a `TruncatedFrameError`. `'emit'` passes the bytes on as a
   * frame.
   */
  readonly partialFrame?: 'discard' | 'fail' | 'emit';
}

/** @internal */
export const FRAME_RULES: Rules<FrameDecoderOptions> = {
  cumulator: DECODER_RULES.cumulator,
  singleDecode: DECODER_RULES.singleDecode,
  partialFrame: oneOf('discard', 'fail', 'emit'),
};

/** @internal */
export const END_DATAGRAM = Symbol('end datagram');
/** @internal */
export const RESET = Symbol('reset');
/** @internal */
export const THROW_PENDING = Symbol('throw pending error');

/**
 * What the frame decoders share. Their frames are retained slices of the input, so no bytes are
 * copied, and whoever receives one must release it.
 */
export abstract class FrameDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #partialFrame: FrameDecoderOptions['partialFrame'];

  /** @hidden */
  protected constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  protected constructor(options: FrameDecoderOptions, longestFrame: number);
  protected constructor(options: FrameDecoderOptions, longestFrame: number) {
    super({
      cumulator: options.cumulator,
      singleDecode: options.singleDecode,
      // These decoders bound themselves, unless singleDecode lets whole frames pile up.
      maxCumulationBytes: Math.min(longestFrame + DEFAULT_MAX_CUMULATION, MAX_CAPACITY),
    });
    this.#partialFrame = options.partialFrame;
  }

  protected override decodeLast(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    this.#end(input, out, this.#partialFrame ?? 'discard');
  }

  /** @internal */
  override [PARTIAL_REMEDY](_rest: ByteBuf): string | undefined {
    if (this.#partialFrame !== undefined) return undefined;
    return "Set partialFrame to 'emit' to pass such bytes on, 'fail' for an error, or 'discard'";
  }

  /** @internal */
  override get [DATAGRAM_REMEDY](): string {
    return 'wrap it in a DatagramFrameDecoder';
  }

  /** As `decodeLast`, for the end of one datagram. @internal */
  [END_DATAGRAM](input: ByteBuf, out: ByteBuf[]): void {
    this.#end(input, out, this.#partialFrame ?? 'fail');
  }

  /** Forgets the frame in progress. @internal */
  [RESET](): void {}

  /** Throws the error that is waiting for a too-long frame to end, if one is. @internal */
  [THROW_PENDING](): void {}

  #end(input: ByteBuf, out: ByteBuf[], partialFrame: FrameDecoderOptions['partialFrame']): void {
    this[THROW_PENDING]();
    const left = input.readableBytes;
    if (left === 0 || partialFrame === 'discard') return;
    if (partialFrame === 'emit') return void out.push(input.readRetainedSlice(left));
    throw new TruncatedFrameError(`${className(this)}: the input ended ${left} bytes into a frame`);
  }
}
