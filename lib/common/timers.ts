// The library's only source of time, timers and event loop scheduling. I/O uses the real clock, so
// that it works in a test that fakes timers. Timeouts that users set on handlers and pools follow
// the fake clock.
import { executionAsyncResource } from 'node:async_hooks';
import { performance as realPerformance } from 'node:perf_hooks';
import { MAX_MILLISECONDS } from './options';
import * as real from './real-timers';

/** As `process.nextTick`. */
export const nextTick = real.nextTick;

/** As `setImmediate`. */
export const nextTurn = real.nextTurn;

/** Calls `task` once the event loop has read its sockets, which it does between two turns. */
export function afterWaitingInput(task: () => void): void {
  nextTurn(() => nextTurn(task));
}

export const { withRealTurns } = real;

/** Makes an error an uncaught exception, without unwinding the caller. */
export function throwLater(error: unknown): void {
  nextTick(() => {
    throw error;
  });
}

/** Monotonic milliseconds by the real clock, from an arbitrary origin. */
export const now: () => number = realPerformance.now.bind(realPerformance);

/** The longest extension, in ms, of a deadline that passed while the thread was busy. */
const MAX_GRACE = 100;

/** How late a timer can normally fire, in ms, on an idle thread. */
const USUAL_LATENESS = 4;

/**
 * Runs a task after a delay. The peer may have acted in time while this thread was busy, so the
 * task runs only after pending input has been read. A timer that fires late also allows some time
 * to answer that input.
 */
export class Timer {
  private readonly due: number;
  private stop: (() => void) | undefined = undefined;
  private isCancelled = false;

  constructor(
    private readonly clock: Clock,
    delay: number,
    private readonly task: () => void,
    private keepsAlive: boolean,
  ) {
    this.due = clock.now() + delay;
    this.arm(delay);
  }

  cancel(): void {
    this.isCancelled = true;
    this.stop?.();
    this.stop = undefined;
  }

  /** Whether the timer keeps the process alive. */
  keepAlive(keepsAlive: boolean): void {
    if (keepsAlive === this.keepsAlive) return;
    this.keepsAlive = keepsAlive;
    if (this.stop === undefined) return;
    this.stop();
    this.arm(this.due - this.clock.now());
  }

  private arm(delay: number): void {
    const whole = Math.min(Math.max(0, Math.ceil(delay)), MAX_MILLISECONDS);
    this.stop = this.clock.alarm(whole, (isFaked) => this.ring(isFaked), this.keepsAlive);
  }

  private ring(isFaked: boolean | void): void {
    this.stop = undefined;
    // A test that advances a fake clock expects the task to run synchronously.
    if (isFaked) return this.task();
    const judge = (): void => nextTurn(() => this.isCancelled || this.task());
    const lateness = this.clock.now() - this.due;
    if (lateness <= USUAL_LATENESS) judge();
    else this.stop = real.alarm(Math.min(lateness, MAX_GRACE), judge, this.keepsAlive);
  }
}

class Clock {
  constructor(
    /** In milliseconds. */
    readonly now: () => number,
    readonly alarm: (
      delay: number,
      ring: (isFaked: boolean | void) => void,
      keepsAlive: boolean,
    ) => () => void,
  ) {}

  /** Calls `task` after `delay` ms. */
  after(delay: number, task: () => void, { keepsAlive = false } = {}): Timer {
    return new Timer(this, delay, task, keepsAlive);
  }
}

/** The clock for timers that I/O depends on. It ignores fake timers. */
export const realClock = new Clock(now, real.alarm);

/** The clock for timeouts that users set. It follows fake timers, so that users can test them. */
export const userClock = new Clock(
  // node:test fakes Date and leaves performance alone.
  () => ('isMock' in Date ? Date.now() : performance.now()),
  (delay, ring, keepsAlive) => {
    const clear = clearTimeout;
    // Under jsdom a timer is a number, as in a browser, so a fake can be detected only from the
    // function.
    const isMarkedFake = 'clock' in setTimeout || '_isMockFunction' in setTimeout;
    const isFaked = (): boolean =>
      typeof timer === 'object' ? executionAsyncResource() !== timer : isMarkedFake;
    const timer = setTimeout(() => ring(isFaked()), delay) as NodeJS.Timeout | number;
    if (!keepsAlive && typeof timer === 'object') timer.unref();
    return () => clear(timer);
  },
);

/** Changes when a test installs or removes a fake clock. Timers are shared only under one key. */
export const userClockKey = (): object => setTimeout;

/** Resolves in the next turn of the event loop. */
export function untilNextTurn(): Promise<void> {
  return new Promise((resolve) => nextTurn(resolve));
}

/** Resolves after `delay` ms of real time, and keeps the process alive until then. */
export function sleep(delay: number): Promise<void> {
  return new Promise((resolve) => real.alarm(delay, resolve, true));
}
