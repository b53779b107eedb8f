import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer';
import { bytesOfText, MAX_CAPACITY } from '../../buffer/internal';
import { checkOptions, className, integer, required, rule, type Rules } from '../../common';
import {
  DEFAULT_MAX_LENGTH,
  DELIMITED_RULES,
  DelimitedFrameDecoder,
  type DelimitedFrameOptions,
  type DelimiterFinder,
} from './delimited-frame-decoder';

/** Options for `new DelimiterBasedFrameDecoder()`. Only `delimiters` is required. */
export interface DelimiterBasedFrameDecoderOptions extends DelimitedFrameOptions {
  /**
   * The byte sequences that end a frame. The earliest match in the input wins, and a tie goes to
   * the first in this list. Strings are UTF-8. Each is copied, so the caller still owns a
   * `ByteBuf`.
   */
  readonly delimiters: readonly (string | Uint8Array | ByteBuf)[];
  /** The longest frame, without its delimiter. 64 KiB by default. */
  readonly maxFrameLength?: number;
}

function isDelimiter(value: unknown): boolean {
  if (value instanceof ByteBuf) return value.isReadable();
  return (typeof value === 'string' || isUint8Array(value)) && value.length > 0;
}

const RULES: Rules<DelimiterBasedFrameDecoderOptions> = {
  delimiters: required(
    rule(
      'an array of one or more strings, Uint8Arrays or ByteBufs, none of them empty',
      (value) => Array.isArray(value) && value.length > 0 && Array.from(value).every(isDelimiter),
    ),
  ),
  maxFrameLength: integer(1, MAX_CAPACITY),
  ...DELIMITED_RULES,
};

class SequenceFinder implements DelimiterFinder {
  matchLength = 0;
  /** The byte that every delimiter starts with, if there is one. */
  private readonly firstByte: number | undefined;

  constructor(private readonly delimiters: readonly Uint8Array[]) {
    const [[first]] = delimiters;
    this.firstByte = delimiters.every((each) => each[0] === first) ? first : undefined;
  }

  find(input: ByteBuf, from: number, isLast: boolean): number {
    const { firstByte } = this;
    const end = input.writerIndex;
    this.matchLength = 0;
    for (let index = from; index < end; index++) {
      if (firstByte !== undefined) index = input.indexOf(index, end, firstByte);
      if (index < 0) break;
      const byte = input.getUnsignedByte(index);
      for (const delimiter of this.delimiters) {
        if (delimiter[0] !== byte) continue;
        const arrived = Math.min(delimiter.length, end - index);
        let same = 1;
        while (same < arrived && input.getUnsignedByte(index + same) === delimiter[same]) same++;
        if (same === delimiter.length) this.matchLength = same;
        // Stop at a partial match. Skipping it would make the result depend on how the input was
        // split.
        if (same === delimiter.length || (same === arrived && !isLast)) return index;
      }
    }
    return end;
  }
}

/**
 * Cuts a stream into frames at any of some sequences of bytes. A frame that is too long is dropped
 * as it arrives, with one `TooLongFrameError`, and decoding goes on behind it. `failFast` is on by
 * default.
 */
export class DelimiterBasedFrameDecoder extends DelimitedFrameDecoder {
  /** Each channel needs its own decoder. Throws if an option is missing, unknown or invalid. */
  constructor(options: DelimiterBasedFrameDecoderOptions) {
    const { maxFrameLength: bytes = DEFAULT_MAX_LENGTH, failFast = true } = checkOptions(
      className(new.target),
      options,
      RULES,
    );
    const delimiters = options.delimiters.map((each) =>
      each instanceof ByteBuf
        ? each.toBuffer()
        : typeof each === 'string'
          ? bytesOfText(each)
          : Buffer.from(each),
    );
    super(options, new SequenceFinder(delimiters), { option: 'maxFrameLength', bytes, failFast });
  }
}
