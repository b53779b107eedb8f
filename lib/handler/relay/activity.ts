import type { Channel, ChannelHandlerContext, ScheduledTask } from '../../channel';
import { acknowledgedBytes, userClock } from '../../common';

/** Tells when no byte moves between the two channels of a relay. */
export class Activity {
  /** The channel that the last bytes came from. */
  lastSource: Channel | undefined = undefined;
  private lastMove = -Infinity;
  /** One for `idleTimeout`, and one for a server's close. Without any, the clock is not read. */
  private timers: Set<ScheduledTask> | undefined = undefined;

  constructor(private readonly channels: readonly Channel[]) {}

  /** Whether a peer has yet to take some of what was written to it. */
  get hasUnsent(): boolean {
    return this.channels.some((each) => each.pendingBytes + (each.unacknowledgedBytes ?? 0) > 0);
  }

  noteRead(source: Channel): void {
    this.lastSource = source;
    if (this.timers !== undefined) this.lastMove = userClock.now();
  }

  /** Calls `task` once nothing has been read for `time` ms, and no slow peer is still taking bytes. */
  whenQuiet(ctx: ChannelHandlerContext, time: number, task: () => void): void {
    const timers = (this.timers ??= new Set());
    let taken = this.takenBytes;
    const wait = (delay: number): void => {
      const timer = ctx.schedule(delay, () => {
        timers.delete(timer);
        const before = taken;
        taken = this.takenBytes;
        const left = this.lastMove + time - userClock.now();
        if (left > 0) wait(left);
        else if (this.hasUnsent && (taken > before || delay < time)) wait(time);
        else task();
      });
      timers.add(timer);
    };
    wait(time);
  }

  cancel(): void {
    for (const timer of this.timers ?? []) timer.cancel();
  }

  private get takenBytes(): number {
    return this.channels.reduce((sum, each) => sum + acknowledgedBytes(each), 0);
  }
}
