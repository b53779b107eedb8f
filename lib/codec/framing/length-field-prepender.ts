import { ByteBuf, type ByteBufAllocator, type ByteOrder } from '../../buffer';
import type {
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  Encodes,
  StreamWritable,
} from '../../channel';
import { boolean, checkOptions, className, type Rules } from '../../common';
import { EncoderError } from '../errors';
import { LENGTH_FIELD_RULES, type LengthFieldLength, toWord, writeLength } from './length-field';
import { type MakeHeader, prependHeader } from './prepend-header';

/**
 * The form of the length field. By default it has 4 bytes, big-endian, and counts only the payload.
 */
export interface LengthFieldPrependerOptions {
  /** The size of the length field in bytes, 4 by default. */
  readonly lengthFieldLength?: LengthFieldLength;
  /** What to add to the payload's length to get the field. 0 by default. */
  readonly lengthAdjustment?: number;
  /** Whether the field counts its own bytes too. Off by default. */
  readonly lengthIncludesLengthFieldLength?: boolean;
  /** The byte order of the field. `'BE'` by default. */
  readonly order?: ByteOrder;
}

const RULES: Rules<LengthFieldPrependerOptions> = {
  ...LENGTH_FIELD_RULES,
  lengthIncludesLengthFieldLength: boolean,
};

/**
 * Puts a length field before each `ByteBuf`, `Uint8Array`, string (as UTF-8) or `DatagramPacket`'s
 * content. Writing a `FileRegion` fails with an `UnsupportedMessageError`. Other messages pass by.
 */
export class LengthFieldPrepender implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Encodes<StreamWritable, ByteBuf, 'passed'>;

  readonly sharable = true;
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;
  readonly #fieldLength: number;
  readonly #adjustment: number;
  readonly #maxField: number;
  readonly #isLittleEndian: boolean;
  /** The same for all prependers that write the same bytes. */
  readonly #format: string;

  /** One instance can serve many channels. Throws if an option is unknown or invalid. */
  constructor(options: LengthFieldPrependerOptions = {}) {
    const { lengthFieldLength = 4, lengthAdjustment = 0 } = checkOptions(
      className(new.target),
      options,
      RULES,
    );
    this.#fieldLength = lengthFieldLength;
    this.#adjustment =
      lengthAdjustment + (options.lengthIncludesLengthFieldLength ? lengthFieldLength : 0);
    this.#maxField = 2 ** (8 * Math.min(lengthFieldLength, 4)) - 1;
    this.#isLittleEndian = options.order === 'LE';
    this.#format = `length ${lengthFieldLength} ${this.#adjustment} ${this.#isLittleEndian}`;
  }

  /**
   * Writes the length and the payload. Fails with an `EncoderError` if the length does not fit the
   * field.
   */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (message instanceof ByteBuf && this.#tryWriteApart(ctx, message, promise)) return;
    ctx.write(ctx.encodeOnce(this.#format, message, this.#frame, ctx.alloc), promise);
  }

  readonly #frame = (message: unknown, alloc: ByteBufAllocator): unknown =>
    prependHeader(this, alloc, message, this.#header);

  /** Saves a buffer and a copy when no other handler lies between this one and the socket. */
  #tryWriteApart(ctx: ChannelHandlerContext, payload: ByteBuf, promise: ChannelPromise): boolean {
    const size = this.#fieldLength;
    const field = payload.writer - payload.reader + this.#adjustment;
    if (size > 4 || field < 0 || field > this.#maxField) return false;
    return ctx.tryWritePrefixed(toWord(field, size, this.#isLittleEndian), size, payload, promise);
  }

  readonly #header: MakeHeader = (alloc, payloadLength, room) => {
    const field = payloadLength + this.#adjustment;
    if (field < 0 || field > this.#maxField) throw this.#doesNotFit(payloadLength, field);
    const header = alloc.buffer(this.#fieldLength + room);
    writeLength(header, field, this.#fieldLength, this.#isLittleEndian);
    return header;
  };

  #doesNotFit(payloadLength: number, field: number): EncoderError {
    return new EncoderError(
      `A payload of ${payloadLength} bytes needs a length field of ${field}, ` +
        `but a field of ${this.#fieldLength} bytes holds 0 to ${this.#maxField}`,
    );
  }
}
