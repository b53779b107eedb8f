// Node's real timers, which keep running while a test fakes them. Only timers.ts uses this file.
import timers from 'node:timers';
import { scheduler } from 'node:timers/promises';
import { promisify } from 'node:util';
import { runInThisContext } from 'node:vm';

/** Calls `task` after `delay` ms. Returns the function that cancels it. */
type Alarm = (delay: number, task: () => void, keepsAlive: boolean) => () => void;

/** Under jest, `process` is a copy that fake timers change. */
export const realProcess = runInThisContext('process') as NodeJS.Process;

export const nextTick: (task: () => void) => void = realProcess.nextTick.bind(realProcess);

const { setImmediate, setTimeout, clearTimeout } = timers;

/**
 * Detects Node's own timer functions, since a test may have faked them before this file was loaded.
 * No fake has this getter.
 */
const isNodes = (timer: object): boolean =>
  Object.getOwnPropertyDescriptor(timer, promisify.custom)?.get !== undefined;

/**
 * The scheduler's timers cost a promise each, but stay reachable under fake timers, which only
 * shadow its prototype's methods.
 */
const unfaked = Object.getPrototypeOf(scheduler) as {
  yield(): Promise<void>;
  wait(delay: number, options: object): Promise<void>;
};

export const nextTurn: (task: () => void) => void = isNodes(setImmediate)
  ? setImmediate
  : (task) => void unfaked.yield.call(scheduler).then(() => nextTick(task));

export const alarm: Alarm = isNodes(setTimeout)
  ? (delay, task, keepsAlive) => {
      const timer = setTimeout(task, delay);
      if (!keepsAlive) timer.unref();
      return () => clearTimeout(timer);
    }
  : (delay, task, keepsAlive) => {
      const controller = new AbortController();
      const { signal } = controller;
      unfaked.wait.call(scheduler, delay, { signal, ref: keepsAlive }).then(
        () => nextTick(() => signal.aborted || task()),
        () => {},
      );
      return () => controller.abort();
    };

/**
 * Loads a Node module with the real `setImmediate` in place. Some modules, such as the one under
 * TLS, keep the function that they find when they load.
 */
export function withRealTurns<T>(load: () => T): T {
  const found = timers.setImmediate;
  if (isNodes(found)) return load();
  const standIn = (task: (...args: unknown[]) => void, ...args: unknown[]): void =>
    nextTurn(() => task(...args));
  Object.assign(timers, { setImmediate: standIn });
  try {
    return load();
  } finally {
    timers.setImmediate = found;
  }
}
