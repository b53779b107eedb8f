import type { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import type { ChannelFuture, ChannelHandlerContext } from '../../channel';
import type { Engine } from './engine';
import { TlsTruncatedError } from './errors';
import { TlsCloseCompletionEvent } from './events';
import { RecordBoundaries } from './record-boundaries';

/**
 * The way into a `TlsHandler`. It gives records to the engine, and passes plaintext on only when
 * the transport itself would read. So it holds no more than the plaintext of the last reads.
 */
export class Inbox {
  /** Whether plaintext may be passed on. */
  isOpen = false;
  hasReceived = false;
  hasTransportEnded = false;
  /** What the input has failed with, on the wire or in TLS. */
  cause: Error | undefined = undefined;
  /** Whether the end of the plaintext has been passed on. */
  hasEnded = false;

  /** The read that the engine gets next. Later ones wait in the pipeline. */
  private records: ByteBuf | undefined = undefined;
  private readonly boundaries = new RecordBoundaries();
  /** The record that completes while the channel is ending is the last that it waits for. */
  private hasHadLastRecord = false;
  private isRefusing = false;
  private isInBatch = false;
  /** With `autoRead` off, whether a `read()` has not been answered yet. */
  private isAsked = false;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly handshake: ChannelFuture,
    public requiresCloseNotify: boolean,
  ) {}

  /** Whether the engine has had all the records that there will be. */
  get isExhausted(): boolean {
    return this.hasTransportEnded && this.records === undefined;
  }

  /** Whether the peer has sent a part of a record, and a graceful end should wait for the rest. */
  get isInsideRecord(): boolean {
    if (!this.boundaries.isInsideRecord || this.isRefusing) return false;
    return !this.hasHadLastRecord || this.ctx.channel.isOutputShutdown;
  }

  /** Takes ownership of `buffer`. */
  add(buffer: ByteBuf): void {
    this.isInBatch = true;
    if (this.isRefusing || !buffer.isReadable()) return void buffer.release();
    this.hasReceived = true;
    this.records = buffer;
    if (this.boundaries.follow(buffer) && this.isOpen)
      this.hasHadLastRecord = this.ctx.channel.isEnding;
  }

  /** Has later reads wait, if the engine has not taken the last one. */
  holdIfBehind(): void {
    if (this.records !== undefined) this.ctx.holdMessages();
  }

  endBatch(): void {
    this.isInBatch = false;
    this.askIfStarved();
  }

  ask(): void {
    this.isAsked = !this.isAuto;
  }

  private get isAuto(): boolean {
    return this.ctx.channel.getOption('autoRead')!;
  }

  /** Whether a `read()` has to go on to the transport. */
  get needsRead(): boolean {
    return this.isAsked || this.isAuto || !this.handshake.isDone;
  }

  /** The handshake needs input whatever `autoRead` says, and part of a record answers no read. */
  askIfStarved(): void {
    const { channel } = this.ctx;
    if (!this.isAuto && channel.isOpen && this.needsRead) this.ctx.read();
  }

  /** Drops all input from now on. */
  refuse(): void {
    this.isRefusing = true;
    releaseIfLive(this.records);
    this.records = undefined;
    this.ctx.resumeMessages();
  }

  feed(engine: Engine): void {
    const { records } = this;
    if (records === undefined || !engine.canDecrypt) return;
    this.records = undefined;
    try {
      engine.decrypt(records);
    } finally {
      releaseIfLive(records);
    }
    this.ctx.resumeMessages();
  }

  hasSomethingToDeliver(engine: Engine): boolean {
    return engine.hasPlaintext || engine.hasReceivedCloseNotify || this.hasTransportEnded;
  }

  /** Passes on what is wanted, and behind it the end of the input. */
  deliver(engine: Engine): void {
    if (engine.hasPlaintext && this.isWanted) this.passOn(engine);
    const isOver = engine.hasReceivedCloseNotify || (this.isExhausted && !engine.error);
    if (isOver && !engine.hasPlaintext && this.isWanted) this.end(engine, this.cause);
  }

  /** Ends the plaintext. After close_notify it is whole, whatever became of the connection. */
  end(engine: Engine, cause: Error | undefined): void {
    if (this.hasEnded) return;
    // Handlers flush their replies when a batch completes, and after the end that could be too late.
    if (this.isInBatch) this.ctx.fireChannelReadComplete();
    if (!this.ctx.channel.isOpen) return;
    const truncation = this.announceEnd(engine, cause);
    this.cause = truncation && (cause ?? (this.requiresCloseNotify ? truncation : undefined));
    this.ctx.fireChannelInputClosed(this.cause);
  }

  /** The channel has closed, so what is held goes on whether it is wanted or not. */
  finish(engine: Engine): void {
    if (this.hasEnded) return;
    const cause = this.ctx.channel.closedError?.cause as Error | undefined;
    // Without a cause it was closed from this side, by someone who wants no more.
    if (cause === undefined) return;
    if (engine.hasPlaintext && !this.isRefusing) this.passOn(engine);
    this.announceEnd(engine, cause);
  }

  private get isWanted(): boolean {
    const { channel } = this.ctx;
    if (!this.isOpen || this.isRefusing || !channel.isOpen || channel.isReadingPaused) return false;
    return this.isAuto || this.isAsked;
  }

  private passOn(engine: Engine): void {
    const { ctx } = this;
    this.isAsked = false;
    ctx.fireChannelRead(engine.takePlaintext());
    // Later decoders ask again only after a batch that gave them nothing, so each answer is one.
    if (!this.isInBatch || this.isAsked) ctx.fireChannelReadComplete();
  }

  private announceEnd(engine: Engine, cause: Error | undefined): Error | undefined {
    this.hasEnded = true;
    const isClean = engine.hasReceivedCloseNotify;
    const error = isClean ? undefined : new TlsTruncatedError(cause && { cause });
    this.ctx.fireUserEventTriggered(new TlsCloseCompletionEvent(error));
    return error;
  }
}
