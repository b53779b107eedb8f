import type { ChannelCore } from '../core';
import { flushes } from '../outbound/flush-scheduler';
import { clock } from '../sampled-clock';

/** How many milliseconds a channel may deliver input before other channels get the thread. */
const TURN_TIME = 2;

/**
 * The time that one channel's input may take in one turn of the event loop. Whatever delivers
 * several messages calls `beginMessage` and `endMessage` around each but the last, and stops once
 * `isOver`. The rest is resumed in the next turn. A lone message never reads the clock.
 */
export class Turn {
  isOver = false;
  /** 0 until the turn's first message that has another behind it. */
  private deadline = 0;
  private isNextAwaited = false;

  constructor(private readonly core: ChannelCore) {}

  /** The socket has new input, so the event loop has turned. */
  begin(): void {
    if (!this.isNextAwaited) this.deadline = 0;
  }

  /** Input that has waited goes on. Promise jobs can do that again and again within one turn. */
  resume(): void {
    if (this.isNextAwaited || !this.core.capabilities.socket) return;
    this.deadline = 0;
    this.awaitNext();
  }

  beginMessage(): void {
    if (this.deadline === 0) this.deadline = clock.read() + TURN_TIME;
    flushes.beginMessage();
  }

  endMessage(): void {
    flushes.endMessage();
    this.check();
  }

  /** Comes between two handlers. */
  check(): void {
    if (clock.tick()) this.lookAtClock();
  }

  private lookAtClock(): void {
    const time = clock.sample();
    flushes.sendIfDue(time);
    if (this.deadline === 0) this.deadline = clock.read() + TURN_TIME;
    // A channel without a socket does everything inside the call that causes it.
    if (time <= this.deadline || !this.core.capabilities.socket) return;
    this.isOver = true;
    if (!this.isNextAwaited) this.awaitNext();
  }

  private awaitNext(): void {
    this.isNextAwaited = true;
    this.core.defer(() => {
      const wasOver = this.isOver;
      this.isNextAwaited = this.isOver = false;
      this.deadline = 0;
      if (!wasOver) return;
      // A channel that uses up its turns is busy, although its socket shows no traffic.
      this.core.shutdownIfAny?.limits.noteInput(false);
      this.core.input.resumeHandlers();
      this.core.work.wakeWaiters();
    });
  }
}
