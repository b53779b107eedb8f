import { now, untilNextTurn } from '../common';

/** How long ago, in ms, the event loop may last have read its sockets when a channel is lent. */
const MAX_AGE = 50;

/** The first turn may end before the loop polls. A peer's last bytes and its close take one each. */
const TURNS = 3;

/**
 * Knows whether the event loop has read its sockets lately. After the thread has been blocked or
 * frozen, a channel looks open although its peer's close is waiting in the kernel.
 */
export class InputWatch {
  /** What had arrived by this time has been read. */
  private readUpTo = -Infinity;
  private lastStarted = -Infinity;

  /** Resolves when the input that is waiting has been read. Gives nothing if little can be. */
  catchUp(): Promise<void> | undefined {
    const time = now();
    if (time - this.readUpTo > MAX_AGE) return this.watch(time);
    // Ahead of need, so that a pool in steady use never waits.
    if (time - this.lastStarted > MAX_AGE / 4) void this.watch(time);
    return undefined;
  }

  private async watch(time: number): Promise<void> {
    this.lastStarted = time;
    for (let turn = 0; turn < TURNS; turn++) await untilNextTurn();
    this.readUpTo = time;
  }
}
