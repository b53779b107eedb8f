import type { Channel } from '../channel';
import { type Timer, userClock } from '../common';
import { LinkedSet } from './linked-set';

/**
 * The channels of a pool that nobody is using, wherever a subclass stores them. Each is closed if
 * it stays for `timeout`.
 */
export class IdleChannels<C extends Channel> {
  /** The store behind the default `pollChannel` and `offerChannel`. */
  readonly store = new LinkedSet<C>();
  private readonly channels = new LinkedSet<C>();
  private readonly deadlines = new Map<C, { readonly at: number; readonly timer: Timer }>();

  constructor(private readonly timeout: number) {}

  get size(): number {
    return this.channels.size;
  }

  add(channel: C): void {
    this.channels.add(channel);
    if (this.timeout === 0) return;
    const timer = userClock.after(this.timeout, () => this.close(channel));
    this.deadlines.set(channel, { at: userClock.now() + this.timeout, timer });
  }

  /**
   * Closes expired channels, oldest first. Their timers are late if the thread was blocked or
   * frozen.
   */
  closeExpired(): void {
    if (this.timeout === 0) return;
    const time = userClock.now();
    for (let oldest; (oldest = this.channels.first) && this.deadlines.get(oldest)!.at <= time;) {
      this.close(oldest);
    }
  }

  /** Closes the oldest until at most `count` are left. */
  trimTo(count: number): void {
    while (this.channels.first && this.size > count) this.close(this.channels.first);
  }

  /** Returns whether the channel was idle. */
  delete(channel: C): boolean {
    this.store.delete(channel);
    this.deadlines.get(channel)?.timer.cancel();
    this.deadlines.delete(channel);
    return this.channels.delete(channel);
  }

  clear(): void {
    while (this.channels.first) this.delete(this.channels.first);
  }

  close(channel: C): void {
    this.delete(channel);
    channel.close();
  }
}
