import { release } from '../buffer';
import type { ChannelHandler, ChannelHandlerContext, ScheduledTask } from '../channel';
import { nextTurn, now, realClock, type Timer } from '../common';

/** A peer that has been sent the end, and keeps its half open, is left after this much silence, in ms. */
export const QUIET_TIME = 100;
/** One that keeps sending is left after this long. */
const MAX_LINGER = 2000;

/** The event loop reads its sockets between two turns. */
export function afterNextRead(task: () => unknown): void {
  nextTurn(() => nextTurn(task));
}

/**
 * Ends a stream without losing its last replies. The kernel answers unread input on a closed socket
 * with a reset, and drops what it has yet to send. So this goes first in the pipeline, discards new
 * input there, and closes only when the output has ended and the peer has finished or is silent.
 */
export class Farewell implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  private hasDiscarded = false;
  private hasPeerFinished = false;
  /** Set when the end of the output has been sent. */
  private deadline: number | undefined = undefined;
  private timer: Timer | ScheduledTask | undefined = undefined;

  /** `wasIdle`: the peer was owed nothing, so it need not be waited for unless it sends more. */
  constructor(private readonly wasIdle: boolean) {}

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
  }

  handlerRemoved(): void {
    this.timer?.cancel();
  }

  channelRead(_ctx: ChannelHandlerContext, message: unknown): void {
    release(message);
    this.hasDiscarded = true;
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.deadline !== undefined) this.linger();
    ctx.fireChannelReadComplete().read();
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.hasPeerFinished = true;
    if (this.deadline !== undefined) ctx.close();
    // Behind a gap, the decoders would take what they hold for a whole last message.
    else if (cause !== undefined || !this.hasDiscarded) ctx.fireChannelInputClosed(cause);
  }

  /** Sends what is left, and then closes. */
  finish(): void {
    const { ctx } = this;
    this.watchProgress();
    ctx
      .read()
      .channel.shutdownOutput()
      .addListener(({ cause }) => {
        if (cause !== undefined || this.hasPeerFinished) return void ctx.close();
        this.deadline = now() + MAX_LINGER;
        this.linger();
        if (this.wasIdle) afterNextRead(() => this.hasDiscarded || this.leave());
      });
  }

  /** A peer that takes nothing for `drainTimeout` must not keep the connection, or see a proper end. */
  private watchProgress(): void {
    const { ctx } = this;
    const timeout = ctx.channel.getOption('drainTimeout');
    if (!timeout) return;
    const { sentBytes } = ctx.channel;
    this.timer = ctx.schedule(timeout, () => {
      if (ctx.channel.sentBytes === sentBytes) ctx.channel.reset();
      else this.watchProgress();
    });
  }

  private linger(): void {
    this.timer?.cancel();
    if (!this.ctx.channel.isOpen) return;
    const left = this.deadline! - now();
    if (left <= 0) return this.leave();
    this.timer = realClock.after(Math.min(QUIET_TIME, left), () => this.leave());
  }

  private leave(): void {
    this.ctx.run(() => this.ctx.close());
  }
}
