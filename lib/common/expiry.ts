import { nextTurn, type Timer, userClock } from './timers';

/** How many members expire in one turn of the event loop, so that other work still gets the thread. */
const EXPIRIES_PER_TURN = 64;

/** What an {@link Expiry} keeps in each member. */
export interface Expiring<Member> {
  lastHeard: number;
  older: Member | undefined;
  newer: Member | undefined;
}

/**
 * Lists members in the order in which they were last heard from. All have the same timeout, so the
 * oldest expires first, and one timer serves them all. A timer of its own would be a fifth of an idle
 * WebSocket's memory.
 */
export class Expiry<Member extends Expiring<Member>> {
  private oldest: Member | undefined = undefined;
  private newest: Member | undefined = undefined;
  private timer: Timer | undefined = undefined;
  /** Whether `sweep` will be called, by the timer or in the next turn. */
  private isSweepDue = false;

  /** A member stays listed until it is deleted, so `onSilent` is called again after each `timeout`. */
  constructor(
    private readonly timeout: number,
    private readonly onSilent: (member: Member) => void,
  ) {}

  get isEmpty(): boolean {
    return this.oldest === undefined;
  }

  /** Lists the member as the newest. `time` is by `userClock`. */
  touch(member: Member, time: number): void {
    member.lastHeard = time;
    if (member === this.newest) return;
    if (member.newer !== undefined) this.delete(member);
    const older = (member.older = this.newest);
    if (older === undefined) this.oldest = member;
    else older.newer = member;
    this.newest = member;
    if (!this.isSweepDue && this.timeout > 0) this.sweepAfter(this.timeout);
  }

  /** The member must be listed. */
  delete(member: Member): void {
    const { older, newer } = member;
    if (older === undefined) this.oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.newest = older;
    else newer.older = older;
    member.older = member.newer = undefined;
  }

  /** A copy of the list. */
  all(): Member[] {
    const members = [];
    for (let member = this.oldest; member; member = member.newer) members.push(member);
    return members;
  }

  cancel(): void {
    this.timer?.cancel();
  }

  private sweepAfter(delay: number): void {
    this.isSweepDue = true;
    this.timer = userClock.after(delay, () => this.sweep());
  }

  private sweep(): void {
    const time = userClock.now();
    for (let count = 0; this.oldest !== undefined; count++) {
      const member = this.oldest;
      const left = member.lastHeard + this.timeout - time;
      if (left > 0) return this.sweepAfter(left);
      if (count === EXPIRIES_PER_TURN) return nextTurn(() => this.sweep());
      this.touch(member, time);
      this.onSilent(member);
    }
    this.isSweepDue = false;
  }
}
