import { nextTurn, type Timer, userClock } from '../../common';

/** How many sessions expire in one turn of the event loop, so that the others are still served. */
const EXPIRIES_PER_TURN = 64;

/** What an {@link Expiry} keeps in each session. */
export interface Expiring<Session> {
  lastHeard: number;
  older: Session | undefined;
  newer: Session | undefined;
}

/**
 * Lists sessions in the order in which they were last heard from. All have the same timeout, so the
 * oldest expires first, and one timer serves them all.
 */
export class Expiry<Session extends Expiring<Session>> {
  private oldest: Session | undefined = undefined;
  private newest: Session | undefined = undefined;
  private timer: Timer | undefined = undefined;
  /** Whether `sweep` will be called, by the timer or in the next turn. */
  private isSweepDue = false;

  /** A session stays listed until it is deleted, so `onSilent` is called again after each `timeout`. */
  constructor(
    private readonly timeout: number,
    private readonly onSilent: (session: Session) => void,
  ) {}

  /** Lists the session as the newest. `time` is by `userClock`. */
  touch(session: Session, time: number): void {
    session.lastHeard = time;
    if (session === this.newest) return;
    if (session.newer !== undefined) this.delete(session);
    const older = (session.older = this.newest);
    if (older === undefined) this.oldest = session;
    else older.newer = session;
    this.newest = session;
    if (!this.isSweepDue && this.timeout > 0) this.sweepAfter(this.timeout);
  }

  /** The session must be listed. */
  delete(session: Session): void {
    const { older, newer } = session;
    if (older === undefined) this.oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.newest = older;
    else newer.older = older;
    session.older = session.newer = undefined;
  }

  /** A copy of the list. */
  all(): Session[] {
    const sessions = [];
    for (let session = this.oldest; session; session = session.newer) sessions.push(session);
    return sessions;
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
      const session = this.oldest;
      const left = session.lastHeard + this.timeout - time;
      if (left > 0) return this.sweepAfter(left);
      if (count === EXPIRIES_PER_TURN) return nextTurn(() => this.sweep());
      this.touch(session, time);
      this.onSilent(session);
    }
    this.isSweepDue = false;
  }
}
