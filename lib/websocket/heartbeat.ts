import type { Channel, ChannelHandlerContext } from '../index';
import { SharedTimer } from './shared-timer';

/** What a heartbeat needs of its connection. */
interface Owner {
  /** Whether any bytes have come since the last call. */
  takeHeard(): boolean;
  ping(): void;
  onSilence(): void;
}

/** How many bytes the peer's kernel has taken, as far as the transport can tell. */
const takenBy = (channel: Channel): number =>
  channel.sentBytes - (channel.unacknowledgedBytes ?? 0);

/** Pings at each interval, and gives up on a peer that has sent nothing by the next. */
export class Heartbeat {
  private timer: SharedTimer;
  private isWaiting = false;
  /** The bytes that the peer had taken at the last beat. */
  private taken = 0;
  /** About how many it must take before it gets to the ping. */
  private pingPosition = 0;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly interval: number,
    private readonly owner: Owner,
  ) {
    this.timer = SharedTimer.join(interval, this);
  }

  cancel(): void {
    this.timer.leave(this);
  }

  onTime(): void {
    this.ctx.run(() => this.beat());
  }

  private beat(): void {
    const { channel } = this.ctx;
    if (!channel.isOpen) return;
    const taken = takenBy(channel);
    const isSilent = !this.owner.takeHeard() && this.isWaiting && !this.isAnswerUnread;
    // A slow reader cannot answer before it has taken the data that is ahead of the ping.
    const isBehind = this.taken < this.pingPosition || !channel.isWritable;
    if (isSilent && !(isBehind && taken > this.taken)) return this.owner.onSilence();
    this.taken = taken;
    this.timer = SharedTimer.join(this.interval, this);
    if (isSilent) return;
    this.isWaiting = true;
    this.pingPosition = channel.sentBytes + channel.pendingBytes;
    this.owner.ping();
  }

  /** Whether this side has stopped reading for reasons of its own, and would not see an answer. */
  private get isAnswerUnread(): boolean {
    const { channel } = this.ctx;
    const isStopped = channel.isReadingPaused || channel.isEnding || !channel.getOption('autoRead');
    return isStopped && channel.isWritable;
  }
}
