// What an open WebSocket does by itself: pongs, pings and the closing handshake (RFC 6455, section 7).
import { releaseIfLive } from '../common';
import {
  type ByteBuf,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  KeepAliveEvent,
  type ScheduledTask,
  ServerClosingEvent,
  TlsHandler,
} from '../index';
import { CloseCode, type CloseStatus, encodeStatus } from './close-status';
import { WebSocketProtocolError } from './errors';
import { type FrameListener, WebSocketFrameDecoder } from './frame-decoder';
import { FrameEncoder } from './frame-encoder';
import { encodeFrame, Opcode } from './frames';
import { Heartbeat } from './heartbeat';
import type { Settings } from './options';

/** How long, in ms, a close waits for running calls, and then for the peer's close frame. */
const CLOSE_TIMEOUT = 3000;
/** The longest that either wait lasts, while the program is behind with the peer's messages. */
const MAX_CLOSE_TIMEOUT = 30_000;

/** The most that a TLS record adds to a frame: its header, an IV, a MAC and padding. */
const TLS_OVERHEAD = 85;

const NORMAL: CloseStatus = { code: CloseCode.Normal, reason: '' };
const GOING_AWAY: CloseStatus = { code: CloseCode.GoingAway, reason: '' };
const INTERNAL_ERROR: CloseStatus = { code: CloseCode.InternalError, reason: '' };

const ignore = (): void => {};

/**
 * Stands behind the decoder, and frames what is written. The channel's own end does the closing: this
 * handler sends its close frame when `closeOutput` comes by, and passes that on at the peer's answer.
 */
export class WebSocketProtocolHandler implements ChannelHandler, FrameListener {
  readonly sharesMessages = true;
  readonly decoder: WebSocketFrameDecoder;

  private ctx!: ChannelHandlerContext;
  private readonly encoder: FrameEncoder;
  private heartbeat: Heartbeat | undefined = undefined;
  /** The latest ping that came while the peer was not reading. Only that one needs a pong. */
  private unansweredPing: Buffer | undefined = undefined;

  /** What our close frame will say, once something has decided that. */
  private status: CloseStatus | undefined = undefined;
  /** The peer's close frame, or the failure that took its place. */
  private outcome: CloseStatus | undefined = undefined;
  private promise: Promise<CloseStatus> | undefined = undefined;
  private resolve: ((outcome: CloseStatus) => void) | undefined = undefined;
  private hasSentClose = false;
  private hasInputEnded = false;
  /** The operations that wait for the peer's close frame. */
  private waiting: (() => unknown)[] | undefined = undefined;
  /** Limits the wait for running calls, and later the wait for the peer's close frame. */
  private timer: ScheduledTask | undefined = undefined;

  constructor(private readonly settings: Settings) {
    this.decoder = new WebSocketFrameDecoder(settings, this);
    this.encoder = FrameEncoder.for(settings);
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    const { pingInterval } = this.settings;
    // Messages that cross our close frame are delivered, unless a chain says that it must answer them.
    this.ctx = ctx.useClosingHandshake().readToEnd(true);
    if (pingInterval > 0) this.heartbeat = new Heartbeat(ctx, pingInterval, this);
    // A client that has finished sending during the handshake will send no close frame.
    this.hasInputEnded = ctx.channel.isInputShutdown;
  }

  /** Resolves only at the removal, since the decoder may find messages and a close frame until then. */
  get closed(): Promise<CloseStatus> {
    return (this.promise ??= new Promise((resolve) => {
      if (this.ctx.isRemoved) resolve(this.outcome!);
      else this.resolve = resolve;
    }));
  }

  handlerRemoved({ channel }: ChannelHandlerContext): void {
    const cause = channel.closedError?.cause as Error | undefined;
    this.outcome ??= { code: CloseCode.Abnormal, reason: cause?.message ?? '' };
    this.resolve?.(this.outcome);
    this.heartbeat?.cancel();
    this.encoder.close();
    this.passWaiting();
  }

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.hasSentClose) return void ctx.write(this.encoder.encode(ctx, message), promise);
    releaseIfLive(message);
    promise.tryFailure(
      ctx.channel.closedError ?? new ClosedChannelError('The WebSocket is closing'),
    );
  }

  tryJoinWrite(ctx: ChannelHandlerContext, message: unknown): boolean {
    if (this.hasSentClose || typeof message !== 'string') return false;
    let frame: ByteBuf;
    try {
      frame = this.encoder.encode(ctx, message);
    } catch {
      // `write` meets the same error, and has a future to report it through.
      return false;
    }
    if (!ctx.tryJoinWrite(frame)) ctx.write(frame);
    return true;
  }

  /** A failure is not reported, because it says only that the connection is lost. */
  private sendControl(opcode: number, payload: Buffer | string): ChannelFuture {
    const { ctx } = this;
    const frame = encodeFrame(ctx.alloc, opcode, payload, !this.settings.isServer);
    return ctx.writeAndFlush(frame).addListener(ignore);
  }

  // Pings.

  /** Messages may leave in the same system call, so no more is reported than the frame can take. */
  private sendKeepAlive(opcode: number, payload: Buffer | string): void {
    const { ctx } = this;
    const before = ctx.channel.sentBytes;
    const header = this.settings.isServer ? 2 : 6;
    const most = header + payload.length + (ctx.pipeline.get(TlsHandler) ? TLS_OVERHEAD : 0);
    this.sendControl(opcode, payload).addListener(() => {
      const bytes = Math.min(ctx.channel.sentBytes - before, most);
      if (ctx.channel.isOpen) ctx.fireUserEventTriggered(new KeepAliveEvent(bytes));
    });
  }

  onPing(payload: Buffer): void {
    const { isWritable } = this.ctx.channel;
    this.unansweredPing = isWritable ? undefined : payload;
    if (isWritable && !this.hasSentClose) this.sendKeepAlive(Opcode.PONG, payload);
  }

  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    if (this.unansweredPing !== undefined) this.onPing(this.unansweredPing);
    ctx.fireChannelWritabilityChanged();
  }

  takeHeard(): boolean {
    const { hasHeard } = this.decoder;
    this.decoder.hasHeard = false;
    return hasHeard;
  }

  ping(): void {
    this.sendKeepAlive(Opcode.PING, '');
  }

  onSilence(): void {
    const why = `No answer to a ping came within pingInterval, ${this.settings.pingInterval} ms`;
    this.ctx.channel.abort(new ClosedChannelError(why));
  }

  // What begins the end.

  /** As `socket.close`. The program has decided, so no message waits for its set-up any more. */
  closeWith(status: CloseStatus): void {
    this.ctx.channel.stopKeepingInput();
    this.end(status);
  }

  private end(status: CloseStatus): void {
    this.status ??= status;
    this.limitCalls();
    this.ctx.channel.end();
  }

  onClose(status: CloseStatus): void {
    this.outcome = status;
    this.end(status);
    this.endInput(undefined);
  }

  onFailure(error: Error): void {
    const isPeers = error instanceof WebSocketProtocolError;
    const status = isPeers ? { code: error.closeCode, reason: error.message } : INTERNAL_ERROR;
    this.status = this.outcome = status;
    this.ctx.fireExceptionCaught(error);
    this.onClose(status);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    const isServerClosing = event instanceof ServerClosingEvent;
    if (isServerClosing) this.status ??= GOING_AWAY;
    ctx.fireUserEventTriggered(event);
    if (isServerClosing) ctx.channel.end();
  }

  channelInputClosed(_ctx: ChannelHandlerContext, cause: Error | undefined): void {
    // Unlike TCP, a WebSocket is never half open.
    if (cause === undefined) this.end(NORMAL);
    this.endInput(cause);
  }

  /** Later handlers hear of the end once, at the close frame, unless an error follows that. */
  private endInput(cause: Error | undefined): void {
    const isNews = !this.hasInputEnded || cause !== undefined;
    this.hasInputEnded = true;
    if (isNews) this.ctx.fireChannelInputClosed(cause);
    if (!this.hasSentClose) return;
    this.passWaiting();
    // A message that has crossed our close frame may have begun a call.
    this.limitCalls();
  }

  /**
   * Replies go ahead of our close frame. But a call may run until its signal aborts, or await
   * `socket.closed`, and would then never end.
   */
  private limitCalls(): void {
    const { ctx } = this;
    const awaitsPeer = this.hasSentClose && !this.hasInputEnded;
    if (awaitsPeer || !ctx.channel.isOpen || this.timer !== undefined) return;
    this.startTimer(() => {
      // The messages that came before the peer's close frame are all delivered, however slowly.
      if (this.hasInputEnded && !ctx.channel.isInputShutdown) this.limitCalls();
      else ctx.channel.end({ waitForReads: false });
    });
  }

  private startTimer(giveUp: () => void, left = MAX_CLOSE_TIMEOUT): void {
    const { ctx } = this;
    this.timer = ctx.schedule(CLOSE_TIMEOUT, () => {
      this.timer = undefined;
      const isBehind = ctx.readsToEnd && ctx.channel.isReadingPaused;
      if (isBehind && left > CLOSE_TIMEOUT) this.startTimer(giveUp, left - CLOSE_TIMEOUT);
      else giveUp();
    });
  }

  // The closing handshake.

  get takesMessages(): boolean {
    return !this.hasSentClose || this.ctx.readsToEnd;
  }

  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.afterHandshake(() => promise.isDone || ctx.closeOutput(promise));
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    ctx.lingerOnClose({ timeout: CLOSE_TIMEOUT }).readToEnd(false);
    this.afterHandshake(() => ctx.close(promise));
  }

  /** Sends our close frame, and calls `passOn` when the peer's has come or will not come. */
  private afterHandshake(passOn: () => unknown): void {
    const { isActive } = this.ctx.channel;
    if (isActive && !this.hasSentClose) this.sendClose();
    (this.waiting ??= []).push(passOn);
    if (this.hasInputEnded || !this.ctx.channel.isActive) this.passWaiting();
  }

  private sendClose(): void {
    const { ctx } = this;
    this.hasSentClose = true;
    // The peer's answer may be behind messages that nothing will take.
    ctx.channel.stopKeepingInput();
    this.heartbeat?.cancel();
    this.timer?.cancel();
    // A peer that has left without a close frame awaits none.
    if (this.hasInputEnded && this.outcome === undefined) return;
    const status = this.status ?? (ctx.channel.endCause ? INTERNAL_ERROR : NORMAL);
    // Until the frame has left, `drainTimeout` is the limit.
    this.sendControl(Opcode.CLOSE, encodeStatus(status)).addListener(() => {
      if (this.hasInputEnded || !ctx.channel.isOpen) return;
      this.startTimer(() => this.endInput(undefined));
    });
  }

  private passWaiting(): void {
    const { waiting } = this;
    this.timer?.cancel();
    this.timer = this.waiting = undefined;
    if (waiting !== undefined) for (const passOn of waiting) passOn();
  }
}
