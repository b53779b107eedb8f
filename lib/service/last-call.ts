import type { ChannelHandlerContext } from '../channel';
import { lateMessageError, type Succession } from './hand-over';

/** What the last call needs of its `Responder`. */
interface Owner {
  readonly ctx: ChannelHandlerContext;
  readonly calls: { readonly arrivals: number; readonly first: { serial: number } | undefined };
  readonly canReply: boolean;
  readonly replier: ChannelHandlerContext | undefined;
}

/**
 * The call behind whose reply a chain ends its stream, or hands it over. Later calls are not made,
 * or not answered.
 */
export class LastCall {
  constructor(
    private readonly owner: Owner,
    public serial: number,
    /** `undefined` if the stream ends. */
    public succession: Succession | undefined,
  ) {}

  handsOverBehind({ serial }: { readonly serial: number }): boolean {
    return this.succession !== undefined && serial === this.serial;
  }

  /** Gives up a hand-over, if there is one. The stream then ends behind `serial` at the latest. */
  closeBehind(serial: number): void {
    const { succession } = this;
    this.succession = undefined;
    this.serial = Math.min(this.serial, serial);
    this.owner.replier?.handler.repliesEndAfter?.(this.serial + 1);
    succession?.cancel();
  }

  /** Ends the stream or hands it over, if this call and all before it have finished. */
  leaveIfAnswered(): void {
    const { owner, succession } = this;
    const { calls, ctx } = owner;
    if ((calls.first?.serial ?? Infinity) <= this.serial || ctx.isRemoved) return;
    // Later calls may never settle, and half a request will get no answer.
    if (succession === undefined) return void ctx.channel.end({ waitForReads: false });
    succession.completeAfterCalls(() => {
      if (succession !== this.succession || !owner.canReply) return false;
      if (calls.arrivals > this.serial + 1) throw lateMessageError();
      return true;
    });
  }
}
