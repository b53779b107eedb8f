import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import { checkOptions, className, integer, type Rules } from '../../common';
import { PARTIAL_REMEDY } from '../decoder-driver';
import {
  DEFAULT_MAX_LENGTH,
  DELIMITED_RULES,
  DelimitedFrameDecoder,
  type DelimitedFrameOptions,
  type DelimiterFinder,
} from './delimited-frame-decoder';

/** Options for `new LineBasedFrameDecoder()`. */
export interface LineBasedFrameDecoderOptions extends DelimitedFrameOptions {
  /** The longest line in bytes, without its ending. 64 KiB by default. */
  readonly maxLength?: number;
}

const RULES: Rules<LineBasedFrameDecoderOptions> = {
  maxLength: integer(1, MAX_CAPACITY),
  ...DELIMITED_RULES,
};

const CR = 0x0d;
const LF = 0x0a;

class LineEndFinder implements DelimiterFinder {
  matchLength = 0;

  find(input: ByteBuf, from: number, isLast: boolean): number {
    const lineFeed = input.indexOf(from, input.writerIndex, LF);
    const end = lineFeed < 0 ? input.writerIndex : lineFeed;
    const hasReturn =
      end > from && input.getUnsignedByte(end - 1) === CR && (lineFeed >= 0 || !isLast);
    this.matchLength = lineFeed < 0 ? 0 : hasReturn ? 2 : 1;
    return hasReturn ? end - 1 : end;
  }
}

/**
 * Cuts a stream into lines that end in LF or CRLF. A line that is too long is dropped as it
 * arrives, with one `TooLongFrameError`, and decoding goes on behind it. `failFast` is on by default.
 */
export class LineBasedFrameDecoder extends DelimitedFrameDecoder {
  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: LineBasedFrameDecoderOptions = {}) {
    const { maxLength: bytes = DEFAULT_MAX_LENGTH, failFast = true } = checkOptions(
      className(new.target),
      options,
      RULES,
    );
    super(options, new LineEndFinder(), { option: 'maxLength', bytes, failFast });
  }

  /** @internal */
  override [PARTIAL_REMEDY](rest: ByteBuf): string | undefined {
    const remedy = super[PARTIAL_REMEDY](rest);
    if (remedy === undefined || rest.bytesBefore(CR) < 0) return remedy;
    return `${remedy}. Lines that end in CR alone need a DelimiterBasedFrameDecoder`;
  }
}
