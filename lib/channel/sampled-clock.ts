import { now } from '../common';

/** Handlers that take less than this many milliseconds each are fast. */
const FAST = 0.01;
const MAX_STRIDE = 16;

/**
 * Tells the time between handlers. Reading the clock costs a twentieth of a small request, so while
 * handlers are fast it is read only for every few messages.
 */
class SampledClock {
  private last = -Infinity;
  private stride = 1;
  private skips = 0;

  /** Counts a handler that has run. Returns whether it is time for a `sample`. */
  tick(): boolean {
    return --this.skips <= 0;
  }

  /** Reads the clock, and decides from the handlers' speed when to read it next. */
  sample(): number {
    const time = now();
    const isFast = time - this.last < FAST * this.stride;
    this.skips = this.stride = isFast ? Math.min(2 * this.stride, MAX_STRIDE) : 1;
    return (this.last = time);
  }

  /** Other handlers follow, which may be slow. */
  distrust(): void {
    this.skips = 0;
  }

  /** Reads the clock now, and again after the next handler. */
  read(): number {
    this.distrust();
    return now();
  }
}

export const clock = new SampledClock();
