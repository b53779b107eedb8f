import { release } from '../../buffer';
import type { ChannelHandler, ChannelHandlerContext, ChannelPromise } from '../../channel';
import { realClock, type Timer } from '../../common';

/** How long a peer has to finish. It is short, since a peer may keep its half open for good. */
const LINGER = 250;

/**
 * Goes first in the pipeline to take a close: it sends FIN, and drops input until the peer has
 * finished. The kernel answers input for a closed socket with a reset, and loses what it has not
 * sent. Over TLS that input may be no more than session tickets or the peer's close_notify.
 */
export class Linger implements ChannelHandler {
  /** How long to wait first for tickets, if the peer has yet to send them. */
  ticketTimeout: number | undefined = undefined;
  hasPeerFinished = false;
  private timer: Timer | undefined = undefined;

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    const { channel } = ctx;
    if (this.timer || this.hasPeerFinished || !channel.isOpen) return void ctx.close(promise);
    this.closeAfter(ctx, this.ticketTimeout ?? LINGER);
    channel.closeFuture.addListener(() => {
      this.timer!.cancel();
      promise.trySuccess();
    });
    // It fails if the peer has gone, which closes the channel.
    ctx.closeOutput().addListener(() => {});
    ctx.read();
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    release(message);
    // More may follow, since a server sends each ticket on its own.
    if (this.timer && this.ticketTimeout !== undefined) this.closeAfter(ctx, LINGER);
    this.ticketTimeout = undefined;
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    ctx.read();
  }

  /** A reset is how many peers answer close_notify, and no news to whoever is closing. */
  channelInputClosed(ctx: ChannelHandlerContext): void {
    this.hasPeerFinished = true;
    if (this.timer) ctx.close();
  }

  private closeAfter(ctx: ChannelHandlerContext, delay: number): void {
    this.timer?.cancel();
    this.timer = realClock.after(delay, () => ctx.run(() => ctx.close()), { keepsAlive: true });
  }
}
