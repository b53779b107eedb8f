import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import { boolean, checkOptions, className, integer, type Rules } from '../../common';
import { HAS_ENDED } from '../decoder-driver';
import { CorruptedFrameError, TooLongFrameError, TruncatedFrameError } from '../errors';
import { DEFAULT_MAX_LENGTH, DelimitedFrameDecoder } from './delimited-frame-decoder';
import { FRAME_RULES, type FrameDecoderOptions, RESET, THROW_PENDING } from './frame-decoder';
import { FrameSkipper } from './frame-skipper';
import { LF, LineEndFinder } from './line-ends';

/** Options for `new SyslogFrameDecoder()`. */
export interface SyslogFrameDecoderOptions extends FrameDecoderOptions {
  /** The longest message, without its count or its line ending. 64 KiB by default. */
  readonly maxFrameLength?: number;
  /** Report a too-long message as soon as that is known, instead of at its end. On by default. */
  readonly failFast?: boolean;
  /**
   * What to do if the input ends inside a message. By default a stream discards the bytes with a
   * warning, and a datagram fails with a `TruncatedFrameError`. `'emit'` passes on a last line that
   * has no ending, and fails for a message that is shorter than its count.
   */
  readonly partialFrame?: 'discard' | 'fail' | 'emit';
}

const RULES: Rules<SyslogFrameDecoderOptions> = {
  maxFrameLength: integer(1, MAX_CAPACITY),
  failFast: boolean,
  ...FRAME_RULES,
};

const SPACE = 0x20;
const ZERO = 0x30;
const MAX_COUNT_DIGITS = 10;

const isDigit = (byte: number): boolean => byte >= ZERO && byte <= ZERO + 9;

/**
 * Cuts a stream into syslog messages, in both framings of RFC 6587. A frame that starts with a
 * digit is a count of bytes, a space and the message. Any other frame is a line that ends in LF or
 * CRLF. The framing may change with each message, and empty lines are skipped. A message that is
 * too long is dropped as it arrives, with one `TooLongFrameError`, and decoding goes on behind it.
 */
export class SyslogFrameDecoder extends DelimitedFrameDecoder {
  readonly #maxFrameLength: number;
  readonly #failFast: boolean;
  readonly #emitsPartial: boolean;
  readonly #lineEnds: LineEndFinder;
  readonly #skipper = new FrameSkipper();
  #position: 'frameStart' | 'inLine' | 'inCorruptLine' = 'frameStart';

  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: SyslogFrameDecoderOptions = {}) {
    const { maxFrameLength: bytes = DEFAULT_MAX_LENGTH, failFast = true } = checkOptions(
      className(new.target),
      options,
      RULES,
    );
    const lineEnds = new LineEndFinder();
    super(options, lineEnds, { option: 'maxFrameLength', bytes, failFast });
    this.#maxFrameLength = bytes;
    this.#failFast = failFast;
    this.#emitsPartial = options.partialFrame === 'emit';
    this.#lineEnds = lineEnds;
  }

  /** Takes the next message, in the framing that its first byte shows. */
  protected override decode(ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (this.#skipper.isSkipping) return this.#skipper.skip(input);
    if (this.#position === 'inCorruptLine') return this.#skipLine(input);
    if (this.#position === 'frameStart' && isDigit(input.getUnsignedByte(input.readerIndex))) {
      return this.#decodeCounted(input, out);
    }
    try {
      super.decode(ctx, input, out);
    } finally {
      this.#position = this.#lineEnds.matchLength > 0 ? 'frameStart' : 'inLine';
    }
    // Some senders put a line ending behind a counted message, and do not count it.
    if (out.at(-1)?.readableBytes === 0) out.pop()!.release();
  }

  #decodeCounted(input: ByteBuf, out: ByteBuf[]): void {
    const available = input.readableBytes;
    let length = 0;
    for (let digits = 0; digits < available; digits++) {
      const byte = input.getUnsignedByte(input.readerIndex + digits);
      if (byte === SPACE) return this.#takeMessage(input, digits + 1, length, out);
      length = length * 10 + byte - ZERO;
      if (!isDigit(byte) || length === 0 || digits === MAX_COUNT_DIGITS) {
        throw this.#corrupt(input, digits + 1);
      }
    }
    this.#refuseIfCutShort(input);
  }

  #takeMessage(input: ByteBuf, headerLength: number, length: number, out: ByteBuf[]): void {
    if (length > this.#maxFrameLength) {
      const error = new TooLongFrameError(
        `A message of ${length} bytes is longer than maxFrameLength (${this.#maxFrameLength})`,
      );
      this.#skipper.start(input, headerLength + length, error, this.#failFast);
    } else if (input.readableBytes >= headerLength + length) {
      out.push(input.cutFrame(headerLength, length | 0));
    } else {
      this.#refuseIfCutShort(input);
    }
  }

  /** Keeps `'emit'` from passing on a count and part of a message as if they were a message. */
  #refuseIfCutShort(input: ByteBuf): void {
    if (!this.#emitsPartial || !this[HAS_ENDED]) return;
    const left = input.readableBytes;
    input.skipBytes(left);
    throw new TruncatedFrameError(`${className(this)}: the input ended ${left} bytes into a frame`);
  }

  /** The next line is the best guess at where the next frame starts. */
  #corrupt(input: ByteBuf, seen: number): CorruptedFrameError {
    const start = JSON.stringify(input.slice(input.readerIndex, seen).toString('latin1'));
    this.#skipLine(input);
    return new CorruptedFrameError(
      `A syslog frame starts with ${start}, but a count has at most ${MAX_COUNT_DIGITS} digits, ` +
        'no leading zero, and a space after it',
    );
  }

  #skipLine(input: ByteBuf): void {
    const length = input.bytesBefore(LF);
    input.skipBytes(length < 0 ? input.readableBytes : length + 1);
    this.#position = length < 0 ? 'inCorruptLine' : 'frameStart';
  }

  /** @internal */
  override [RESET](): void {
    super[RESET]();
    this.#skipper.reset();
    this.#position = 'frameStart';
  }

  /** @internal */
  override [THROW_PENDING](): void {
    super[THROW_PENDING]();
    this.#skipper.throwPending();
  }
}
