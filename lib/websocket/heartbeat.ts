import { acknowledgedBytes, type Expiring, Expiry, userClock, userClockKey } from '../common';
import type { ChannelHandlerContext } from '../index';

/** What a heartbeat needs of its connection. */
interface Owner {
  /** Whether any bytes have come since the last call. */
  takeHeard(): boolean;
  ping(): void;
  onSilence(): void;
}

/** The heartbeats of each interval, which share a timer. */
const listsByClock = new WeakMap<object, Map<number, Expiry<Heartbeat>>>();

/** Pings at each interval, and gives up on a peer that has sent nothing by the next. */
export class Heartbeat implements Expiring<Heartbeat> {
  lastHeard = 0;
  older: Heartbeat | undefined = undefined;
  newer: Heartbeat | undefined = undefined;
  private readonly lists = listsByClock.get(userClockKey()) ?? new Map<number, Expiry<Heartbeat>>();
  private list: Expiry<Heartbeat> | undefined;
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
    this.list = this.lists.get(interval) ?? new Expiry(interval, Heartbeat.onTime);
    listsByClock.set(userClockKey(), this.lists.set(interval, this.list));
    this.list.touch(this, userClock.now());
  }

  cancel(): void {
    const { list } = this;
    this.list = undefined;
    list?.delete(this);
    if (list?.isEmpty !== true) return;
    list.cancel();
    this.lists.delete(this.interval);
  }

  private static readonly onTime = (due: Heartbeat): void => due.ctx.run(() => due.beat());

  private beat(): void {
    const { channel } = this.ctx;
    if (!channel.isOpen) return;
    const taken = acknowledgedBytes(channel);
    const isSilent = !this.owner.takeHeard() && this.isWaiting && !this.isAnswerUnread;
    // A slow reader cannot answer before it has taken the data that is ahead of the ping.
    const isBehind = this.taken < this.pingPosition || !channel.isWritable;
    if (isSilent && !(isBehind && taken > this.taken)) return this.owner.onSilence();
    this.taken = taken;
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
