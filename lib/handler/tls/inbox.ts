import type { ByteBuf } from '../../buffer';
import type { ChannelFuture, ChannelHandlerContext } from '../../channel';
import { Queue } from '../../common/queue';
import type { Engine } from './engine';
import { TlsTruncatedError } from './errors';
import { TlsCloseCompletionEvent } from './events';
import { join } from './outbox';

/**
 * The way into a `TlsHandler`. It gives records to the engine, and passes plaintext on only when
 * the transport itself would read. So it holds no more than the plaintext of the last reads.
 */
export class Inbox {
  /** Whether plaintext may be passed on. */
  isOpen = false;
  hasReceived = false;
  hasTransportEnded = false;
  /** Whether the end of the plaintext has been passed on. */
  hasEnded = false;

  private readonly records = new Queue<Buffer>();
  private isRefusing = false;
  private isPausing = false;
  private isInBatch = false;
  /** With `autoRead` off, whether a `read()` has not been answered yet. */
  private isAsked = false;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly handshake: ChannelFuture,
    private readonly requiresCloseNotify: boolean,
  ) {}

  /** Whether the engine has had all the records that there will be. */
  get isExhausted(): boolean {
    return this.hasTransportEnded && this.records.length === 0;
  }

  /** Takes ownership of `buffer`. Node may read the bytes after the release, so they are copied. */
  add(buffer: ByteBuf): void {
    this.isInBatch = true;
    if (buffer.isReadable() && !this.isRefusing) {
      this.hasReceived = true;
      this.records.push(buffer.toBuffer());
    }
    buffer.release();
  }

  endBatch(): void {
    this.isInBatch = false;
    this.askIfStarved();
  }

  ask(): void {
    this.isAsked = !this.ctx.channel.reads.isAuto;
  }

  /** Whether a `read()` has to go on to the transport. */
  get needsRead(): boolean {
    return this.isAsked || this.ctx.channel.reads.isAuto || !this.handshake.isDone;
  }

  /** The handshake needs input whatever `autoRead` says, and part of a record answers no read. */
  askIfStarved(): void {
    const { channel } = this.ctx;
    if (!channel.reads.isAuto && channel.isOpen && this.needsRead) this.ctx.read();
  }

  /** Drops all input from now on. */
  refuse(): void {
    this.isRefusing = true;
    while (this.records.shift());
    this.setPausing(false);
  }

  feed(engine: Engine): void {
    const { records } = this;
    while (records.length > 0 && engine.canDecrypt) engine.decrypt(records.shift()!);
    this.setPausing(records.length > 0);
  }

  /** Passes on what is wanted. Returns true once, when that includes the end of the input. */
  deliver(engine: Engine): boolean {
    if (engine.plaintext.length > 0 && this.isWanted) this.passOn(engine);
    const isOver = engine.hasReceivedCloseNotify || (this.isExhausted && !engine.error);
    if (!isOver || this.hasEnded || engine.plaintext.length > 0 || !this.isWanted) return false;
    this.end(engine);
    return true;
  }

  /** The channel has closed, so what is held goes on whether it is wanted or not. */
  finish(engine: Engine): void {
    const cause = this.ctx.channel.closeCause;
    // Without a cause it was closed from this side, by someone who wants no more.
    if (this.hasEnded || cause === undefined) return;
    if (engine.plaintext.length > 0 && !this.isRefusing) this.passOn(engine);
    this.end(engine, cause);
  }

  private get isWanted(): boolean {
    const { channel } = this.ctx;
    if (!this.isOpen || this.isRefusing || !channel.isOpen || channel.reads.isPaused) return false;
    return channel.reads.isAuto || this.isAsked;
  }

  private passOn(engine: Engine): void {
    const { ctx } = this;
    this.isAsked = false;
    ctx.fireChannelRead(join(ctx.alloc, engine.plaintext.splice(0), 'a read from a TLS stream'));
    if (!this.isInBatch) ctx.fireChannelReadComplete();
  }

  private end(engine: Engine, cause?: Error): void {
    this.hasEnded = true;
    const isClean = engine.hasReceivedCloseNotify;
    const error = isClean ? undefined : new TlsTruncatedError(cause && { cause });
    this.ctx.fireUserEventTriggered(new TlsCloseCompletionEvent(error));
    if (error && !cause && this.requiresCloseNotify) throw error;
  }

  private setPausing(pausing: boolean): void {
    if (pausing === this.isPausing) return;
    this.isPausing = pausing;
    if (pausing) this.ctx.channel.reads.pause();
    else this.ctx.channel.reads.resume();
  }
}
