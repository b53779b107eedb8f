import { type Timer, userClock } from '../common';

interface Hold {
  /** How many replies may still come. */
  replies: number;
  readonly timer: Timer;
}

/**
 * The keys of requests that were given up, and whose replies may still come. A new request with such
 * a key could be given the old reply. The requester limits their number.
 */
export class HeldKeys {
  private readonly holds = new Map<unknown, Hold>();

  /** `time` is how long a key is held, in ms. */
  constructor(readonly time: number) {}

  get size(): number {
    return this.holds.size;
  }

  has(key: unknown): boolean {
    return this.holds.has(key);
  }

  /** Holds `key` until that many replies have come, or for the whole time from now. */
  hold(key: unknown, replies: number): void {
    if (replies === 0 || this.time === 0) return;
    this.take(key);
    const timer = userClock.after(this.time, () => this.holds.delete(key));
    this.holds.set(key, { replies, timer });
  }

  /** Notes that one reply has come, or never will. */
  countReply(key: unknown): void {
    const hold = this.holds.get(key);
    if (hold !== undefined && --hold.replies === 0) this.take(key);
  }

  /** Ends the hold on `key`, if it has one. Returns how many replies may still come. */
  take(key: unknown): number {
    const hold = this.holds.get(key);
    if (hold === undefined) return 0;
    hold.timer.cancel();
    this.holds.delete(key);
    return hold.replies;
  }

  clear(): void {
    for (const key of this.holds.keys()) this.take(key);
  }
}
