import type { Channel } from '../channel';
import { type Timer, userClock } from '../common';
import { LinkedSet } from './linked-set';

/** The channels of a pool that nobody is using. Each is closed if it stays for `timeout`. */
export class IdleChannels<C extends Channel> {
  private readonly channels = new LinkedSet<C>();
  private readonly deadlines = new Map<C, { readonly at: number; readonly timer: Timer }>();

  constructor(
    private readonly isFifo: boolean,
    private readonly timeout: number,
  ) {}

  get size(): number {
    return this.channels.size;
  }

  add(channel: C): void {
    this.channels.add(channel);
    if (this.timeout === 0) return;
    const timer = userClock.after(this.timeout, () => this.expire(channel));
    this.deadlines.set(channel, { at: userClock.now() + this.timeout, timer });
  }

  take(): C | undefined {
    this.closeExpired();
    const channel = this.isFifo ? this.channels.first : this.channels.last;
    if (channel) this.delete(channel);
    return channel;
  }

  /** Their timers are late if the thread has been blocked or frozen. The oldest are first. */
  closeExpired(): void {
    if (this.timeout === 0) return;
    const time = userClock.now();
    for (let oldest; (oldest = this.channels.first) && this.deadlines.get(oldest)!.at <= time;) {
      this.expire(oldest);
    }
  }

  delete(channel: C): void {
    this.channels.delete(channel);
    this.deadlines.get(channel)?.timer.cancel();
    this.deadlines.delete(channel);
  }

  private expire(channel: C): void {
    this.delete(channel);
    channel.close();
  }
}
