import { type ChannelHandlerContext, ClosedChannelError, type ScheduledTask } from '../channel';
import { acknowledgedBytes, userClock } from '../common';
import type { ChainPeer } from './peer';
import type { Replies } from './replies';

/** What the timeout needs of its `Responder`. */
interface Owner {
  readonly ctx: ChannelHandlerContext;
  readonly peer: ChainPeer;
  readonly replies: Replies;
}

/** The kernel has no event for bytes that a peer takes, so they are looked at this often in a timeout. */
const LOOKS = 8;

/** Ends a connection on which no call has run, no message has arrived and no byte has left. */
export class IdleTimeout {
  private lastActivity = userClock.now();
  /** How many bytes the peer had taken at the last look. */
  private taken = 0;
  private timer: ScheduledTask;

  constructor(
    private readonly owner: Owner,
    private readonly timeout: number,
  ) {
    this.timer = owner.ctx.schedule(timeout / LOOKS, this.look);
  }

  noteActivity(): void {
    this.lastActivity = userClock.now();
  }

  /** Makes bytes that have been sent count as seen, so that their leaving is no activity. */
  discount(bytes: number): void {
    this.taken = Math.min(this.taken + bytes, this.owner.ctx.channel.sentBytes);
  }

  cancel(): void {
    this.timer.cancel();
  }

  /** Whether the program has a call to finish that does not wait for the peer. */
  private get isWorking(): boolean {
    const { ctx, peer, replies } = this.owner;
    // A body whose source is slow holds its write, while the socket has nothing to send.
    if (ctx.hasOnlyHeldWrites) return true;
    if (peer.isAwaited && ctx.channel.pendingBytes > 0) return false;
    return ctx.unfinishedCalls > replies.waiting + replies.sending;
  }

  private readonly look = (): void => {
    const { timeout } = this;
    const { ctx } = this.owner;
    const { channel } = ctx;
    if (!channel.isOpen) return;
    const hasSent = channel.sentBytes > this.taken;
    const taken = hasSent ? acknowledgedBytes(channel) : this.taken;
    if (taken > this.taken || this.isWorking || !channel.isActive) this.noteActivity();
    this.taken = Math.max(taken, this.taken);
    const left = this.lastActivity + timeout - userClock.now();
    if (left > 0) this.timer = ctx.schedule(Math.min(left, timeout / LOOKS), this.look);
    else if (channel.pendingBytes === 0 && taken === channel.sentBytes)
      channel.end({ waitForReads: false });
    else
      channel.reset(new ClosedChannelError(`No byte has left within idleTimeout, ${timeout} ms`));
  };
}
