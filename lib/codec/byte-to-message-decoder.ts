import type { ByteBuf } from '../buffer';
import { MAX_CAPACITY } from '../buffer/internal';
import type { ChannelHandler, ChannelHandlerContext, Decodes } from '../channel';
import { PARSES_STREAM } from '../channel/internal';
import {
  boolean,
  checkOptions,
  className,
  IllegalStateError,
  integer,
  oneOf,
  type Rules,
} from '../common';
import type { Cumulator } from './cumulation';
import {
  DATAGRAM_REMEDY,
  DECODE_LAST,
  DECODE_STEP,
  DecoderDriver,
  HAS_ENDED,
  PARTIAL_REMEDY,
  PASS_ON,
  REMOVED,
} from './decoder-driver';
import { checkSynchronous, releaseAll } from './misuse';

/** Options for the constructor of a `ByteToMessageDecoder`. */
export interface ByteToMessageDecoderOptions {
  /**
   * How new bytes join those left over. `'merge'`, the default, copies them into one buffer.
   * `'composite'` copies less, but is slower to read from.
   */
  readonly cumulator?: Cumulator;
  /** Holding more undecoded bytes than this is an error, and closes the channel. 64 MiB by default. */
  readonly maxCumulationBytes?: number;
  /** The initial value of {@link ByteToMessageDecoder.singleDecode}. Off by default. */
  readonly singleDecode?: boolean;
  /**
   * Stops between messages while the channel is not reading, and gives one message for each
   * `read()` while `autoRead` is off. Use it if the output can be far larger than the input. Off by
   * default.
   */
  readonly paced?: boolean;
}

/** @internal */
export const DEFAULT_MAX_CUMULATION = 64 * 1024 * 1024;

/** @internal */
export const DECODER_RULES: Rules<ByteToMessageDecoderOptions> = {
  cumulator: oneOf('merge', 'composite'),
  maxCumulationBytes: integer(1, MAX_CAPACITY),
  singleDecode: boolean,
  paced: boolean,
};

/**
 * The base for a handler that turns a stream of bytes into messages. It keeps what `decode` has
 * not consumed until more arrives, and passes that on if it is removed. Messages other than
 * `ByteBuf`s pass by. A subclass that overrides a handler method must call `super`.
 */
export abstract class ByteToMessageDecoder<Out = unknown> implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<ByteBuf, Out, 'passed'>;

  /** Whether to decode only one message for each read. Useful just before a change of protocol. */
  singleDecode: boolean;

  /** Whether the input has ended, so that `decode` has been given its last bytes. @internal */
  [HAS_ENDED] = false;
  readonly #driver: DecoderDriver;

  /** Each channel needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: ByteToMessageDecoderOptions = {}) {
    checkOptions(className(new.target), options, DECODER_RULES);
    this.singleDecode = options.singleDecode ?? false;
    const {
      cumulator = 'merge',
      maxCumulationBytes = DEFAULT_MAX_CUMULATION,
      paced = false,
    } = options;
    this.#driver = new DecoderDriver(this, cumulator, maxCumulationBytes, paced);
  }

  /**
   * Reads from `input`, which is never empty, and pushes messages to `out`. If a message is
   * incomplete, return without reading it. This is called again as long as it consumes bytes, even
   * after a throw.
   *
   * It must not be async or release `input`. Retain any slice that it pushes.
   */
  protected abstract decode(ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void;

  /**
   * Called once at the end of the input, with the bytes that `decode` has left, which may be none.
   * By default it tries `decode` again, and warns if bytes are still left.
   */
  protected decodeLast(ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void {
    if (input.isReadable()) this.decode(ctx, input, out);
  }

  /** Frees what a subclass holds. Unlike `handlerRemoved`, it never runs inside `decode`. */
  protected decoderRemoved(_ctx: ChannelHandlerContext): void {}

  /** How many bytes have arrived and not been consumed yet. */
  protected get actualReadableBytes(): number {
    return this.#driver.cumulation.readableBytes;
  }

  /** The buffer of unconsumed bytes. The decoder owns it, and may replace it between reads. */
  protected get internalBuffer(): ByteBuf {
    return this.#driver.internalBuffer;
  }

  /** Throws if the decoder is marked `sharable`. An override must call `super`. */
  handlerAdded(_ctx: ChannelHandlerContext): void {
    if ((this as ChannelHandler).sharable !== true) return;
    throw new IllegalStateError(
      `${className(this)} holds the bytes of one stream, so it cannot be sharable`,
    );
  }

  /** Adds the bytes to those left over, and calls `decode`. An override must call `super`. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#driver.channelRead(ctx, message);
  }

  /**
   * With `autoRead` off, asks for more input if no message was complete. An override must call
   * `super`.
   */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#driver.channelReadComplete(ctx);
  }

  /** Passes the request on, unless a `paced` decoder can answer it from the bytes that it holds. */
  read(ctx: ChannelHandlerContext): void {
    this.#driver.read(ctx);
  }

  /** Decodes the remaining bytes, and then passes the end on. An override must call `super`. */
  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.#driver.channelInputClosed(ctx, cause);
  }

  /** Passes the event on, after the remaining messages if it marks the end of the input. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    this.#driver.userEventTriggered(ctx, event);
  }

  /** Decodes the remaining bytes, and then passes the event on. An override must call `super`. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#driver.channelInactive(ctx);
  }

  /** Passes unconsumed bytes to the next handler. Override `decoderRemoved` instead of this. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    this.#driver.handlerRemoved(ctx);
  }

  /** @internal */
  get [PARSES_STREAM](): true {
    return true;
  }

  /** The advice in the warning for adding this decoder to a datagram channel. @internal */
  get [DATAGRAM_REMEDY](): string {
    return 'decode packet.content in a MessageToMessageDecoder instead';
  }

  /**
   * The advice in the warning about `rest`, the bytes left at the end of the input. `undefined` if
   * the user has chosen to drop them. @internal
   */
  [PARTIAL_REMEDY](_rest: ByteBuf): string | undefined {
    if (this.decodeLast !== ByteToMessageDecoder.prototype.decodeLast) return undefined;
    return 'Override decodeLast() to pass such bytes on, to throw, or to drop them quietly';
  }

  /** Calls `decode` once. Returns whether calling it again could achieve more. @internal */
  [DECODE_STEP](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): boolean {
    const before = input.writer - input.reader;
    checkSynchronous(this.decode(ctx, input, out), 'decode');
    if (input.writer - input.reader < before) return true;
    if (out.length === 0 || ctx.isRemoved) return false;
    releaseAll(out);
    throw new IllegalStateError('decode() gave a message without consuming any input');
  }

  /** @internal */
  [DECODE_LAST](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void {
    checkSynchronous(this.decodeLast(ctx, input, out), 'decodeLast');
  }

  /**
   * Passes a message on at once, for a `decode` that must see its effects before continuing.
   * @internal
   */
  [PASS_ON](ctx: ChannelHandlerContext, message: Out): void {
    this.#driver.passOn(ctx, [message]);
  }

  /** @internal */
  [REMOVED](ctx: ChannelHandlerContext): void {
    this.decoderRemoved(ctx);
  }
}
