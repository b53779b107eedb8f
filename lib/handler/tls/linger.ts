import { release } from '../../buffer/reference-counted';
import type { ChannelHandler, ChannelHandlerContext, ChannelPromise } from '../../channel';
import { ChannelInputShutdownEvent } from '../../channel/events';
import { schedule } from '../../channel/timer';

/** How long a peer has to finish. It is short, since a peer may keep its half open for good. */
const LINGER = 250;

/**
 * Goes first in the pipeline to take a close: it sends FIN, and drops input until the peer has
 * finished. The kernel answers input for a closed socket with a reset, and loses what it has not
 * sent. Over TLS that input may be no more than session tickets or the peer's close_notify.
 */
export class Linger implements ChannelHandler {
  private closing: ChannelPromise | undefined = undefined;
  private timer: NodeJS.Timeout | undefined = undefined;
  private hasInputEnded = false;

  /** `ticketTimeout` is how long to wait first for tickets, if the peer has yet to send them. */
  constructor(private ticketTimeout: number | undefined) {}

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    const { channel } = ctx;
    if (this.closing || this.hasInputEnded || !channel.isOpen) return void ctx.close(promise);
    this.closing = promise;
    this.closeAfter(ctx, this.ticketTimeout ?? LINGER);
    channel.closeFuture.observe(() => {
      clearTimeout(this.timer);
      promise.trySuccess();
    });
    channel.reads.linger();
    // It fails if the peer has gone, which closes the channel.
    channel.shutdownTransport().addListener(() => {});
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    release(message);
    if (!this.closing || this.ticketTimeout === undefined) return;
    // More may follow, since a server sends each ticket on its own.
    this.ticketTimeout = undefined;
    this.closeAfter(ctx, LINGER);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (!(event instanceof ChannelInputShutdownEvent))
      return void ctx.fireUserEventTriggered(event);
    this.hasInputEnded = true;
    if (this.closing) ctx.close();
  }

  /** A reset is how many peers answer close_notify, and no news to whoever is closing. */
  exceptionCaught(ctx: ChannelHandlerContext, error: NodeJS.ErrnoException): void {
    if (!this.closing || error.syscall !== 'read') ctx.fireExceptionCaught(error);
  }

  private closeAfter(ctx: ChannelHandlerContext, delay: number): void {
    clearTimeout(this.timer);
    // A turn later, so that what arrived while the thread was busy has been read.
    this.timer = schedule(ctx.channel, delay, () => ctx.channel.defer(() => void ctx.close()));
  }
}
