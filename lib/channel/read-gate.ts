import { Queue } from '../common/queue';
import type { ChannelHandlerContext } from './context';
import { ChannelInputShutdownEvent } from './events';

/**
 * Holds one handler's async `channelRead` to the channel's `maxConcurrency`. At the limit the
 * channel stops reading, so the only messages that wait here are those already decoded from the
 * last read.
 */
export class ReadGate {
  private running = 0;
  private readonly waiting = new Queue<unknown>();
  private isPausing = false;
  private isDraining = false;
  /** Whether a close has cost a message. None may follow it, or the stream would have a gap. */
  private hasDropped = false;
  private holdsEndOfInput = false;

  constructor(private readonly ctx: ChannelHandlerContext) {}

  /** Takes the message if it has to wait. */
  holdsBack(message: unknown): boolean {
    const { channel } = this.ctx;
    if (channel.isOpen) {
      if (!this.isPausing) return false;
      this.waiting.push(message);
    } else {
      // What a decoder gives up at the close has to arrive before channelInactive does, or never.
      if (this.waiting.length === 0 && !this.hasDropped) return false;
      channel.discard(message);
    }
    channel.reads.undelivered++;
    return true;
  }

  /** Takes the end of the input if it would overtake messages. Other events need not wait. */
  holdsBackEvent(event: unknown): boolean {
    if (event !== ChannelInputShutdownEvent.INSTANCE || this.waiting.length === 0) return false;
    return (this.holdsEndOfInput = true);
  }

  track(result: PromiseLike<unknown>): void {
    const { ctx } = this;
    this.running++;
    ctx.channel.reads.taskStarted();
    if (this.isFull) this.setPausing(true);
    result.then(
      () => this.settled(),
      (error) => {
        ctx.raise(error);
        this.settled();
      },
    );
  }

  /** For when the handler leaves the pipeline: what waited for it goes to the next one. */
  dissolve(): void {
    this.drain();
  }

  private get isFull(): boolean {
    return !this.ctx.isRemoved && this.running >= this.ctx.channel.settings.maxConcurrency;
  }

  private settled(): void {
    this.running--;
    this.drain();
    this.ctx.channel.reads.taskFinished();
  }

  private drain(): void {
    if (this.isDraining || !this.isPausing) return;
    const { ctx, waiting } = this;
    let delivered = false;
    this.isDraining = true;
    while (waiting.length > 0 && !this.isFull) {
      const message = waiting.shift();
      if (ctx.channel.isOpen) ctx.channel.reads.undelivered--;
      // After a close these are like the bytes that were never read.
      if (!ctx.channel.isOpen) {
        this.hasDropped = true;
        ctx.channel.discard(message);
      } else if (ctx.isRemoved) ctx.fireChannelRead(message);
      else ctx.deliver(message);
      delivered = true;
    }
    this.isDraining = false;
    if (!this.isFull) this.setPausing(false);
    if (delivered && ctx.channel.isOpen) ctx.deliverReadComplete();
    if (this.holdsEndOfInput && waiting.length === 0 && ctx.channel.isOpen) {
      this.holdsEndOfInput = false;
      ctx.deliverEvent(ChannelInputShutdownEvent.INSTANCE);
    }
  }

  private setPausing(pausing: boolean): void {
    if (pausing === this.isPausing) return;
    this.isPausing = pausing;
    if (pausing) this.ctx.channel.reads.pause();
    else this.ctx.channel.reads.resume();
  }
}
