import { ByteBuf, Unpooled } from '../buffer';
import { type ChannelHandlerContext, ChannelInputShutdownEvent } from '../channel';
import { flushes } from '../channel/internal';
import { className } from '../common';
import { Cumulation, type Cumulator } from './cumulation';
import { asCodecError, DecoderError, TooLongFrameError } from './errors';
import { fireEach } from './fire-each';
import { inputReleased, warnOfDatagram, warnOfPartialFrame } from './misuse';

// These are symbols, so that no name in a user's subclass can collide with one.
export const DATAGRAM_REMEDY = Symbol('datagram remedy');
export const DECODE_STEP = Symbol('decode step');
export const DECODE_LAST = Symbol('decode last');
export const HAS_ENDED = Symbol('has ended');
export const PARTIAL_REMEDY = Symbol('partial frame remedy');
export const PASS_ON = Symbol('pass on');
export const REMOVED = Symbol('removed');

/** What a driver needs of its `ByteToMessageDecoder`. */
interface Decoder {
  readonly singleDecode: boolean;
  readonly [DATAGRAM_REMEDY]: string;
  [HAS_ENDED]: boolean;
  [DECODE_STEP](ctx: ChannelHandlerContext, input: ByteBuf, out: unknown[]): boolean;
  [DECODE_LAST](ctx: ChannelHandlerContext, input: ByteBuf, out: unknown[]): void;
  [PARTIAL_REMEDY](rest: ByteBuf): string | undefined;
  [REMOVED](ctx: ChannelHandlerContext): void;
}

/**
 * Turns a pipeline's events into calls of one decoder, and holds the bytes between them. It is a
 * class apart so that V8 sees one shape here, however many kinds of decoder a process has.
 */
export class DecoderDriver {
  readonly cumulation = new Cumulation();

  private isDecoding = false;
  /** Calls that came in while decoding, and wait for it to end. */
  private postponed: (() => void)[] | undefined = undefined;
  /** The stream cannot be followed any further, so input is dropped. */
  private isBroken = false;
  /** Whether `decode` has been seen to retain the input. If so, it is not the one that freed it. */
  private retainsFrames = false;

  private batchHadInput = false;
  private batchHadOutput = false;

  /** A paced decoder has stopped with input left. */
  private isHolding = false;
  /** A `read()` has reached a paced decoder since its last message. */
  private isAsked = false;
  private isResuming = false;
  /** The end of the input, which waits behind what a paced decoder holds. */
  private heldEnd: (() => void) | undefined = undefined;

  constructor(
    private readonly decoder: Decoder,
    private readonly cumulator: Cumulator,
    private readonly maxCumulation: number,
    private readonly isPaced: boolean,
  ) {}

  get internalBuffer(): ByteBuf {
    return this.cumulation.buffer ?? Unpooled.EMPTY_BUFFER;
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (this.isDecoding) return this.postponeRead(ctx, message);
    this.receive(ctx, message);
    if (this.postponed !== undefined) this.runPostponed();
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.isDecoding) return this.postpone(this.completeBatch.bind(this, ctx));
    this.completeBatch(ctx);
  }

  read(ctx: ChannelHandlerContext): void {
    if (!this.isPaced) return void ctx.read();
    this.isAsked = true;
    if (!this.isDecoding && !this.isResuming) this.resume(ctx);
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (this.isDecoding) return this.postpone(() => this.channelInputClosed(ctx, cause));
    if (this.isHolding) this.heldEnd = () => this.channelInputClosed(ctx, cause);
    // What an error has cut short is judged at the close, so that the error itself comes first.
    else if (cause !== undefined) ctx.fireChannelInputClosed(cause);
    else this.endInput(ctx, () => ctx.fireChannelInputClosed());
  }

  private releaseEnd(): void {
    const { heldEnd } = this;
    this.heldEnd = undefined;
    heldEnd?.();
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ChannelInputShutdownEvent) {
      this.endInput(ctx, () => ctx.fireUserEventTriggered(event));
    } else {
      ctx.fireUserEventTriggered(event);
    }
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    this.endInput(ctx, () => ctx.fireChannelInactive());
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    // New input no longer comes through here, so none may be asked for until the old has gone on.
    ctx.pipeline.holdReads();
    if (!this.isDecoding) {
      try {
        return this.handOver(ctx);
      } finally {
        ctx.pipeline.releaseReads();
      }
    }
    // Ahead of any postponed reads, whose bytes come after the ones held here.
    (this.postponed ??= []).unshift(() => {
      try {
        this.handOver(ctx);
      } catch (error) {
        ctx.raise(error);
      }
    });
    this.postpone(() => ctx.pipeline.releaseReads());
  }

  private receive(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf) || ctx.isRemoved) {
      warnOfDatagram(this.decoder, message, this.decoder[DATAGRAM_REMEDY]);
      return void ctx.fireChannelRead(message);
    }
    this.checkInputIsLive(ctx);
    if (this.isBroken) return void message.release();
    this.batchHadInput = true;
    try {
      this.cumulation.append(ctx.alloc, message, this.cumulator);
    } catch (error) {
      return this.giveUp(ctx, error);
    }
    if (!this.isHolding || !this.mustHold(ctx)) this.decodeAll(ctx, false);
    const held = this.cumulation.readableBytes;
    if (held > this.maxCumulation && !ctx.isRemoved) this.overflow(ctx, held);
  }

  /** Returns false if `decode` is stuck on an error. */
  private decodeAll(ctx: ChannelHandlerContext, isLast: boolean): boolean {
    this.checkInputIsLive(ctx);
    const input = this.cumulation.buffer;
    if (input === undefined) return true;
    // A new array is in V8's young generation, where storing a message costs the least.
    const out: unknown[] = [];
    let isStuck = false;
    this.isDecoding = true;
    this.isHolding = false;
    for (let goesOn = true; goesOn && !ctx.isRemoved && !this.isBroken;) {
      const before = input.writer - input.reader;
      if (before === 0) break;
      const { refs } = input.storage;
      try {
        goesOn = this.decoder[DECODE_STEP](ctx, input, out);
        if (input.storage.refs !== refs) this.retainsFrames = input.storage.refs > refs;
      } catch (error) {
        goesOn = input.readableBytes < before && input.refCnt > 0;
        isStuck = !goesOn;
        this.passOn(ctx, out);
        this.report(ctx, error);
      }
      const hasMore = input.writer > input.reader;
      if (hasMore) flushes.beginMessage();
      const hadOutput = this.passOn(ctx, out);
      if (hasMore) flushes.endMessage();
      if (input.storage.refs === 0) {
        this.checkInputIsLive(ctx);
      } else if (hadOutput && !isLast) {
        if (this.decoder.singleDecode) break;
        if (!this.isPaced || !input.isReadable()) continue;
        // Later decoders ask again only after a batch that gave them nothing, so each answer is one.
        if (this.isAsked && !ctx.core.input.isAuto) ctx.fireChannelReadComplete();
        if ((this.isHolding = this.mustHold(ctx))) break;
      }
    }
    this.isDecoding = false;
    if (!input.isReadable() || this.isBroken) this.cumulation.clear();
    // A read() that came in meanwhile, and that the input held here could not answer.
    if (this.isAsked && !this.isHolding && !this.isResuming && !isLast) this.forwardRead(ctx);
    return !isStuck;
  }

  /** Frames share the input's count, so one release too many of a frame frees the input. */
  private checkInputIsLive(ctx: ChannelHandlerContext): void {
    if (this.cumulation.buffer?.storage.refs !== 0) return;
    this.giveUp(ctx, inputReleased(this.decoder, this.retainsFrames));
  }

  /** Empties `out`. Returns whether it held anything. */
  passOn(ctx: ChannelHandlerContext, out: unknown[]): boolean {
    if (out.length === 0) return false;
    this.batchHadOutput = true;
    this.isAsked = false;
    // pop() keeps the array's storage, which setting its length would drop for every message.
    if (out.length === 1) ctx.fireChannelRead(out.pop());
    else fireEach(ctx, out.splice(0));
    return true;
  }

  private report(ctx: ChannelHandlerContext, thrown: unknown): void {
    const wasClosing = ctx.core.isClosing;
    ctx.raise(asCodecError(DecoderError, this.decoder, thrown));
    // Whoever closes the channel over an error does not want the bytes behind it decoded.
    if (!wasClosing && ctx.core.isClosing) this.isBroken = true;
  }

  private overflow(ctx: ChannelHandlerContext, held: number): void {
    const message =
      `${className(this.decoder)} holds ${held} bytes that it has not decoded, ` +
      `and maxCumulationBytes is ${this.maxCumulation}`;
    this.giveUp(ctx, new TooLongFrameError(message));
  }

  /** Bytes have been lost, so there is no telling where the next message starts. */
  private giveUp(ctx: ChannelHandlerContext, thrown: unknown): void {
    this.isBroken = true;
    this.isHolding = false;
    this.cumulation.clear();
    this.report(ctx, thrown);
    ctx.close();
  }

  private completeBatch(ctx: ChannelHandlerContext): void {
    const { isStarved } = this;
    this.batchHadInput = this.batchHadOutput = false;
    this.checkInputIsLive(ctx);
    try {
      this.cumulation.compact(ctx.alloc);
    } catch (error) {
      this.giveUp(ctx, error);
    }
    // Whoever asked for a message is still waiting for it.
    if (isStarved && !ctx.core.input.isAuto) ctx.read();
    ctx.fireChannelReadComplete();
  }

  /** Whether the batch has used up a read, and has given nothing for it. */
  private get isStarved(): boolean {
    return this.batchHadInput && !this.batchHadOutput && !this.isHolding;
  }

  private mustHold({ channel }: ChannelHandlerContext): boolean {
    return channel.core.input.isAuto ? channel.core.input.isPaused : !this.isAsked;
  }

  /** Answers `read()` from the input that is held, in a loop since each answer may ask again. */
  private resume(ctx: ChannelHandlerContext): void {
    this.isResuming = true;
    while (this.isHolding && !this.mustHold(ctx)) {
      this.batchHadOutput = false;
      this.decodeAll(ctx, false);
      const hadOutput = this.batchHadOutput;
      this.batchHadInput = this.batchHadOutput = false;
      this.runPostponed();
      if (hadOutput) ctx.fireChannelReadComplete();
    }
    this.isResuming = false;
    if (this.isHolding) return;
    if (this.heldEnd !== undefined) this.releaseEnd();
    else if (this.isAsked || ctx.core.input.isAuto) this.forwardRead(ctx);
  }

  private forwardRead(ctx: ChannelHandlerContext): void {
    this.isAsked = this.batchHadInput = false;
    ctx.read();
  }

  private endInput(ctx: ChannelHandlerContext, forward: () => void): void {
    if (this.isDecoding) return this.postpone(() => this.endInput(ctx, forward));
    if (!this.decoder[HAS_ENDED] && !ctx.isRemoved) {
      this.decoder[HAS_ENDED] = true;
      this.batchHadOutput = false;
      const isSound = this.decodeAll(ctx, true);
      if (isSound && !this.isBroken && !ctx.isRemoved) this.decodeRest(ctx);
      if (!ctx.isRemoved) this.cumulation.clear();
      const hadOutput = this.batchHadOutput;
      this.runPostponed();
      if (hadOutput) ctx.fireChannelReadComplete();
    }
    forward();
  }

  private decodeRest(ctx: ChannelHandlerContext): void {
    const out: unknown[] = [];
    this.isDecoding = true;
    try {
      this.decoder[DECODE_LAST](ctx, this.internalBuffer, out);
      this.reportRest(ctx);
    } catch (error) {
      this.passOn(ctx, out);
      this.report(ctx, error);
    }
    this.passOn(ctx, out);
    this.isDecoding = false;
  }

  private reportRest(ctx: ChannelHandlerContext): void {
    const rest = this.internalBuffer;
    // An error that cut the input short has been reported itself.
    if (!rest.isReadable() || ctx.isRemoved || ctx.core.closeCause !== undefined) return;
    const remedy = this.decoder[PARTIAL_REMEDY](rest);
    if (remedy !== undefined) warnOfPartialFrame(this.decoder, rest.readableBytes, remedy);
  }

  private handOver(ctx: ChannelHandlerContext): void {
    const { channel } = ctx;
    const isEmpty = this.cumulation.readableBytes === 0;
    // The batch's channelReadComplete, which would ask for more, will not come here.
    const leavesNothing = isEmpty && this.isStarved && !channel.core.input.isAuto;
    const owesRead =
      leavesNothing || (this.isHolding && (this.isAsked || channel.core.input.isAuto));
    this.isHolding = this.batchHadInput = false;
    if (isEmpty) this.cumulation.clear();
    else ctx.fireChannelRead(this.cumulation.take()).fireChannelReadComplete();
    if (owesRead) ctx.read();
    this.releaseEnd();
    this.decoder[REMOVED](ctx);
  }

  /** Apart from `channelRead`, which would otherwise allocate this closure's scope on every call. */
  private postponeRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.postpone(() => this.receive(ctx, message));
  }

  private postpone(call: () => void): void {
    (this.postponed ??= []).push(call);
  }

  private runPostponed(): void {
    for (let call; (call = this.postponed?.shift());) call();
    this.postponed = undefined;
  }
}
