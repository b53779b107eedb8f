import { now, realClock, type Timer, userClock } from '../../common';
import type { ChannelCore } from '../core';
import { ClosedChannelError } from '../errors';
import { type Shutdown, State } from './shutdown';

// All times are in milliseconds.

/** How long work that nothing promises to finish may stand still, before the end goes on without it. */
const GRACE_TIME = 1000;
/** How long a peer that keeps its half open must be silent. The kernel's queue is read as often. */
const QUIET_TIME = 100;
/** A peer that keeps sending is left after this long. */
const MAX_LINGER = 2000;
/**
 * A peer's kernel takes some bytes that its program has yet to read, and a reset can cost those too.
 * So a peer that has been sent more than this must be silent for `GRACE_TIME`, and may keep sending.
 */
const ONE_READ = 64 * 1024;
/** For the kinds of channel that have no `drainTimeout`. */
export const DRAIN_TIMEOUT = 30_000;

/**
 * The time limits of a {@link Shutdown}. They only ever give up on something: an end that goes well
 * needs no timer until it lingers.
 */
export class ShutdownLimits {
  /** How many sent bytes the peer's kernel had not acknowledged at the last look. */
  unacknowledged = 0;

  /** `drainTimeout` and `closeTimeout` are the user's, and follow a test's fake clock. */
  private drainTimer: Timer | undefined = undefined;
  private lastProgress = 0;
  private isWaived = false;
  private closeTimer: Timer | undefined = undefined;
  private closeTimeout: number | undefined = undefined;

  /** The other limits go by the real clock. */
  private quietTimer: Timer | undefined = undefined;
  private quietTime = QUIET_TIME;
  /** The `quietTime` of `channel.end()`. Unlike a handler's, it also holds after more input. */
  private senderQuietTime = 0;
  private stateBegan = 0;
  private lastActivity = 0;
  /** Input does not move it, or a heartbeat that a decoder swallows would put the end off for ever. */
  private keptInputsDeadline = Infinity;
  private pendingAtFailure = 0;
  private mayBeSlowReader = false;
  private isQueueUnknown = false;

  constructor(
    private readonly core: ChannelCore,
    private readonly shutdown: Shutdown,
  ) {}

  /** Whether a handler has asked for a lingering close. */
  get isClosing(): boolean {
    return this.closeTimeout !== undefined;
  }

  /** Limits a lingering close. If several handlers ask for one, the longest of their times holds. */
  limitClose(timeout: number, quietTime: number): void {
    this.quietTime = Math.max(this.quietTime, quietTime);
    if (timeout <= (this.closeTimeout ?? -1)) return;
    this.closeTimeout = timeout;
    this.closeTimer?.cancel();
    if (timeout === Infinity) return;
    this.closeTimer = this.core.schedule(timeout, () => this.expireClose(timeout));
  }

  awaitSilence(quietTime: number): void {
    this.senderQuietTime = Math.max(this.senderQuietTime, quietTime);
  }

  private expireClose(timeout: number): void {
    // The kernel goes on sending what it has.
    if (this.shutdown.state === State.Lingering) return this.core.close();
    const why = `The end of the stream was not sent within closeTimeout, ${timeout} ms`;
    this.core.close(new ClosedChannelError(why));
  }

  /** Whether the kernel may hold more than the end of the stream, which counts as one byte. */
  mayHaveUnsent(): boolean {
    this.readKernelQueue();
    return this.unacknowledged > 1 || (this.isQueueUnknown && this.core.output.sent > ONE_READ);
  }

  /** Lifts `drainTimeout`. */
  waive(): void {
    this.isWaived = true;
    this.drainTimer?.cancel();
  }

  cancel(): void {
    this.drainTimer?.cancel();
    this.closeTimer?.cancel();
    this.quietTimer?.cancel();
  }

  noteProgress(): void {
    // After a failed write, a program that goes on writing must learn soon that nothing leaves.
    const isFailed = this.shutdown.state === State.Failed;
    if (isFailed && this.core.output.pending > this.pendingAtFailure) return;
    this.lastProgress = userClock.now();
    this.lastActivity = now();
  }

  noteInput(isDiscarded: boolean): void {
    if (this.shutdown.state === State.Open) return;
    // A handler's longer wait is for the peer's first words, such as session tickets.
    if (this.shutdown.state === State.Lingering) this.quietTime = QUIET_TIME;
    this.lastActivity = now();
    if (!isDiscarded) this.lastProgress = userClock.now();
    if (this.shutdown.hasKeptInputs && this.core.work.expectedInputs === 0) {
      this.keptInputsDeadline = Math.min(this.keptInputsDeadline, now() + GRACE_TIME);
    }
  }

  /** Starts the limits of a new state. */
  restart(): void {
    this.stateBegan = this.lastActivity = now();
    this.pendingAtFailure = this.core.output.pending;
    this.quietTimer?.cancel();
    this.quietTimer = undefined;
    this.watch();
  }

  /** Makes sure that the timers run. */
  watch(): void {
    if (this.stateBegan === 0) this.stateBegan = this.lastActivity = now();
    if (this.quietTimer === undefined) this.lookAfter(QUIET_TIME);
    const timeout = this.core.settings.drainTimeout ?? DRAIN_TIMEOUT;
    if (this.drainTimer !== undefined || this.isWaived || timeout === 0) return;
    // Until then a lingering close has a limit of its own.
    if (this.isClosing && this.shutdown.state !== State.Lingering) return;
    this.lastProgress = userClock.now();
    this.drainTimer = this.core.schedule(timeout, () => this.checkProgress(timeout));
  }

  private checkProgress(timeout: number): void {
    const { core, shutdown } = this;
    // A longer timeout has had the regular looks, which know better when the peer took its bytes.
    if (timeout <= 2 * QUIET_TIME) this.readKernelQueue();
    // One slow handler can take longer than the timeout, while its channel has more to deliver.
    if (core.input.turn.isOver) this.noteInput(false);
    let left = this.lastProgress + timeout - userClock.now();
    if (left <= 0 && shutdown.hasKeptInputs && core.output.pending === 0) {
      this.drainTimer = undefined;
      return shutdown.endGrace();
    }
    const why = left > 0 ? undefined : this.describeStall();
    if (why !== undefined) {
      return shutdown.giveUp(
        `The channel is ending, and ${why} within drainTimeout, ${timeout} ms`,
      );
    }
    if (left <= 0 && shutdown.state === State.Lingering && !core.work.hasReads) {
      core.wasCutOff = this.mayHaveUnsent();
      return core.close();
    }
    if (left <= 0) left = timeout;
    this.drainTimer = core.schedule(left, () => this.checkProgress(timeout));
  }

  /** Says what has stood still. `undefined` if nothing is lost, or the program is only slow. */
  private describeStall(): string | undefined {
    const { shutdown } = this;
    const { input, output, work } = this.core;
    const unsent = output.pending + this.unacknowledged;
    if (unsent > 0) return `none of its last ${unsent} bytes has left`;
    if (shutdown.state === State.Flushing) return 'a handler has not passed closeOutput on';
    if (shutdown.state !== State.Finishing) return undefined;
    if (shutdown.expectsInput && !input.isHeld) return 'the peer has not finished its message';
    if (work.calls + work.writes === 0) return 'its handlers have taken no more input';
    const isAwaited = shutdown.future?.audience !== undefined;
    return isAwaited ? 'a call has not settled. One that awaits end() cannot settle' : undefined;
  }

  /** The kernel has no event for its send queue. A slow peer's progress may show only there. */
  private readKernelQueue(): void {
    const { stream, output } = this.core;
    const before = this.unacknowledged;
    const isWaiting = output.flushed > 0 || this.shutdown.state === State.Lingering;
    const count = isWaiting && stream !== undefined ? stream.unacknowledgedBytes() : 0;
    this.unacknowledged = count ?? 0;
    this.isQueueUnknown = count === undefined;
    if (count !== 0) this.mayBeSlowReader = true;
    if (this.unacknowledged < before) this.noteProgress();
  }

  private lookAfter(delay: number): void {
    const look = (): void => this.core.scope.runInAsyncScope(() => this.look());
    const keepsAlive = this.shutdown.state >= State.Lingering;
    this.quietTimer = realClock.after(Math.min(delay, QUIET_TIME), look, { keepsAlive });
  }

  private look(): void {
    const { core, shutdown } = this;
    const { state } = shutdown;
    this.quietTimer = undefined;
    if (state === State.Aborting) return core.close(shutdown.failure);
    if (shutdown.hasKeptInputs && now() >= this.keptInputsDeadline) {
      return shutdown.ignoreKeptInputs();
    }
    if (state !== State.Failed) this.readKernelQueue();
    const left = this.deadline() - now();
    if (left > 0) {
      // Otherwise only a signal can change anything, and that starts the timer again.
      const isTimed = left < Infinity || state === State.Lingering || core.output.flushed > 0;
      if (isTimed) this.lookAfter(left);
    } else if (state === State.Finishing) {
      shutdown.endGrace();
    } else {
      // The write that failed may have been a handler's own, which nobody else would hear of.
      if (state === State.Failed && core.work.messages > 0) core.report(shutdown.failure);
      core.close(shutdown.failure);
    }
  }

  /** When, by the real clock, the present state has been quiet for long enough. */
  private deadline(): number {
    const { shutdown, lastActivity } = this;
    const { output, work, input } = this.core;
    if (shutdown.state === State.Failed)
      return (input.turn.isOver ? now() : lastActivity) + QUIET_TIME;
    if (shutdown.state === State.Finishing) {
      return shutdown.hasGrace && output.flushed === 0 ? lastActivity + GRACE_TIME : Infinity;
    }
    if (shutdown.state !== State.Lingering || this.unacknowledged > 0) return Infinity;
    if (output.sent > ONE_READ && this.mayBeSlowReader) return Infinity;
    const silence = Math.max(
      this.quietTime,
      this.senderQuietTime,
      output.sent > ONE_READ ? GRACE_TIME : 0,
    );
    if (shutdown.readsToEnd) {
      // While the channel is not reading, silence says nothing about the peer.
      const isBusy = work.hasReads || input.isHeld || !input.isAuto || shutdown.expectsInput;
      return isBusy ? Infinity : lastActivity + silence;
    }
    const isBrief = silence === QUIET_TIME;
    return Math.min(lastActivity + silence, isBrief ? this.stateBegan + MAX_LINGER : Infinity);
  }
}
