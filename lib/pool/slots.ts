import { type Timer, userClock } from '../common';
import { AcquireTimeoutError, TooManyPendingAcquiresError } from './errors';
import { LinkedSet } from './linked-set';

export interface Limits {
  readonly maxConnections: number;
  readonly maxPendingAcquires: number;
  /** 0 is no limit. */
  readonly acquireTimeout: number;
  readonly connectsOnTimeout: boolean;
}

export const NO_LIMITS: Limits = {
  maxConnections: Infinity,
  maxPendingAcquires: 0,
  acquireTimeout: 0,
  connectsOnTimeout: false,
};

/** Something that needs a slot. Exactly one of its methods is called, unless it withdraws. */
export interface Claim {
  timer: Timer | undefined;
  /** Called when the claim gets a slot, which it must later free. */
  grant(): void;
  refuse(error: Error): void;
}

/**
 * Limits the connections that are not idle: each one that is being opened, checked, used or
 * returned holds a slot. Claims wait in order when no slot is free.
 */
export class Slots {
  taken = 0;
  private readonly waiting = new LinkedSet<Claim>();
  private isGranting = false;

  constructor(readonly limits: Limits) {}

  get waitingCount(): number {
    return this.waiting.size;
  }

  claim(claim: Claim): void {
    const { maxConnections, maxPendingAcquires, acquireTimeout } = this.limits;
    if (this.taken < maxConnections && this.waiting.size === 0) return this.grant(claim);
    if (this.waiting.size >= maxPendingAcquires) {
      return claim.refuse(new TooManyPendingAcquiresError(maxPendingAcquires));
    }
    this.waiting.add(claim);
    if (acquireTimeout === 0) return;
    claim.timer = userClock.after(acquireTimeout, () => this.timeOut(claim), { keepsAlive: true });
  }

  /** Does nothing unless the claim is waiting. */
  withdraw(claim: Claim): void {
    this.waiting.delete(claim);
    claim.timer?.cancel();
  }

  free(): void {
    this.taken--;
    // A claim may free its slot at once, and a long queue of those must not recurse.
    if (this.isGranting) return;
    this.isGranting = true;
    while (this.waiting.first && this.taken < this.limits.maxConnections) {
      this.grant(this.waiting.first);
    }
    this.isGranting = false;
  }

  private grant(claim: Claim): void {
    this.withdraw(claim);
    this.taken++;
    claim.grant();
  }

  private timeOut(claim: Claim): void {
    const { connectsOnTimeout, acquireTimeout, maxConnections } = this.limits;
    if (connectsOnTimeout) return this.grant(claim);
    this.withdraw(claim);
    claim.refuse(new AcquireTimeoutError(acquireTimeout, maxConnections));
  }
}
