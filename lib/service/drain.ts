import type { ChannelHandler, ChannelHandlerContext } from '../channel';
import { realClock, type Timer } from '../common';
import { QUIET_TIME } from './farewell';

/**
 * Ends a stream of `receive` when its server closes. Such a peer awaits no replies, so it could not
 * tell that input was discarded. It is sent the end, which asks it to stop, and all that it sends is
 * delivered until it finishes or is silent. One that goes on meets the server's timeout, which is
 * counted.
 */
export class Drain implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  private autoRead = true;
  private hasEndedOutput = false;
  private isWaitingForCalls = false;
  private timer: Timer | undefined = undefined;

  constructor(
    /** That of `receive`. The end starts behind it, so that the signal of its calls stays live. */
    private readonly source: ChannelHandlerContext,
    private readonly onSilence: () => void,
  ) {}

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    // The calls for what has been read may still write, and new input would put the end off for ever.
    this.autoRead = ctx.channel.getOption('autoRead')!;
    ctx.channel.setOption('autoRead', false);
    this.advance();
  }

  handlerRemoved(): void {
    this.timer?.cancel();
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    ctx.fireChannelReadComplete();
    this.advance();
  }

  channelReadingChanged(ctx: ChannelHandlerContext): void {
    ctx.fireChannelReadingChanged();
    this.advance();
  }

  /** Each step waits until the handlers have finished with all that was read. */
  private advance(): void {
    const { ctx } = this;
    this.timer?.cancel();
    if (this.isWaitingForCalls || ctx.channel.isReadingPaused || !ctx.channel.isOpen) return;
    const busy = ctx.whenReadsSettle();
    if (busy !== undefined) {
      this.isWaitingForCalls = true;
      void busy.then(() => {
        this.isWaitingForCalls = false;
        ctx.run(() => this.advance());
      });
    } else if (this.hasEndedOutput) {
      this.timer = realClock.after(QUIET_TIME, () => ctx.run(() => this.leave()));
    } else {
      // By then earlier handlers have passed on all that they held.
      this.timer = realClock.after(0, () => ctx.run(() => this.endOutput()));
    }
  }

  private get isBusy(): boolean {
    return this.ctx.channel.isReadingPaused || this.ctx.whenReadsSettle() !== undefined;
  }

  private endOutput(): void {
    const { channel } = this.ctx;
    if (!this.isBusy && channel.isOpen) {
      this.hasEndedOutput = true;
      channel.setOption('autoRead', this.autoRead);
      // It fails only if the peer has gone, and the channel then closes by itself.
      if (!channel.isOutputShutdown)
        this.source
          .flush()
          .closeOutput()
          .addListener(() => {});
    }
    this.advance();
  }

  /** With `autoRead` off, silence says nothing about the peer. */
  private leave(): void {
    if (this.isBusy) this.advance();
    else if (this.ctx.channel.getOption('autoRead')) this.onSilence();
  }
}
