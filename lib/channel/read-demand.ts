import type { Channel } from './channel';

/**
 * Whether a channel should read. `read()` asks for it, with `autoRead` after every batch, and
 * whoever cannot keep up pauses it.
 */
export class ReadDemand {
  /** The option `autoRead`, which is read for each message. */
  isAuto: boolean;
  /** Whether a `read()` has not been answered yet. The transport clears it when it delivers. */
  isRequested = false;
  isLingering = false;
  /** The async `channelRead` calls and `for await` loops that are busy with a message. */
  unfinished = 0;
  /** The messages that wait for one of those, or that a close has dropped while they did. */
  undelivered = 0;
  private pauses = 0;

  constructor(
    private readonly channel: Channel,
    isAuto: boolean,
  ) {
    this.isAuto = isAuto;
  }

  get isPaused(): boolean {
    return this.pauses > 0;
  }

  /** Whether a read may start. */
  get mayStart(): boolean {
    return ((this.isRequested && this.pauses === 0) || this.isLingering) && this.channel.isServed;
  }

  /** Whether a batch that has started may go on to another message. */
  get mayContinue(): boolean {
    return this.isAuto && this.pauses === 0 && this.channel.isServed;
  }

  /** Whether an async `channelRead` or a `for await` loop is still busy with a message. */
  get hasUnfinished(): boolean {
    return this.unfinished > 0;
  }

  request(): void {
    this.isRequested = true;
    this.channel.updateInterest();
  }

  setAuto(isAuto: boolean): void {
    if (isAuto === this.isAuto) return;
    this.isAuto = isAuto;
    if (!isAuto) {
      this.isRequested = false;
      this.channel.layer?.continueReading();
    } else if (this.channel.isActive) {
      this.channel.read();
    }
  }

  /** Stops reading whatever `autoRead` says, until the matching `resume`. */
  pause(): void {
    this.pauses++;
  }

  resume(): void {
    const { channel } = this;
    if (--this.pauses > 0 || !channel.isOpen) return;
    if (this.isAuto) return void channel.read();
    // An open request may be a handler's own. From the tail it would pass for the user's.
    channel.updateInterest();
    channel.layer?.continueReading();
  }

  /**
   * For a handler that has taken a close and drops all input. The channel reads whatever `autoRead`
   * and pauses say, and an error no longer counts as the cause of the close.
   */
  linger(): void {
    this.isLingering = true;
    this.channel.updateInterest();
  }

  taskStarted(): void {
    this.unfinished++;
  }

  taskFinished(): void {
    this.unfinished--;
  }
}
