import { now, untilNextTurn } from '../common';

/** A channel is handed out only if the event loop has polled its sockets within this many ms. */
const MAX_AGE = 50;

/**
 * The first turn may end before the loop polls. Reading a peer's last bytes and reading its close
 * then take one turn each.
 */
const TURNS = 3;

/**
 * Knows whether the event loop has read its sockets lately. After the thread has been blocked or
 * frozen, a channel looks open although its peer's close is waiting in the kernel.
 */
export class InputWatch {
  /** All input that arrived before this time has been read. */
  private readUpTo = -Infinity;
  private lastStarted = -Infinity;

  /** Resolves when pending input has been read. Returns nothing if the loop has polled recently. */
  catchUp(): Promise<void> | undefined {
    const time = now();
    if (time - this.readUpTo > MAX_AGE) return this.watch(time);
    // Refresh early, so that a pool in steady use never waits.
    if (time - this.lastStarted > MAX_AGE / 4) void this.watch(time);
    return undefined;
  }

  private async watch(time: number): Promise<void> {
    this.lastStarted = time;
    for (let turn = 0; turn < TURNS; turn++) await untilNextTurn();
    this.readUpTo = time;
  }
}
