import { release } from '../../buffer';
import {
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  DatagramPacket,
  ServerClosingEvent,
} from '../../channel';
import { isDeparture, sizeOf } from '../../common';
import type { Activity } from './activity';

/** The relay that a handler is one half of. */
export interface RelayOwner {
  readonly activity: Activity;
  readonly isServerClosing: boolean;
  /** The first error that has ended a channel. */
  cause: Error | undefined;
  serverClosing(client: RelayHandler): void;
  channelClosed(): void;
}

/** The last handler of one channel of a relay. It passes that channel's input to the `other`. */
export class RelayHandler implements ChannelHandler {
  ctx!: ChannelHandlerContext;
  readonly isStream: boolean;
  forwardedBytes = 0;
  isInputCut = false;

  private other!: RelayHandler;
  /** Whether the input has ended cleanly, or a closing server has stopped taking it. */
  private hasInputEnded = false;
  /** Whether the program has closed the channel with `close()`, and not with an abort or a reset. */
  private wasClosed = false;
  private hasStarted = false;
  private isGone = false;
  private hasWork = false;

  constructor(
    readonly channel: Channel,
    private readonly owner: RelayOwner,
  ) {
    this.isStream = channel.capabilities.stream;
  }

  /** No input moves until both handlers are in place. */
  static join(a: RelayHandler, b: RelayHandler): void {
    a.other = b;
    b.other = a;
    for (const side of [a, b]) {
      const { pipeline } = side.channel;
      // A channel that is not registered calls no handlerAdded, and a closed one keeps no handler.
      side.ctx = pipeline.addLast(side).context(side) ?? side.ctx;
    }
    for (const side of [a, b]) side.start();
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
  }

  private start(): void {
    const { channel } = this;
    this.hasStarted = true;
    if (!channel.isOpen) {
      // Nothing says how it ended, unless an error closed it.
      this.wasClosed = true;
      return this.closed();
    }
    if (this.isStream) channel.setOption('allowHalfOpen', true);
    // The peer has finished while its request for this relay was being handled, and awaits the reply.
    if (channel.isEnding && channel.isInputShutdown) this.beginWork();
    if (channel.isInputShutdown) this.endInput();
    channel.stopKeepingInput().startEarly().setOption('autoRead', true);
  }

  // Data.

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const { other } = this;
    if (other.channel.isOutputShutdown || this.hasInputEnded) return void release(message);
    const payload = message instanceof DatagramPacket ? message.content : message;
    this.forwardedBytes += sizeOf(payload);
    this.owner.activity.noteRead(this.channel);
    other.ctx.writeAndFlush(payload);
    if (!other.channel.isWritable && !other.channel.isOutputShutdown) ctx.pauseReading();
  }

  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    if (this.channel.isWritable) this.other.ctx.resumeReading();
    ctx.fireChannelWritabilityChanged();
  }

  // The end of one direction.

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (cause !== undefined) return this.exceptionCaught(ctx, cause);
    this.endInput();
    ctx.fireChannelInputClosed();
  }

  /** The other channel's input may have ended while this one was still connecting. */
  channelActive(ctx: ChannelHandlerContext): void {
    ctx.fireChannelActive();
    if (this.other.hasInputEnded) this.shutDownOutput();
  }

  /** For a closing server. The other peer sees a half-close, and what it still sends is delivered. */
  cutInput(): void {
    this.isInputCut = true;
    this.endInput();
    if (this.other.hasInputEnded) this.end();
  }

  private endInput(): void {
    this.hasInputEnded = true;
    this.ctx.expectInput(false);
    this.other.shutDownOutput();
  }

  private shutDownOutput(): void {
    const { channel } = this;
    // After `cutInput` the peer's own end may never come, nor the TLS handshake that a half-close awaits.
    if (this.isInputCut) return this.end();
    // If it fails then the channel closes, and the relay learns of that.
    if (channel.isActive && this.isStream) channel.shutdownOutput().addListener(() => {});
  }

  // The end of the channel.

  /** Sends what has been written, and closes. Input that waits has nowhere to go any more. */
  end(): void {
    if (this.channel.isOpen) this.channel.end({ waitForReads: false });
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ServerClosingEvent) {
      // An end that began while the request for this relay was being handled must wait for it.
      if (this.channel.isEnding && !this.hasInputEnded) {
        this.beginWork();
        ctx.expectInput(true);
      }
      this.owner.serverClosing(this);
    }
    ctx.fireUserEventTriggered(event);
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    // At a server's deadline, a plain end would make a transfer that is cut short look complete.
    if (this.owner.isServerClosing && !this.channel.isEnding && this.isStream) {
      this.channel.reset(new ClosedChannelError('The server has closed before the relay ended'));
      return void promise.trySuccess();
    }
    this.wasClosed = true;
    ctx.close(promise);
  }

  /** A stream has a gap after an error. A channel of datagrams has only lost one of them. */
  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    const isEveryday = this.isStream ? isDeparture(error) : error instanceof ClosedChannelError;
    if (!isEveryday) ctx.fireExceptionCaught(error);
    if (this.isStream) this.channel.reset(error);
  }

  /** It comes after the last input, which TLS and decoders may pass on behind the close. */
  handlerRemoved(): void {
    if (!this.hasStarted) return;
    // If the program has removed the handler, the stream cannot go on.
    this.channel.reset();
    this.closed();
  }

  private closed(): void {
    if (this.isGone) return;
    this.isGone = true;
    const { channel, other, owner } = this;
    const cause = channel.closedError!.cause as Error | undefined;
    const isIntended = cause === undefined && (this.wasClosed || channel.isEnding);
    owner.cause ??= cause;
    // A server that closes must also wait for the other channel, which it does not know of.
    this.beginWork();
    // A reset must not cost the other peer a part of a stream that was complete.
    const isAtStake = this.hasInputEnded && (cause === undefined || !other.hasDelivered);
    if (isAtStake || isIntended || !this.isStream) other.end();
    else other.channel.reset(cause, { afterFlushed: true });
    owner.channelClosed();
  }

  /** Whether the peer is known to have all that was written to it. */
  private get hasDelivered(): boolean {
    return this.channel.pendingBytes === 0 && this.channel.unacknowledgedBytes === 0;
  }

  /** Counts the relay as unfinished work of this channel, until both channels have closed. */
  beginWork(): void {
    if (!this.hasWork) this.ctx.beginWork('call');
    this.hasWork = true;
  }

  endWork(): void {
    this.ctx.endWork('call');
  }
}
