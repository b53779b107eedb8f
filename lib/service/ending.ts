import {
  type ChannelHandlerContext,
  ClosedChannelError,
  EmbeddedChannel,
  type ScheduledTask,
} from '../channel';
import { nextTurn } from '../common';
import type { Calls } from './call';
import { Farewell } from './farewell';

/** What an ending needs of its `Responder`. */
interface Owner {
  readonly calls: Calls;
  readonly arrivals: number;
  readonly bodies: number;
  lastSerial: number;
  flushIfDue(): void;
}

/**
 * The end of a stream that a `Responder` serves. It is made when the input ends or is cut, waits for
 * the calls that are left to be answered, and then ends the connection.
 */
export class Ending {
  private hasInputEnded = false;
  private isFinished = false;
  private farewell: Farewell | undefined = undefined;
  private bodyTimer: ScheduledTask | undefined = undefined;

  constructor(
    private readonly owner: Owner,
    private readonly ctx: ChannelHandlerContext,
  ) {}

  /** The peer has finished. The event is passed on behind the last reply. */
  endInput(): void {
    if (this.isFinished) return void this.ctx.fireChannelInputClosed();
    this.hasInputEnded = true;
    this.finishIfDone();
  }

  /** Drops new input from now on. `isIdle`: the peer is owed nothing. */
  cutInput(isIdle: boolean): void {
    const { channel } = this.ctx;
    if (channel instanceof EmbeddedChannel) return;
    channel.pipeline.addFirst((this.farewell = new Farewell(isIdle)));
  }

  finishIfDone(hasWaited = false): void {
    if (this.isFinished) return;
    this.watchBodies();
    if (!this.isDone) return;
    const { ctx } = this;
    // An async step may have a request yet to pass on.
    const busy = this.owner.lastSerial === Infinity && ctx.whenReadsSettle();
    if (busy) return void busy.then(() => ctx.run(() => this.finishIfDone()));
    if (hasWaited || this.farewell === undefined || this.hasInputEnded) return this.finish();
    // By then those handlers have passed on all that they had.
    nextTurn(() => ctx.run(() => this.finishIfDone(true)));
  }

  cancelTimer(): void {
    this.bodyTimer?.cancel();
  }

  private get isDone(): boolean {
    const { channel } = this.ctx;
    const { calls, lastSerial } = this.owner;
    if (!channel.isOpen) return false;
    if (calls.first !== undefined) return calls.first.serial > lastSerial;
    // While reading is paused, earlier handlers may hold requests that have been read.
    return this.hasInputEnded || lastSerial < Infinity || !channel.isReadingPaused;
  }

  private finish(): void {
    const { ctx, farewell, owner } = this;
    const { channel } = ctx;
    this.isFinished = true;
    owner.flushIfDue();
    owner.lastSerial = Math.min(owner.lastSerial, owner.arrivals - 1);
    if (this.hasInputEnded) ctx.fireChannelInputClosed();
    if (!channel.isOpen || (this.hasInputEnded && channel.isOutputShutdown)) return;
    if (this.hasInputEnded) {
      // With allowHalfOpen the channel has left this to its handlers.
      if (farewell === undefined) channel.pipeline.addFirst((this.farewell = new Farewell(true)));
      this.farewell!.finish();
    } else if (farewell === undefined || owner.arrivals === 0) {
      // No reply can be lost, and a TLS handshake that is under way would never end.
      channel.close();
    } else {
      farewell.finish();
    }
  }

  /** A body that stands still for `drainTimeout` must not keep the stream open. */
  private watchBodies(): void {
    const { ctx, owner } = this;
    const { channel } = ctx;
    if (owner.bodies === 0 || this.bodyTimer !== undefined || !channel.isOpen) return;
    const timeout = channel.getOption('drainTimeout');
    if (!timeout) return;
    const { sentBytes } = channel;
    this.bodyTimer = ctx.schedule(timeout, () => {
      this.bodyTimer = undefined;
      if (channel.sentBytes > sentBytes || owner.bodies === 0) return this.watchBodies();
      const message = `The stream is ending, and a reply has not advanced within drainTimeout, ${timeout} ms`;
      // After a plain end, half a body would look whole.
      channel.reset(new ClosedChannelError(message));
    });
  }
}
