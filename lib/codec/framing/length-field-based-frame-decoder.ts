import type { ByteBuf, ByteOrder } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import {
  boolean,
  checkOption,
  checkOptions,
  className,
  integer,
  oneOf,
  type Rules,
} from '../../common';
import { PARTIAL_REMEDY } from '../decoder-driver';
import { CorruptedFrameError, TooLongFrameError } from '../errors';
import {
  FRAME_RULES,
  FrameDecoder,
  type FrameDecoderOptions,
  RESET,
  THROW_PENDING,
} from './frame-decoder';
import { FrameSkipper } from './frame-skipper';
import { getLength, LENGTH_FIELD_RULES, type LengthFieldLength } from './length-field';

/**
 * The layout of a frame. By default it starts with a 4-byte big-endian length, which is kept in the
 * frame and counts the bytes after it.
 */
export interface LengthFieldBasedFrameDecoderOptions extends FrameDecoderOptions {
  /** The longest frame, with its header. 1 MiB by default. */
  readonly maxFrameLength?: number;
  /** How many bytes come before the length field. 0 by default. */
  readonly lengthFieldOffset?: number;
  /** The size of the length field in bytes, 4 by default. The field is unsigned. */
  readonly lengthFieldLength?: LengthFieldLength;
  /** What to add to the field to get the number of bytes after it. 0 by default. */
  readonly lengthAdjustment?: number;
  /** How many bytes to leave off the front of each frame. 0 by default. */
  readonly initialBytesToStrip?: number;
  /** The byte order of the field. `'BE'` by default. */
  readonly order?: ByteOrder;
  /**
   * Whether to report a too-long frame as soon as its header arrives, instead of at its end. On by
   * default.
   */
  readonly failFast?: boolean;
  /**
   * What to do if the input ends inside a frame. By default a stream discards the bytes with a
   * warning, and a datagram fails with a `TruncatedFrameError`.
   */
  readonly partialFrame?: 'discard' | 'fail';
}

const RULES: Rules<LengthFieldBasedFrameDecoderOptions> = {
  maxFrameLength: integer(1, MAX_CAPACITY),
  lengthFieldOffset: integer(0, MAX_CAPACITY - 8),
  ...LENGTH_FIELD_RULES,
  initialBytesToStrip: integer(0, MAX_CAPACITY),
  failFast: boolean,
  ...FRAME_RULES,
  partialFrame: oneOf('discard', 'fail'),
};

/**
 * Cuts a stream into frames by a length in each one's header. A frame that is too long is dropped
 * as it arrives, with one `TooLongFrameError`, and decoding goes on behind it.
 */
export class LengthFieldBasedFrameDecoder extends FrameDecoder {
  readonly #maxFrameLength: number;
  readonly #fieldOffset: number;
  readonly #fieldLength: number;
  readonly #headerLength: number;
  readonly #adjustment: number;
  readonly #bytesToStrip: number;
  readonly #isLittleEndian: boolean;
  readonly #failFast: boolean;
  readonly #skipper = new FrameSkipper();

  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: LengthFieldBasedFrameDecoderOptions = {}) {
    const owner = className(new.target);
    const {
      maxFrameLength = 1024 * 1024,
      lengthFieldOffset = 0,
      lengthFieldLength = 4,
      initialBytesToStrip = 0,
    } = checkOptions(owner, options, RULES);
    const headerLength = lengthFieldOffset + lengthFieldLength;
    checkOption(owner, 'maxFrameLength', maxFrameLength, integer(headerLength, MAX_CAPACITY));
    checkOption(owner, 'initialBytesToStrip', initialBytesToStrip, integer(0, maxFrameLength));
    super(options, maxFrameLength);
    this.#maxFrameLength = maxFrameLength;
    this.#fieldOffset = lengthFieldOffset;
    this.#fieldLength = lengthFieldLength;
    this.#headerLength = headerLength;
    this.#adjustment = options.lengthAdjustment ?? 0;
    this.#bytesToStrip = initialBytesToStrip;
    this.#isLittleEndian = options.order === 'LE';
    this.#failFast = options.failFast ?? true;
  }

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (this.#skipper.isSkipping) return this.#skipper.skip(input);
    const available = input.writer - input.reader;
    if (available < this.#headerLength) return;
    const fieldIndex = input.reader + this.#fieldOffset;
    const field = getLength(input, fieldIndex, this.#fieldLength, this.#isLittleEndian);
    const length = field + this.#adjustment + this.#headerLength;
    if (length > this.#maxFrameLength) return this.#refuse(input, length);
    if (length < this.#headerLength) {
      throw this.#corrupt(input, length, this.#headerLength, 'its header');
    }
    if (available < length) return;
    if (length < this.#bytesToStrip) {
      throw this.#corrupt(input, length, this.#bytesToStrip, 'initialBytesToStrip');
    }
    // `| 0` converts it back to a small integer, so that all buffers keep one hidden class.
    out.push(input.cutFrame(this.#bytesToStrip, (length - this.#bytesToStrip) | 0));
  }

  /** @internal */
  override [PARTIAL_REMEDY](rest: ByteBuf): string | undefined {
    return (
      super[PARTIAL_REMEDY](rest) && "Set partialFrame to 'fail' for an error, or to 'discard'"
    );
  }

  /** @internal */
  override [RESET](): void {
    this.#skipper.reset();
  }

  /** @internal */
  override [THROW_PENDING](): void {
    this.#skipper.throwPending();
  }

  #corrupt(input: ByteBuf, length: number, minimum: number, what: string): CorruptedFrameError {
    input.skipBytes(Math.max(length, this.#headerLength));
    return new CorruptedFrameError(
      `The length field makes a frame of ${length} bytes, which is less than ${what} (${minimum})`,
    );
  }

  #refuse(input: ByteBuf, length: number): void {
    const isCountable = length < Number.MAX_SAFE_INTEGER - 2 ** 32;
    const error = new TooLongFrameError(
      `A frame of ${isCountable ? length : `about ${length.toPrecision(3)}`} bytes is longer ` +
        `than maxFrameLength (${this.#maxFrameLength})`,
    );
    // A frame of petabytes never ends, so its error cannot wait for the end.
    if (isCountable) this.#skipper.start(input, length, error, this.#failFast);
    else this.#skipper.start(input, Infinity, error, true);
  }
}
