import { ByteBuf, Unpooled } from '../buffer';
import { type ChannelHandlerContext, ChannelInputShutdownEvent } from '../channel';
import { Demand } from '../channel/internal';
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

/** A decoder that cannot wait after a close gives so many messages, however long that takes. */
const LAST_MESSAGES = 1024;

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
  /** The decoder has left the pipeline, and has yet to pass its bytes on. */
  private owesHandOver = false;
  /** The stream cannot be followed any further, so input is dropped. */
  private isBroken = false;
  /** Whether `decode` has been seen to retain the input. If so, it is not the one that freed it. */
  private retainsFrames = false;

  /** Whether the last read has given no message and no error, as a header would. */
  private hasKeptInput = false;

  private batchHadInput = false;
  private batchHadOutput = false;

  /** A `read()` waits for this decoder's next message: it is paced, or had to stop before it had one. */
  private isAsked = false;
  private isResuming = false;
  /** The message that input completes while the channel is ending is the last that it waits for. */
  private hasLateInput = false;
  private hasHadLastMessage = false;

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
    this.leave(ctx);
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.isDecoding) return ctx.ensureGate().postpone(this.completeBatch.bind(this, ctx));
    this.completeBatch(ctx);
  }

  read(ctx: ChannelHandlerContext): void {
    if (!this.isPaced || ctx.core.input.isAuto) return void ctx.read();
    this.isAsked = true;
    if (this.isDecoding || this.isResuming) return;
    if (isSuspended(ctx)) ctx.gate!.drain();
    else this.forwardRead(ctx);
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (this.isDecoding) ctx.ensureGate().postpone(() => this.channelInputClosed(ctx, cause));
    // What an error has cut short is judged at the close, so that the error itself comes first.
    else if (cause !== undefined) ctx.fireChannelInputClosed(cause);
    else this.endInput(ctx, () => ctx.fireChannelInputClosed());
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ChannelInputShutdownEvent) {
      this.endInput(ctx, () => ctx.fireUserEventTriggered(event));
    } else {
      ctx.fireUserEventTriggered(event);
    }
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    // This side has cut the input off, so the bytes that are left are no last message.
    if (ctx.core.wasCutOff || ctx.core.shutdownIfAny?.hasCutInput) this.isBroken = true;
    this.endInput(ctx, () => ctx.fireChannelInactive());
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    // New input no longer comes through here, so none may be asked for until the old has gone on.
    ctx.pipeline.holdReads();
    this.owesHandOver = true;
    if (this.isDecoding) ctx.gate?.lock();
    else if (!isSuspended(ctx)) this.leave(ctx);
  }

  /** Ends a call from outside. What had to wait for the decoding happens now. */
  private leave(ctx: ChannelHandlerContext): void {
    if (this.owesHandOver) this.handOver(ctx);
    ctx.gate?.unlock();
  }

  private receive(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf) || ctx.isRemoved) {
      warnOfDatagram(this.decoder, message, this.decoder[DATAGRAM_REMEDY]);
      return void ctx.fireChannelRead(message);
    }
    this.checkInputIsLive(ctx);
    if (this.isBroken) return void message.release();
    this.batchHadInput = true;
    this.hasKeptInput ||= message.isReadable();
    this.hasLateInput = ctx.core.isEnding;
    try {
      this.cumulation.append(ctx.alloc, message, this.cumulator);
    } catch (error) {
      return this.giveUp(ctx, error);
    }
    this.decodeAll(ctx, false);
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
    const { turn } = ctx.core.input;
    let isStuck = false;
    // Whether `decode` has been given all the bytes, and wants more.
    let isShort = true;
    this.isDecoding = true;
    for (let goesOn = true, steps = 1; goesOn && !ctx.isRemoved && !this.isBroken; steps++) {
      const before = input.writer - input.reader;
      if (before === 0) break;
      const { refs } = input.storage;
      let failure: unknown[] | undefined;
      try {
        goesOn = this.decoder[DECODE_STEP](ctx, input, out);
        if (input.storage.refs !== refs) this.retainsFrames = input.storage.refs > refs;
      } catch (error) {
        goesOn = input.readableBytes < before && input.refCnt > 0;
        isStuck = !goesOn;
        failure = [error];
      }
      const hasMore = goesOn && input.writer > input.reader;
      const hadOutput = out.length > 0;
      if (hasMore) turn.beginMessage();
      const isPassed = !hadOutput || this.passOn(ctx, out, !isLast && failure === undefined);
      if (failure !== undefined) this.report(ctx, failure[0]);
      if (hasMore) turn.endMessage();
      if (input.storage.refs === 0) {
        this.checkInputIsLive(ctx);
      } else if (!isLast && (!isPassed || (hasMore && this.stopsAfter(ctx, hadOutput, steps)))) {
        isShort = false;
        break;
      }
    }
    this.isDecoding = false;
    if (!input.isReadable() || this.isBroken) this.cumulation.clear();
    this.declareInput(ctx, isShort && !isStuck && !isLast);
    // A read() that came in meanwhile, and that the input held here could not answer.
    if (this.isAsked && !this.isResuming && !isLast && !isSuspended(ctx)) this.forwardRead(ctx);
    return !isStuck;
  }

  /** Tells a graceful end whether the peer is inside a message. */
  private declareInput(ctx: ChannelHandlerContext, wantsMore: boolean): void {
    const { input } = ctx.core;
    const isAwaited = wantsMore && (!this.hasHadLastMessage || ctx.channel.isOutputShutdown);
    const isKept = this.hasKeptInput && (ctx.demands & Demand.Declares) === 0;
    input.demand(ctx, Demand.Partial, isAwaited && this.cumulation.buffer !== undefined);
    input.demand(ctx, Demand.Kept, isAwaited && isKept);
  }

  /**
   * After a close a decoder still works through its bytes, turn by turn. But it cannot wait for a
   * handler, and the output of a paced one has no bound.
   */
  private mayWait({ core, gate }: ChannelHandlerContext): boolean {
    return core.isOpen || !(this.isPaced || core.wasCutOff || core.input.isStopped || gate?.isHeld);
  }

  /** Whether to stop although bytes are left. Unless they await new input, it suspends the decoder. */
  private stopsAfter(ctx: ChannelHandlerContext, hadOutput: boolean, steps: number): boolean {
    const { core } = ctx;
    if (hadOutput && this.decoder.singleDecode) return true;
    if (!this.mayWait(ctx)) {
      const isLate = core.input.turn.isOver && (this.isPaced || steps >= LAST_MESSAGES);
      return (isLate || ctx.gate?.isHeld === true) && this.dropRest(ctx);
    }
    const isPacedNow = this.isPaced && hadOutput;
    // Later decoders ask again only after a batch that gave them nothing, so each answer is one.
    if (isPacedNow && this.isAsked) ctx.fireChannelReadComplete();
    if (ctx.isRemoved || !(core.input.mustSuspend(ctx) || (isPacedNow && !this.isWanted(ctx))))
      return false;
    // The read() that has brought these bytes is still owed a message.
    if (this.isStarved && !core.input.isAuto) this.isAsked = true;
    this.suspend(ctx);
    return true;
  }

  /** No later turn will come. The bytes count as one lost message, since nobody knows their number. */
  private dropRest(ctx: ChannelHandlerContext): true {
    ctx.core.work.messages++;
    return (this.isBroken = true);
  }

  /** Whether the channel wants a paced decoder's next message. */
  private isWanted({ core: { input } }: ChannelHandlerContext): boolean {
    return input.isAuto ? !input.isPaused : this.isAsked;
  }

  private suspend(ctx: ChannelHandlerContext): void {
    ctx.ensureGate().suspend(() => this.resume(ctx));
  }

  private resume(ctx: ChannelHandlerContext): void {
    const { core } = ctx;
    const mustWait = core.input.mustSuspend(ctx) || (this.isPaced && !this.isWanted(ctx));
    if (!ctx.isRemoved && mustWait && this.mayWait(ctx)) return this.suspend(ctx);
    this.isResuming = true;
    this.batchHadOutput = false;
    if (!core.isOpen && ctx.gate!.isHeld) this.dropRest(ctx);
    if (!ctx.isRemoved) this.decodeAll(ctx, false);
    const hadOutput = this.batchHadOutput;
    this.batchHadInput = this.batchHadOutput = false;
    this.leave(ctx);
    if (hadOutput) ctx.fireChannelReadComplete();
    this.isResuming = false;
    if (!this.isAsked || ctx.isRemoved) return;
    if (this.isPaced) this.read(ctx);
    else if (!isSuspended(ctx)) this.forwardRead(ctx);
  }

  /** Frames share the input's count, so one release too many of a frame frees the input. */
  private checkInputIsLive(ctx: ChannelHandlerContext): void {
    if (this.cumulation.buffer?.storage.refs !== 0) return;
    this.giveUp(ctx, inputReleased(this.decoder, this.retainsFrames));
  }

  /** Empties `out`. Returns false if the turn has ended, and some of the messages wait for the next. */
  passOn(ctx: ChannelHandlerContext, out: unknown[], mayStop = false): boolean {
    if (out.length === 0) return true;
    this.batchHadOutput = true;
    this.isAsked = this.hasKeptInput = false;
    this.hasHadLastMessage = this.hasLateInput;
    if (out.length > 1) return this.passSeveral(ctx, out.splice(0), mayStop);
    // pop() keeps the array's storage, which setting its length would drop for every message.
    ctx.fireChannelRead(out.pop());
    return true;
  }

  private passSeveral(ctx: ChannelHandlerContext, messages: unknown[], mayStop: boolean): boolean {
    return fireEach(ctx, messages, mayStop ? () => this.resume(ctx) : undefined);
  }

  private report(ctx: ChannelHandlerContext, thrown: unknown): void {
    const wasClosing = ctx.core.isClosing;
    this.hasKeptInput = false;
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
    this.cumulation.clear();
    this.report(ctx, thrown);
    ctx.close();
  }

  private completeBatch(ctx: ChannelHandlerContext): void {
    const isStarved = this.isStarved && !isSuspended(ctx);
    this.batchHadInput = this.batchHadOutput = false;
    this.checkInputIsLive(ctx);
    try {
      if (!isSuspended(ctx)) this.cumulation.compact(ctx.alloc);
    } catch (error) {
      this.giveUp(ctx, error);
    }
    // Whoever asked for a message is still waiting for it.
    if (isStarved && !ctx.core.input.isAuto) ctx.read();
    ctx.fireChannelReadComplete();
  }

  /** Whether the batch has used up a read, and has given nothing for it. */
  private get isStarved(): boolean {
    return this.batchHadInput && !this.batchHadOutput;
  }

  private forwardRead(ctx: ChannelHandlerContext): void {
    this.isAsked = this.batchHadInput = false;
    ctx.read();
  }

  private endInput(ctx: ChannelHandlerContext, forward: () => void): void {
    if (this.isDecoding) return ctx.ensureGate().postpone(() => this.endInput(ctx, forward));
    if (!this.decoder[HAS_ENDED] && !ctx.isRemoved) {
      this.decoder[HAS_ENDED] = true;
      this.batchHadOutput = false;
      const isSound = this.decodeAll(ctx, true);
      if (isSound && !this.isBroken && !ctx.isRemoved) this.decodeRest(ctx);
      if (!ctx.isRemoved) this.cumulation.clear();
      const hadOutput = this.batchHadOutput;
      this.leave(ctx);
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
    const { gate, pipeline } = ctx;
    const isEmpty = this.cumulation.readableBytes === 0;
    // The batch's channelReadComplete, which would ask for more, will not come here.
    const owesRead = this.isAsked || (isEmpty && this.isStarved && !ctx.core.input.isAuto);
    this.owesHandOver = this.isAsked = this.batchHadInput = false;
    try {
      if (isEmpty) this.cumulation.clear();
      else ctx.fireChannelRead(this.cumulation.take()).fireChannelReadComplete();
      if (owesRead) ctx.read();
      this.decoder[REMOVED](ctx);
    } catch (error) {
      ctx.raise(error);
    }
    if (gate === undefined) pipeline.releaseReads();
    else gate.inOrder(() => pipeline.releaseReads(), true);
  }

  /** Apart from `channelRead`, which would otherwise allocate this closure's scope on every call. */
  private postponeRead(ctx: ChannelHandlerContext, message: unknown): void {
    ctx.ensureGate().postpone(() => this.channelRead(ctx, message));
  }
}

const isSuspended = ({ gate }: ChannelHandlerContext): boolean => gate?.isSuspended === true;
