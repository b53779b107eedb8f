import { ByteBuf, Unpooled } from '../../buffer';
import { type ChannelHandlerContext, ChannelInputShutdownEvent } from '../../channel';
import { boolean, checkOptions, className, rule, type Rules } from '../../common';
import { MessageToMessageDecoder } from '../message-to-message-decoder';
import { warnOfDatagram, warnOfPlace } from '../misuse';
import { findCharset } from './charset';
import { FrameDecoder } from './frame-decoder';
import { LineBasedFrameDecoder } from './line-based-frame-decoder';
import { type TextSettings, TextStream } from './text-stream';

/**
 * Options for `new StringDecoder()`. With the default `Encoding`, the type also fits a
 * `StringEncoder`.
 */
export interface StringDecoderOptions<Encoding extends string = BufferEncoding> {
  /** An encoding of `Buffer`, or any other label that `TextDecoder` knows. `'utf8'` by default. */
  readonly encoding?: Encoding;
  /**
   * Whether each buffer is a whole message, so that no character continues in the next buffer. By
   * default, true on a UDP session, or behind one of the library's frame decoders.
   */
  readonly framed?: boolean;
  /** Make invalid bytes a `CorruptedFrameError` instead of U+FFFD. Off by default. */
  readonly fatal?: boolean;
  /** Read a byte-order mark at the start as text, instead of checking and dropping it. */
  readonly ignoreBOM?: boolean;
}

const RULES: Rules<StringDecoderOptions<string>> = {
  encoding: rule(
    'an encoding that Buffer or TextDecoder knows',
    (value) => typeof value === 'string' && findCharset(value) !== undefined,
  ),
  framed: boolean,
  fatal: boolean,
  ignoreBOM: boolean,
};

/**
 * Decodes each `ByteBuf` to a string. Without a frame decoder, a character that is split between
 * two reads goes with the second. A byte-order mark at the start of the stream is dropped. The mark
 * of a different encoding is an error, and nothing after it is passed on.
 */
export class StringDecoder extends MessageToMessageDecoder<ByteBuf, string> {
  /** One instance can serve many channels. It keeps each channel's state apart. */
  readonly sharable = true;
  readonly #settings: TextSettings;
  readonly #framed: boolean | undefined;
  readonly #streams = new WeakMap<ChannelHandlerContext, TextStream>();

  /** Throws if an option or the encoding is unknown. */
  constructor(options: StringDecoderOptions<BufferEncoding | (string & {})> = {}) {
    super();
    const {
      encoding = 'utf8',
      fatal = false,
      ignoreBOM = false,
    } = checkOptions(className(new.target), options, RULES);
    const takesEitherOrder = /^utf-16$/i.test(encoding);
    const charset = findCharset(encoding)!;
    this.#settings = { owner: this, charset, takesEitherOrder, fatal, ignoreBOM };
    this.#framed = options.framed;
  }

  /** Accepts `ByteBuf`s. Other messages pass by. */
  override acceptInboundMessage(message: unknown): boolean {
    if (message instanceof ByteBuf) return true;
    const remedy = 'a string would lose the sender, so call packet.content.toString() instead';
    warnOfDatagram(this, message, remedy);
    return false;
  }

  protected decode(ctx: ChannelHandlerContext, message: ByteBuf, out: string[]): void {
    const text = (this.#streams.get(ctx) ?? this.#start(ctx)).read(message);
    if (text !== undefined) out.push(text);
  }

  /** Deals with a character that the input ended inside, and passes the end on. */
  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (cause === undefined) this.#endInput(ctx);
    ctx.fireChannelInputClosed(cause);
  }

  /** Passes the event on. If it marks the end of the input, an unfinished character goes first. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ChannelInputShutdownEvent) this.#endInput(ctx);
    ctx.fireUserEventTriggered(event);
  }

  /** Deals with a character that the input ended inside, and passes the event on. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#endInput(ctx);
    ctx.fireChannelInactive();
  }

  /** Passes on an unfinished character: as bytes if it can, or else as at the end of the input. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    const held = this.#streams.get(ctx)?.takeHeld();
    if (held) ctx.fireChannelRead(Unpooled.wrappedBuffer(held)).fireChannelReadComplete();
    // TextDecoder does not give back the bytes that it holds.
    else this.#endInput(ctx);
  }

  #start(ctx: ChannelHandlerContext): TextStream {
    const stream = new TextStream(
      this.#settings,
      () => this.#framed ?? ctx.channel.capabilities.session ?? framerBefore(ctx) !== undefined,
    );
    this.#streams.set(ctx, stream);
    this.#checkPlace(ctx);
    return stream;
  }

  #checkPlace(ctx: ChannelHandlerContext): void {
    const framer = framerBefore(ctx);
    if (framer === undefined) {
      if (![...ctx.pipeline].some(([, handler]) => handler instanceof FrameDecoder)) return;
      const problem = 'comes before a frame decoder, which passes strings on uncut';
      warnOfPlace(this, problem, 'add the frame decoder first');
    } else if (framer instanceof LineBasedFrameDecoder) {
      if (!this.#settings.charset.name.startsWith('utf-16')) return;
      const problem = 'reads UTF-16 behind a LineBasedFrameDecoder, which cuts line ends in half';
      warnOfPlace(this, problem, "use a DelimiterBasedFrameDecoder with the line ends' bytes");
    }
  }

  #endInput(ctx: ChannelHandlerContext): void {
    try {
      const text = this.#streams.get(ctx)?.end();
      if (text !== undefined) ctx.fireChannelRead(text).fireChannelReadComplete();
    } catch (error) {
      ctx.fireExceptionCaught(error);
    }
  }
}

/** The nearest of the library's frame decoders that comes before `ctx`. */
function framerBefore(ctx: ChannelHandlerContext): FrameDecoder | undefined {
  let framer: FrameDecoder | undefined;
  for (const [name, handler] of ctx.pipeline) {
    if (name === ctx.name) break;
    if (handler instanceof FrameDecoder) framer = handler;
  }
  return framer;
}
