// A Node socket that is not reading lets the process exit. A paused channel must keep it alive.
import { MAX_MILLISECONDS, realClock, type Timer } from '../../../common';

let holders = 0;
let timer: Timer | undefined;

function arm(): void {
  timer = realClock.after(MAX_MILLISECONDS, arm, { keepsAlive: true });
}

/** Adds or removes one socket in the count of those that keep the process alive. */
export function keepAlive(keep: boolean): void {
  holders += keep ? 1 : -1;
  if (holders === 0) timer!.cancel();
  else if (keep && holders === 1) arm();
}
