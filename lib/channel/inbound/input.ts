import type { ChannelCore } from '../core';

/**
 * A channel's reading. `read()` asks for input, with `autoRead` after every batch, and whoever
 * cannot keep up pauses it.
 */
export class Input {
  /** The option `autoRead`, which is read for each message. */
  isAuto: boolean;
  /** Whether a `read()` has not been answered yet. The transport clears it when it delivers. */
  isRequested = false;
  /** How many async calls of `channelRead`, and `for await` loops, are busy with a message. */
  unfinished = 0;
  /** The messages that wait for one of those, or that a close has dropped while they did. */
  undelivered = 0;
  private pauses = 0;
  private waiters: (() => void)[] | undefined = undefined;

  constructor(
    private readonly core: ChannelCore,
    isAuto: boolean,
  ) {
    this.isAuto = isAuto;
  }

  /** Counts one of the `unfinished` off. */
  finishOne(): void {
    if (--this.unfinished > 0 || this.waiters === undefined) return;
    for (const resolve of this.waiters) resolve();
    this.waiters = undefined;
  }

  whenFinished(): Promise<void> | undefined {
    if (this.unfinished === 0) return undefined;
    return new Promise((resolve) => (this.waiters ??= []).push(resolve));
  }

  get isPaused(): boolean {
    return this.pauses > 0;
  }

  /** Whether a read may start. No pause holds up a close that waits for the peer to finish. */
  get mayStart(): boolean {
    const { core } = this;
    return this.isRequested && (this.pauses === 0 || core.isLingering) && core.isServed;
  }

  /** Whether a batch that has started may go on to another message. */
  get mayContinue(): boolean {
    return this.isAuto && this.pauses === 0 && this.core.isServed;
  }

  request(): void {
    this.isRequested = true;
    this.core.transport.updateInterest();
  }

  /** Comes after `channelActive` and after each batch. */
  requestIfAuto(): void {
    if (this.isAuto && this.pauses === 0 && this.core.isOpen) this.core.pipeline.read();
  }

  setAuto(isAuto: boolean): void {
    if (isAuto === this.isAuto) return;
    this.isAuto = isAuto;
    if (!isAuto) this.isRequested = false;
    else if (this.core.isActive) this.requestIfAuto();
    this.announce();
  }

  /** Stops reading whatever `autoRead` says, until the matching `resume`. */
  pause(): void {
    if (this.pauses++ === 0) this.announce();
  }

  resume(): void {
    if (--this.pauses > 0 || !this.core.isOpen) return;
    if (this.isAuto) this.requestIfAuto();
    // An open request may be a handler's own. From the tail it would pass for the user's.
    else this.core.transport.updateInterest();
    this.announce();
  }

  private announce(): void {
    const { isOpen, scope, pipeline } = this.core;
    if (isOpen) scope.runInAsyncScope(() => pipeline.fireChannelReadingChanged());
  }
}
