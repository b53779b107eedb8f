import { userClock } from '../common';
import type { ChannelHandlerContext, ScheduledTask } from '../index';

/**
 * One deadline that moves with each request. Moving it later costs no timer: the one that is running
 * finds the new time when it fires.
 */
export class Deadline {
  private due = Infinity;
  private timer: ScheduledTask | undefined = undefined;
  private timerDue = Infinity;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly expire: () => void,
  ) {}

  /** Replaces the deadline with one in `delay` ms. 0 is none. */
  set(delay: number): void {
    if (delay === 0) return void (this.due = Infinity);
    this.due = userClock.now() + delay;
    if (this.due < this.timerDue) this.arm(delay);
  }

  cancel(): void {
    this.timer?.cancel();
    this.due = this.timerDue = Infinity;
  }

  private arm(delay: number): void {
    this.timer?.cancel();
    this.timerDue = this.due;
    this.timer = this.ctx.schedule(delay, () => this.check());
  }

  private check(): void {
    const left = this.due - userClock.now();
    this.timerDue = Infinity;
    if (left === Infinity) return;
    if (left > 0) return this.arm(left);
    this.due = Infinity;
    this.expire();
  }
}
