import { type Timer, userClock } from '../common';

/** A member may be called early by this part of its delay. */
const SLACK = 1 / 32;
/** So many pings take a few milliseconds, and then other work gets the thread. */
const MAX_MEMBERS = 256;

interface Member {
  onTime(): void;
}

/** By delay, the timer that new members join. */
const newest = new Map<number, SharedTimer>();

/**
 * One timer for the connections that begin the same wait at about the same time. A timer of its own
 * would be a fifth of an idle connection's memory.
 */
export class SharedTimer {
  private readonly members = new Set<Member>();
  private readonly start = userClock.now();
  private readonly timer: Timer;

  private constructor(private readonly delay: number) {
    this.timer = userClock.after(delay, () => this.ring());
    newest.set(delay, this);
  }

  /** Calls `member.onTime` once after `delay` ms, unless it leaves the timer that this returns. */
  static join(delay: number, member: Member): SharedTimer {
    const known = newest.get(delay);
    const timer = known?.isJoinable ? known : new SharedTimer(delay);
    timer.members.add(member);
    return timer;
  }

  private get isJoinable(): boolean {
    // The age is negative if a test has changed the clock.
    const age = userClock.now() - this.start;
    return age >= 0 && age <= this.delay * SLACK && this.members.size < MAX_MEMBERS;
  }

  leave(member: Member): void {
    if (this.members.delete(member) && this.members.size === 0) this.retire();
  }

  private retire(): void {
    this.timer.cancel();
    if (newest.get(this.delay) === this) newest.delete(this.delay);
  }

  private ring(): void {
    this.retire();
    for (const member of this.members) member.onTime();
    this.members.clear();
  }
}
