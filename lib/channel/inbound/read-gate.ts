import { Queue } from '../../common';
import type { ChannelHandlerContext } from '../pipeline/context';
import { flushes } from '../outbound/flush-scheduler';

/** An error or the end of the input, which waits behind the messages that came before it. */
class Event {
  constructor(
    readonly deliver: () => void,
    readonly outlastsClose: boolean,
  ) {}
}

/**
 * Holds one handler's async `channelRead` to the channel's `maxConcurrency`. At the limit the
 * channel stops reading, so the only messages that wait here are those already decoded from the
 * last read.
 */
export class ReadGate {
  private running = 0;
  /** Messages, and events between them. */
  private readonly waiting = new Queue<unknown>();
  private isPausing = false;
  private isHeld = false;
  private isDraining = false;
  private watchesClose = false;
  /** Whether a close has cost a message. None may follow it, or the stream would have a gap. */
  private hasDropped = false;

  constructor(private readonly ctx: ChannelHandlerContext) {}

  /** Takes the message if it has to wait. */
  holdsBack(message: unknown): boolean {
    const { core } = this.ctx;
    if (core.isOpen && !this.hasDropped) {
      if (!this.isPausing) return false;
      this.waiting.push(message);
    } else {
      // What a decoder gives up at the close has to arrive before channelInactive does, or never.
      if (this.waiting.length === 0 && !this.hasDropped) return false;
      core.discard(message);
    }
    core.input.undelivered++;
    return true;
  }

  /** Calls `deliver` behind the messages that wait. A close drops it, unless it outlasts that. */
  inTurn(deliver: () => void, outlastsClose: boolean): void {
    const { core } = this.ctx;
    if (this.waiting.length === 0 || !core.isOpen) return deliver();
    this.waiting.push(new Event(deliver, outlastsClose));
    if (!outlastsClose || this.watchesClose) return;
    this.watchesClose = true;
    core.closeFuture.addListener(() => this.drain());
  }

  track(result: PromiseLike<unknown>): void {
    this.running++;
    this.ctx.core.input.unfinished++;
    flushes.callStarted();
    if (this.isFull) this.setPausing(true);
    result.then(this.settled, this.failed);
  }

  /** While the handler holds its messages, they wait as they do at the limit. */
  hold(isHeld: boolean): void {
    this.isHeld = isHeld;
    if (isHeld) this.setPausing(true);
    else this.drain();
  }

  /** For when the handler leaves the pipeline: what waited for it goes to the next one. */
  dissolve(): void {
    this.drain();
  }

  private get isFull(): boolean {
    const { ctx } = this;
    return (this.isHeld || this.running >= ctx.core.settings.maxConcurrency) && !ctx.isRemoved;
  }

  // Made once, so that a call costs no closure.
  private readonly settled = (): void => {
    this.running--;
    if (this.isPausing) this.drain();
    this.ctx.core.input.finishOne();
    flushes.callSettled();
  };

  private readonly failed = (error: unknown): void => {
    this.ctx.raise(error);
    this.settled();
  };

  private drain(): void {
    if (this.isDraining || !this.isPausing) return;
    this.ctx.core.scope.runInAsyncScope(() => this.deliverWaiting());
  }

  private deliverWaiting(): void {
    const { ctx, waiting } = this;
    const { core } = ctx;
    let isInBatch = false;
    this.isDraining = true;
    while (waiting.length > 0) {
      const next = waiting.peek();
      if (next instanceof Event) {
        waiting.shift();
        if (isInBatch && core.isOpen) ctx.deliverReadComplete();
        isInBatch = false;
        const wasClosing = core.isClosing;
        if (core.isOpen || next.outlastsClose) next.deliver();
        // Whoever closes over an error wants nothing from behind it, also while the close takes time.
        if (!wasClosing && core.isClosing && waiting.length > 0) this.hasDropped = true;
      } else if (!core.isOpen || this.hasDropped) {
        // After a close these are like the bytes that were never read.
        this.hasDropped = true;
        core.discard(waiting.shift());
      } else if (this.isFull) {
        break;
      } else {
        this.deliverNext();
        isInBatch = true;
      }
    }
    this.isDraining = false;
    if (!this.isFull) this.setPausing(false);
    if (isInBatch && core.isOpen) ctx.deliverReadComplete();
  }

  private deliverNext(): void {
    const { ctx } = this;
    const message = this.waiting.shift();
    ctx.core.input.undelivered--;
    if (ctx.isRemoved) ctx.fireChannelRead(message);
    else ctx.deliver(message);
    flushes.sendIfDue();
  }

  private setPausing(pausing: boolean): void {
    if (pausing === this.isPausing) return;
    this.isPausing = pausing;
    if (pausing) this.ctx.core.input.pause();
    else this.ctx.core.input.resume();
  }
}
