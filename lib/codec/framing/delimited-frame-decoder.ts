import type { ByteBuf } from '../../buffer';
import type { ChannelHandlerContext } from '../../channel';
import { boolean, type Rules } from '../../common';
import { HAS_ENDED } from '../decoder-driver';
import { TooLongFrameError } from '../errors';
import {
  FRAME_RULES,
  FrameDecoder,
  type FrameDecoderOptions,
  RESET,
  THROW_PENDING,
} from './frame-decoder';

/** The options that the line decoder and the delimiter decoder share. */
export interface DelimitedFrameOptions extends FrameDecoderOptions {
  /** Whether to leave the delimiter off each frame. On by default. */
  readonly stripDelimiter?: boolean;
  /** Report a too-long frame as soon as it passes the limit, instead of at its end. On by default. */
  readonly failFast?: boolean;
}

/** @internal */
export const DELIMITED_RULES: Rules<DelimitedFrameOptions> = {
  stripDelimiter: boolean,
  failFast: boolean,
  ...FRAME_RULES,
};

/** @internal */
export const DEFAULT_MAX_LENGTH = 64 * 1024;

/** The search for the end of a frame. @internal */
export interface DelimiterFinder {
  /**
   * The index of the first delimiter from `from` on. Without one it is the first index at which
   * more input could complete one, or the writer index.
   */
  find(input: ByteBuf, from: number, isLast: boolean): number;
  /** The length of the delimiter that `find` last found, or 0 if it found none. */
  readonly matchLength: number;
}

/** @internal */
export interface LengthLimit {
  readonly option: string;
  readonly bytes: number;
  readonly failFast: boolean;
}

/** The base of the line and delimiter decoders, which differ only in how they search. */
export abstract class DelimitedFrameDecoder extends FrameDecoder {
  readonly #finder: DelimiterFinder;
  readonly #limit: LengthLimit;
  readonly #stripsDelimiter: boolean;

  /** How many readable bytes are known to start no delimiter, so that none is searched twice. */
  #searched = 0;
  #isDiscarding = false;

  /** @internal */
  protected constructor(
    options: DelimitedFrameOptions,
    finder: DelimiterFinder,
    limit: LengthLimit,
  ) {
    super(options, limit.bytes);
    this.#finder = finder;
    this.#limit = limit;
    this.#stripsDelimiter = options.stripDelimiter ?? true;
  }

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    const start = input.readerIndex;
    const length = this.#finder.find(input, start + this.#searched, this[HAS_ENDED]) - start;
    const { matchLength } = this.#finder;
    this.#searched = 0;
    if (this.#isDiscarding || length > this.#limit.bytes) {
      const isFirstPiece = !this.#isDiscarding;
      this.#isDiscarding = matchLength === 0;
      input.skipBytes(length + matchLength);
      if (this.#limit.failFast ? isFirstPiece : matchLength > 0) throw this.#tooLong();
    } else if (matchLength === 0) {
      this.#searched = length;
    } else {
      out.push(input.retainedSlice(start, this.#stripsDelimiter ? length : length + matchLength));
      input.skipBytes(length + matchLength);
    }
  }

  /** @internal */
  override [RESET](): void {
    this.#searched = 0;
    this.#isDiscarding = false;
  }

  /** @internal */
  override [THROW_PENDING](): void {
    if (this.#isDiscarding && !this.#limit.failFast) throw this.#tooLong();
  }

  #tooLong(): TooLongFrameError {
    const { option, bytes } = this.#limit;
    return new TooLongFrameError(`No delimiter came within ${option} (${bytes} bytes)`);
  }
}
