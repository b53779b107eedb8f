import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import { boolean, checkOptions, className, integer, type Rules } from '../../common';
import { PARTIAL_REMEDY } from '../decoder-driver';
import {
  DEFAULT_MAX_LENGTH,
  DELIMITED_RULES,
  DelimitedFrameDecoder,
  type DelimitedFrameOptions,
} from './delimited-frame-decoder';
import { RESET } from './frame-decoder';
import { CR, LineEndFinder, LoneCrFinder } from './line-ends';

/** Options for `new LineBasedFrameDecoder()`. */
export interface LineBasedFrameDecoderOptions extends DelimitedFrameOptions {
  /** The longest line in bytes, without its ending. 64 KiB by default. */
  readonly maxLength?: number;
  /**
   * Whether a CR also ends a line, without waiting for the next byte. An LF that follows it is
   * dropped, even if `stripDelimiter` is off. Off by default.
   */
  readonly loneCr?: boolean;
}

const RULES: Rules<LineBasedFrameDecoderOptions> = {
  maxLength: integer(1, MAX_CAPACITY),
  loneCr: boolean,
  ...DELIMITED_RULES,
};

/**
 * Cuts a stream into lines that end in LF or CRLF. A line that is too long is dropped as it
 * arrives, with one `TooLongFrameError`, and decoding goes on behind it. `failFast` is on by default.
 */
export class LineBasedFrameDecoder extends DelimitedFrameDecoder {
  readonly #loneCr: LoneCrFinder | undefined;

  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: LineBasedFrameDecoderOptions = {}) {
    const { maxLength: bytes = DEFAULT_MAX_LENGTH, failFast = true } = checkOptions(
      className(new.target),
      options,
      RULES,
    );
    const loneCr = options.loneCr ? new LoneCrFinder() : undefined;
    super(options, loneCr ?? new LineEndFinder(), { option: 'maxLength', bytes, failFast });
    this.#loneCr = loneCr;
  }

  /** Takes the next line, if its ending has arrived. */
  protected override decode(ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    this.#loneCr?.skipLineFeed(input);
    super.decode(ctx, input, out);
    // If this line makes a handler remove the decoder, the next protocol must not get the LF.
    this.#loneCr?.skipLineFeed(input);
  }

  /** @internal */
  override [RESET](): void {
    super[RESET]();
    if (this.#loneCr) this.#loneCr.isAfterCr = false;
  }

  /** @internal */
  override [PARTIAL_REMEDY](rest: ByteBuf): string | undefined {
    const remedy = super[PARTIAL_REMEDY](rest);
    if (remedy === undefined || rest.bytesBefore(CR) < 0) return remedy;
    return `${remedy}. Lines that end in CR alone need loneCr: true`;
  }
}
