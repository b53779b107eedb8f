import { ByteBuf } from '../buffer/byte-buf';
import { MAX_CAPACITY } from '../buffer/storage';
import { Unpooled } from '../buffer/unpooled';
import type { ChannelHandler, ChannelHandlerContext } from '../channel';
import { ChannelInputShutdownEvent } from '../channel/events';
import { IllegalStateError } from '../common/errors';
import { boolean, checkOptions, integer, oneOf, type Rules } from '../common/options';
import { Cumulation, type Cumulator } from './cumulation';
import { asCodecError, DecoderError, TooLongFrameError } from './errors';
import { checkSynchronous, releaseAll } from './misuse';

export interface ByteToMessageDecoderOptions {
  /** `'merge'` by default. `'composite'` copies less, and is slower to read from. */
  readonly cumulator?: Cumulator;
  /** Holding more undecoded bytes than this is an error, and closes the channel. 64 MiB by default. */
  readonly maxCumulationBytes?: number;
  /** The first value of {@link ByteToMessageDecoder.singleDecode}. */
  readonly singleDecode?: boolean;
  /**
   * Stop between messages while the channel is not reading, and give one message for each `read()`
   * while `autoRead` is off. It is for decoders whose output can be far larger than their input.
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

// Internals are symbols and #private, so that no name in a user's subclass can collide with one.
/** @internal */
export const DECODE_STEP = Symbol('decode step');
/** @internal */
export const DECODE_LAST = Symbol('decode last');
/** @internal */
export const HAS_ENDED = Symbol('has ended');

/**
 * The base for a handler that turns a stream of bytes into messages. It keeps what `decode` has
 * not consumed until more arrives, and passes that on if it is removed. Messages other than
 * `ByteBuf`s pass by. A subclass that overrides a handler method must call `super`.
 */
export abstract class ByteToMessageDecoder<Out = unknown> implements ChannelHandler {
  /** Whether to stop after one message for each read, as before a change of protocol. */
  singleDecode: boolean;

  readonly #cumulator: Cumulator;
  readonly #maxCumulation: number;
  readonly #isPaced: boolean;
  readonly #cumulation = new Cumulation();
  readonly #out: Out[] = [];

  #isDecoding = false;
  /** Calls that came in while decoding, and wait for it to end. */
  #postponed: (() => void)[] | undefined = undefined;
  /** No more input will follow what `decode` is given. @internal */
  [HAS_ENDED] = false;
  /** The stream cannot be followed any further, so input is dropped. */
  #isBroken = false;

  #batchHadInput = false;
  #batchHadOutput = false;

  /** A paced decoder has stopped with input left. */
  #isHolding = false;
  /** A `read()` has reached a paced decoder since its last message. */
  #isAsked = false;
  #isResuming = false;

  constructor(options: ByteToMessageDecoderOptions = {}) {
    checkOptions(new.target.name, options, DECODER_RULES);
    this.singleDecode = options.singleDecode ?? false;
    this.#cumulator = options.cumulator ?? 'merge';
    this.#maxCumulation = options.maxCumulationBytes ?? DEFAULT_MAX_CUMULATION;
    this.#isPaced = options.paced ?? false;
  }

  /**
   * Consumes bytes from `input`, which is never empty, and pushes messages to `out`. It is called
   * again for as long as it consumes any, also after it throws, and its messages are passed on
   * between the calls. It must not release `input`, and must retain a slice that it pushes.
   */
  protected abstract decode(ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void;

  /** Is called once at the end of the input, with what `decode` has left, which may be nothing. */
  protected decodeLast(ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void {
    if (input.isReadable()) this.decode(ctx, input, out);
  }

  /** Frees what a subclass holds. Unlike `handlerRemoved`, it never runs inside `decode`. */
  protected decoderRemoved(_ctx: ChannelHandlerContext): void {}

  /** How many bytes have arrived and not been consumed. */
  protected get actualReadableBytes(): number {
    return this.#cumulation.readableBytes;
  }

  /** The buffer that holds those bytes. The decoder owns it, and replaces it between reads. */
  protected get internalBuffer(): ByteBuf {
    return this.#cumulation.buffer ?? Unpooled.EMPTY_BUFFER;
  }

  handlerAdded(_ctx: ChannelHandlerContext): void {
    this.#checkNotSharable();
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (this.#isDecoding) return this.#postponeRead(ctx, message);
    this.#receive(ctx, message);
    if (this.#postponed !== undefined) this.#runPostponed();
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.#isDecoding) return this.#postpone(this.#completeBatch.bind(this, ctx));
    this.#completeBatch(ctx);
  }

  read(ctx: ChannelHandlerContext): void {
    if (!this.#isPaced) return void ctx.read();
    this.#isAsked = true;
    if (!this.#isDecoding && !this.#isResuming) this.#resume(ctx);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ChannelInputShutdownEvent) {
      this.#endInput(ctx, () => ctx.fireUserEventTriggered(event));
    } else {
      ctx.fireUserEventTriggered(event);
    }
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.#endInput(ctx, () => ctx.fireChannelInactive());
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    if (!this.#isDecoding) return this.#handOver(ctx);
    // Ahead of any postponed reads, whose bytes come after the ones held here.
    (this.#postponed ??= []).unshift(() => {
      try {
        this.#handOver(ctx);
      } catch (error) {
        ctx.raise(error);
      }
    });
  }

  /** Calls `decode` once. Returns whether calling it again could achieve more. @internal */
  [DECODE_STEP](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): boolean {
    const before = input.readableBytes;
    checkSynchronous(this.decode(ctx, input, out), 'decode');
    if (input.readableBytes < before) return true;
    if (out.length === 0 || ctx.isRemoved) return false;
    releaseAll(out);
    throw new IllegalStateError('decode() gave a message without consuming any input');
  }

  /** @internal */
  [DECODE_LAST](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void {
    checkSynchronous(this.decodeLast(ctx, input, out), 'decodeLast');
  }

  #checkNotSharable(): void {
    if ((this as ChannelHandler).sharable !== true) return;
    throw new IllegalStateError(
      `${this.constructor.name} holds the bytes of one stream, so it cannot be sharable`,
    );
  }

  #receive(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf) || ctx.isRemoved) return void ctx.fireChannelRead(message);
    if (this.#isBroken) return void message.release();
    this.#batchHadInput = true;
    try {
      this.#cumulation.append(ctx.alloc, message, this.#cumulator);
    } catch (error) {
      return this.#giveUp(ctx, error);
    }
    if (!this.#isHolding || !this.#mustHold(ctx)) this.#decodeAll(ctx, false);
    const held = this.#cumulation.readableBytes;
    if (held > this.#maxCumulation && !ctx.isRemoved) this.#overflow(ctx, held);
  }

  /** Returns false if `decode` is stuck on an error. */
  #decodeAll(ctx: ChannelHandlerContext, isLast: boolean): boolean {
    const input = this.#cumulation.buffer;
    if (input === undefined) return true;
    const out = this.#out;
    let isStuck = false;
    this.#isDecoding = true;
    this.#isHolding = false;
    for (let goesOn = true; goesOn && input.isReadable() && !ctx.isRemoved && !this.#isBroken;) {
      const before = input.readableBytes;
      try {
        goesOn = this[DECODE_STEP](ctx, input, out);
      } catch (error) {
        goesOn = input.readableBytes < before && input.refCnt > 0;
        isStuck = !goesOn;
        this.#passOn(ctx);
        this.#report(ctx, error);
      }
      const hadOutput = this.#passOn(ctx);
      if (input.refCnt === 0) {
        const mistake = 'decode() released its input, or gave a slice of it that was not retained';
        this.#giveUp(ctx, new IllegalStateError(mistake));
      } else if (hadOutput && !isLast) {
        if (this.singleDecode) break;
        this.#isHolding = this.#isPaced && input.isReadable() && this.#mustHold(ctx);
        if (this.#isHolding) break;
      }
    }
    this.#isDecoding = false;
    if (!input.isReadable() || this.#isBroken) this.#cumulation.clear();
    // A read() that came in meanwhile, and that the input held here could not answer.
    if (this.#isAsked && !this.#isHolding && !this.#isResuming && !isLast) this.#forwardRead(ctx);
    return !isStuck;
  }

  /** Empties `out`. Returns whether it held anything. */
  #passOn(ctx: ChannelHandlerContext): boolean {
    const out = this.#out;
    if (out.length === 0) return false;
    this.#batchHadOutput = true;
    this.#isAsked = false;
    // pop() keeps the array's storage, which setting its length would drop for every message.
    if (out.length === 1) ctx.fireChannelRead(out.pop());
    else for (const message of out.splice(0)) ctx.fireChannelRead(message);
    return true;
  }

  #report(ctx: ChannelHandlerContext, thrown: unknown): void {
    const wasOpen = ctx.channel.isOpen;
    ctx.raise(asCodecError(DecoderError, this, thrown));
    // Whoever closes the channel over an error does not want the bytes behind it decoded.
    if (wasOpen && !ctx.channel.isOpen) this.#isBroken = true;
  }

  #overflow(ctx: ChannelHandlerContext, held: number): void {
    const message =
      `${this.constructor.name} holds ${held} bytes that it has not decoded, ` +
      `and maxCumulationBytes is ${this.#maxCumulation}`;
    this.#giveUp(ctx, new TooLongFrameError(message));
  }

  /** Bytes have been lost, so there is no telling where the next message starts. */
  #giveUp(ctx: ChannelHandlerContext, thrown: unknown): void {
    this.#isBroken = true;
    this.#isHolding = false;
    this.#cumulation.clear();
    this.#report(ctx, thrown);
    ctx.close();
  }

  #completeBatch(ctx: ChannelHandlerContext): void {
    const isStarved = this.#batchHadInput && !this.#batchHadOutput && !this.#isHolding;
    this.#batchHadInput = this.#batchHadOutput = false;
    try {
      this.#cumulation.compact(ctx.alloc);
    } catch (error) {
      this.#giveUp(ctx, error);
    }
    // Whoever asked for a message is still waiting for it.
    if (isStarved && !ctx.channel.autoRead) ctx.read();
    ctx.fireChannelReadComplete();
  }

  #mustHold({ channel }: ChannelHandlerContext): boolean {
    return channel.autoRead ? channel.isReadPaused : !this.#isAsked;
  }

  /** Answers `read()` from the input that is held, in a loop since each answer may ask again. */
  #resume(ctx: ChannelHandlerContext): void {
    this.#isResuming = true;
    while (this.#isHolding && !this.#mustHold(ctx)) {
      this.#batchHadOutput = false;
      this.#decodeAll(ctx, false);
      const hadOutput = this.#batchHadOutput;
      this.#runPostponed();
      if (hadOutput) ctx.fireChannelReadComplete();
    }
    this.#isResuming = false;
    if (!this.#isHolding && (this.#isAsked || ctx.channel.autoRead)) this.#forwardRead(ctx);
  }

  #forwardRead(ctx: ChannelHandlerContext): void {
    this.#isAsked = this.#batchHadInput = false;
    ctx.read();
  }

  #endInput(ctx: ChannelHandlerContext, forward: () => void): void {
    if (this.#isDecoding) return this.#postpone(() => this.#endInput(ctx, forward));
    if (!this[HAS_ENDED] && !ctx.isRemoved) {
      this[HAS_ENDED] = true;
      this.#batchHadOutput = false;
      const isSound = this.#decodeAll(ctx, true);
      if (isSound && !this.#isBroken && !ctx.isRemoved) this.#decodeRest(ctx);
      if (!ctx.isRemoved) this.#cumulation.clear();
      const hadOutput = this.#batchHadOutput;
      this.#runPostponed();
      if (hadOutput) ctx.fireChannelReadComplete();
    }
    forward();
  }

  #decodeRest(ctx: ChannelHandlerContext): void {
    this.#isDecoding = true;
    try {
      this[DECODE_LAST](ctx, this.internalBuffer, this.#out);
    } catch (error) {
      this.#passOn(ctx);
      this.#report(ctx, error);
    }
    this.#passOn(ctx);
    this.#isDecoding = false;
  }

  #handOver(ctx: ChannelHandlerContext): void {
    const owesRead = this.#isHolding && (this.#isAsked || ctx.channel.autoRead);
    this.#isHolding = false;
    if (this.#cumulation.readableBytes === 0) this.#cumulation.clear();
    else ctx.fireChannelRead(this.#cumulation.take()).fireChannelReadComplete();
    if (owesRead) ctx.channel.read();
    this.decoderRemoved(ctx);
  }

  /** Apart from `channelRead`, which would otherwise allocate this closure's scope on every call. */
  #postponeRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#postpone(() => this.#receive(ctx, message));
  }

  #postpone(call: () => void): void {
    (this.#postponed ??= []).push(call);
  }

  #runPostponed(): void {
    for (let call; (call = this.#postponed?.shift());) call();
    this.#postponed = undefined;
  }
}
