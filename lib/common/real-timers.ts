// Node's own timers, which go on while a test has replaced them. Only timers.ts uses this file.
import timers from 'node:timers';
import { scheduler } from 'node:timers/promises';
import { promisify } from 'node:util';
import { runInThisContext } from 'node:vm';

/** Calls `task` after `delay` ms. Returns the function that cancels it. */
type Alarm = (delay: number, task: () => void, keepsAlive: boolean) => () => void;

/** Under jest, `process` is a copy that fake timers change. */
const realProcess = runInThisContext('process') as NodeJS.Process;

export const nextTick: (task: () => void) => void = realProcess.nextTick.bind(realProcess);

const { setImmediate, setTimeout, clearTimeout } = timers;

/** A test may have replaced them before this file was loaded. No fake has this getter. */
const isNodes = (timer: object): boolean =>
  Object.getOwnPropertyDescriptor(timer, promisify.custom)?.get !== undefined;

/** These cost a promise each, but fakes only hide them behind the scheduler's own properties. */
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

/** For loading a module of Node's that keeps the `setImmediate` it finds, as that under TLS does. */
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
