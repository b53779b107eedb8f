import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import { boolean, checkOptions, className, integer, oneOf, type Rules } from '../../common';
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

/** Options for `new ProtobufVarint32FrameDecoder()`. */
export interface ProtobufVarint32FrameDecoderOptions extends FrameDecoderOptions {
  /** The longest frame, without its varint. 1 MiB by default. */
  readonly maxFrameLength?: number;
  /** Report a too-long frame as soon as its length arrives, instead of at its end. On by default. */
  readonly failFast?: boolean;
  /**
   * What to do if the input ends inside a frame. By default a stream discards the bytes with a
   * warning, and a datagram fails with a `TruncatedFrameError`.
   */
  readonly partialFrame?: 'discard' | 'fail';
}

const RULES: Rules<ProtobufVarint32FrameDecoderOptions> = {
  maxFrameLength: integer(1, MAX_CAPACITY),
  failFast: boolean,
  ...FRAME_RULES,
  partialFrame: oneOf('discard', 'fail'),
};

/**
 * Cuts a stream into frames that each follow their length as a varint, which is how Protocol
 * Buffers delimits messages. The varint is left off. A frame that is too long is dropped as it
 * arrives, with one `TooLongFrameError`, and decoding goes on behind it.
 */
export class ProtobufVarint32FrameDecoder extends FrameDecoder {
  readonly #maxFrameLength: number;
  readonly #failFast: boolean;
  readonly #skipper = new FrameSkipper();

  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: ProtobufVarint32FrameDecoderOptions = {}) {
    const { maxFrameLength = 1024 * 1024 } = checkOptions(className(new.target), options, RULES);
    super(options, maxFrameLength);
    this.#maxFrameLength = maxFrameLength;
    this.#failFast = options.failFast ?? true;
  }

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (this.#skipper.isSkipping) return this.#skipper.skip(input);
    const available = input.readableBytes;
    let headerLength = 0;
    let length = 0;
    let byte: number;
    // `readVarint32` would throw for a varint that has not all arrived, which is no error here.
    do {
      if (headerLength === available) return;
      byte = input.getUnsignedByte(input.readerIndex + headerLength);
      // A length is a signed 32-bit number, so the fifth byte has only three bits left to give.
      if (headerLength === 4 && byte > 0b111) {
        input.skipBytes(5);
        throw new CorruptedFrameError("The varint of a frame's length does not fit in 31 bits");
      }
      length |= (byte & 0x7f) << (7 * headerLength++);
    } while (byte >= 0x80);

    if (length > this.#maxFrameLength) {
      const error = new TooLongFrameError(
        `A frame of ${length} bytes is longer than maxFrameLength (${this.#maxFrameLength})`,
      );
      this.#skipper.start(input, headerLength + length, error, this.#failFast);
    } else if (available >= headerLength + length) {
      out.push(input.cutFrame(headerLength, length));
    }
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
}
