import { ByteBuf } from '../../buffer/byte-buf';
import { Unpooled } from '../../buffer/unpooled';
import type { ChannelHandler, ChannelHandlerContext, ChannelPromise } from '../../channel';
import { ChannelInputShutdownEvent } from '../../channel/events';
import { className } from '../../common/class-name';
import { boolean, checkOptions, rule, type Rules } from '../../common/options';
import { asCodecError, EncoderError } from '../errors';
import { MessageToMessageDecoder } from '../message-to-message-decoder';
import { FrameDecoder } from './frame-decoder';

export interface StringEncoderOptions {
  /** `'utf8'` by default. */
  readonly encoding?: BufferEncoding;
}

export interface StringDecoderOptions extends StringEncoderOptions {
  /**
   * Whether each buffer is a whole message, so that no character continues in the next. By default
   * it is if one of the library's frame decoders comes earlier in the pipeline.
   */
  readonly framed?: boolean;
}

const ENCODER_RULES: Rules<StringEncoderOptions> = {
  encoding: rule('an encoding that Node supports', (value) => Buffer.isEncoding(value as string)),
};
const DECODER_RULES: Rules<StringDecoderOptions> = { ...ENCODER_RULES, framed: boolean };

/** How many of the last readable bytes are the start of a character. */
type TailMeasure = (bytes: ByteBuf) => number;

function utf8Tail(bytes: ByteBuf): number {
  for (let count = 1; count <= Math.min(3, bytes.readableBytes); count++) {
    const leadingOnes = Math.clz32(~(bytes.getUnsignedByte(bytes.writerIndex - count) << 24));
    if (leadingOnes !== 1) return leadingOnes > count && leadingOnes <= 4 ? count : 0;
  }
  return 0;
}

function utf16Tail(bytes: ByteBuf): number {
  const odd = bytes.readableBytes % 2;
  if (bytes.readableBytes < 2) return odd;
  const isHighSurrogate = (bytes.getUnsignedByte(bytes.writerIndex - odd - 1) & 0xfc) === 0xd8;
  return isHighSurrogate ? odd + 2 : odd;
}

function tailMeasureFor(encoding: string): TailMeasure {
  if (/^utf-?8$/i.test(encoding)) return utf8Tail;
  if (/^(utf-?16le|ucs-?2)$/i.test(encoding)) return utf16Tail;
  return /^base64/i.test(encoding) ? (bytes) => bytes.readableBytes % 3 : () => 0;
}

/**
 * Reads each `ByteBuf` as a string. On a bare stream, a character that is split between two reads
 * goes with the second. Bytes that are not valid in the encoding become U+FFFD.
 */
export class StringDecoder extends MessageToMessageDecoder<ByteBuf, string> {
  readonly sharable = true;
  readonly #encoding: BufferEncoding;
  readonly #framed: boolean | undefined;
  readonly #measureTail: TailMeasure;
  /** The start of a split character, for each pipeline that is in one. */
  #tails: WeakMap<ChannelHandlerContext, Buffer> | undefined = undefined;

  constructor(options: StringDecoderOptions = {}) {
    super();
    checkOptions(className(new.target), options, DECODER_RULES);
    this.#encoding = options.encoding ?? 'utf8';
    this.#framed = options.framed;
    this.#measureTail = tailMeasureFor(this.#encoding);
  }

  override acceptInboundMessage(message: unknown): boolean {
    return message instanceof ByteBuf;
  }

  protected decode(ctx: ChannelHandlerContext, message: ByteBuf, out: string[]): void {
    const held = this.#takeTail(ctx);
    const bytes = held ? Unpooled.copiedBuffer(held, message) : message;
    const tail = this.#measureTail(bytes);
    if (tail === 0 || (this.#framed ?? followsFrameDecoder(ctx))) {
      out.push(bytes.toString(this.#encoding));
      return;
    }
    const whole = bytes.readableBytes - tail;
    (this.#tails ??= new WeakMap()).set(ctx, bytes.toBuffer(bytes.writerIndex - tail, tail));
    if (whole > 0) out.push(bytes.getString(bytes.readerIndex, whole, this.#encoding));
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ChannelInputShutdownEvent) this.#endInput(ctx);
    ctx.fireUserEventTriggered(event);
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.#endInput(ctx);
    ctx.fireChannelInactive();
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    const tail = this.#takeTail(ctx);
    if (tail) ctx.fireChannelRead(Unpooled.wrappedBuffer(tail)).fireChannelReadComplete();
  }

  #endInput(ctx: ChannelHandlerContext): void {
    const text = this.#takeTail(ctx)?.toString(this.#encoding);
    if (text) ctx.fireChannelRead(text).fireChannelReadComplete();
  }

  #takeTail(ctx: ChannelHandlerContext): Buffer | undefined {
    const tail = this.#tails?.get(ctx);
    if (tail) this.#tails!.delete(ctx);
    return tail;
  }
}

function followsFrameDecoder(ctx: ChannelHandlerContext): boolean {
  for (const [name, handler] of ctx.pipeline) {
    if (name === ctx.name) break;
    if (handler instanceof FrameDecoder) return true;
  }
  return false;
}

/** Writes each string as a `ByteBuf`. Other messages pass by. */
export class StringEncoder implements ChannelHandler {
  readonly sharable = true;
  readonly #encoding: BufferEncoding;

  constructor(options: StringEncoderOptions = {}) {
    this.#encoding = checkOptions(className(new.target), options, ENCODER_RULES).encoding ?? 'utf8';
  }

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (typeof message !== 'string') return void ctx.write(message, promise);
    const bytes = ctx.alloc.buffer(Buffer.byteLength(message, this.#encoding));
    try {
      bytes.writeString(message, this.#encoding);
    } catch (error) {
      bytes.release();
      throw asCodecError(EncoderError, this, error);
    }
    ctx.write(bytes, promise);
  }
}
