import { releaseIfLive } from '../buffer/internal';
import type { Channel, ChannelFuture, ChannelHandlerContext, DatagramPacket } from '../channel';
import { discardBody, holdBody, isBody, isDeparture, Queue } from '../common';
import { type Addresses, writeReply } from './addresses';
import type { Call, Calls } from './call';
import { DefaultReply } from './default-reply';
import type { ChainPeer } from './peer';

/** What the replies need of their `Responder`. */
interface Owner {
  readonly ctx: ChannelHandlerContext;
  readonly channel: Channel;
  readonly calls: Calls;
  readonly peer: ChainPeer;
  readonly canReply: boolean;
  readonly replier: ChannelHandlerContext | undefined;
  /** The reply to `call` could not be written. */
  fail(call: Call, error: unknown): void;
  /** Calls have finished, or their replies have begun to wait. */
  afterReplies(): void;
  updateReading(): void;
}

const ignore = (): void => {};
/** Replies of this many bytes fill a TLS record, and gain nothing by waiting for more. */
const WORTH_A_FLUSH = 16 * 1024;

/** Writes a chain's replies, in order and as the channel has room, and so finishes its calls. */
export class Replies {
  /** How many calls have a reply that waits. */
  waiting = 0;
  /** How many replies are followed until they have been sent, as a body such as a Readable is. */
  sending = 0;
  hasReplied = false;
  /** The waiting calls that need not keep the order of arrival. */
  private unordered: Queue<Call> | undefined = undefined;
  private isAnswering = false;
  private isFlushDue = false;

  constructor(
    private readonly owner: Owner,
    readonly isOrdered: boolean,
    private readonly mayReadPackets: boolean,
    private readonly addresses: Addresses | undefined,
  ) {}

  /** A reply waits as it is, since writing it would copy it, or open its file. */
  private get hasRoom(): boolean {
    return this.owner.channel.isWritable && this.sending === 0;
  }

  /** Takes ownership of `reply`, which may be `undefined`. `isInRead`: more may follow at once. */
  add(call: Call, reply?: unknown, isInRead = false): void {
    const keepsOrder = this.isOrdered && call.packet === undefined;
    const isNext = keepsOrder ? call === this.owner.calls.first : !this.unordered?.length;
    if (reply === undefined || !this.mayAnswer(call)) {
      this.drop(call, reply);
    } else if (isNext && this.hasRoom) {
      this.answer(call, reply);
    } else {
      if (isBody(reply)) holdBody(reply);
      call.reply = reply;
      this.waiting++;
      if (!keepsOrder) (this.unordered ??= new Queue()).push(call);
    }
    this.proceed(isInRead);
  }

  /** Writes the replies that can leave now. */
  proceed(isInRead = false): void {
    if (this.isAnswering) return;
    const { owner } = this;
    if (this.waiting > 0) this.answerWaiting(false);
    if (this.isFlushDue) {
      this.isFlushDue = false;
      this.flush(isInRead ? owner.channel.pendingBytes < WORTH_A_FLUSH : owner.calls.size > 0);
    }
    owner.afterReplies();
  }

  /** Replies that wait only for room go ahead of an end that the program makes itself. */
  writeReady(): void {
    if (this.waiting > 0) this.answerWaiting(true);
    if (this.isFlushDue) this.owner.ctx.flush();
    this.isFlushDue = false;
  }

  /** Frees the waiting replies once none can be sent. The call ahead of them may never settle. */
  discardWaiting(): void {
    this.unordered = undefined;
    for (const call of [...this.owner.calls]) {
      if (call.reply !== undefined) this.drop(call, this.take(call));
    }
  }

  /** Writes a message that answers no request, and takes ownership of it. */
  writePush(message: unknown, packet?: DatagramPacket): Error | undefined {
    const { ctx, channel } = this.owner;
    let error: Error | undefined;
    if (this.mayReadPackets || !ctx.tryJoinWrite(message)) {
      const written = writeReply(ctx, message, packet, this.addresses);
      if (this.owner.canReply) error = takeFailure(written);
    }
    this.flush(channel.pendingBytes < WORTH_A_FLUSH);
    return error;
  }

  /** Messages that are ready together share one flush, and so one TLS record or compressed block. */
  private flush(mayWait: boolean): void {
    const { ctx, channel } = this.owner;
    if (mayWait && channel.isWritable) ctx.flushSoon();
    else ctx.flush();
  }

  private answerWaiting(ignoresRoom: boolean): void {
    const { isAnswering } = this;
    this.isAnswering = true;
    while (this.waiting > 0 && (ignoresRoom || this.hasRoom || !this.owner.canReply)) {
      const call = this.unordered?.shift() ?? this.owner.calls.first!;
      if (call.reply === undefined) break;
      if (this.mayAnswer(call)) this.answer(call, this.take(call));
      else this.drop(call, this.take(call));
    }
    this.isAnswering = isAnswering;
  }

  private take(call: Call): unknown {
    const { reply } = call;
    call.reply = undefined;
    this.waiting--;
    return reply;
  }

  private mayAnswer({ serial, failure }: Call): boolean {
    // The reply to a failed send could fail in turn, without end.
    if (failure?.isOfSend) return false;
    const { last } = this.owner.calls;
    return (last === undefined || serial <= last.serial) && this.owner.canReply;
  }

  private drop(call: Call, reply: unknown): void {
    if (reply !== undefined) {
      discardBody(reply);
      releaseIfLive(reply);
    }
    this.finish(call);
  }

  /** Takes ownership of `reply`. The message outlives the write, since the reply may refer to it. */
  private answer(call: Call, reply: unknown): void {
    const { ctx, calls, channel, replier } = this.owner;
    const handsOver = calls.last?.handsOverBehind(call) === true;
    this.hasReplied = this.isFlushDue = true;
    if (!this.mayReadPackets && !handsOver && ctx.tryJoinWrite(reply)) return this.finish(call);
    if (reply instanceof DefaultReply) {
      reply.write();
      return this.finish(call);
    }
    const written = writeReply(ctx, reply, call.packet, this.addresses);
    if (written.isSuccess) return this.finish(call);
    const isStreamed = isBody(reply) && channel.capabilities.stream && call.packet === undefined;
    if (handsOver || isStreamed || replier?.handler.isSendingReply)
      return this.follow(call, written);
    const error = takeFailure(written);
    if (error === undefined) this.finish(call);
    else this.owner.fail(call, error);
  }

  /**
   * The call lasts until its reply has been sent. Until then a body may use the message and the
   * signal, and if it fails before its first chunk, the reply of `onError` takes its place.
   */
  private follow(call: Call, written: ChannelFuture): void {
    const { owner } = this;
    this.sending++;
    written.addListener(async ({ cause }) => {
      // Deferred, because a synchronous failure would re-enter `answer`.
      await Promise.resolve();
      this.sending--;
      // A body from another connection may fail with the errors by which a peer leaves.
      if (cause !== undefined && (owner.canReply || !isDeparture(cause))) owner.fail(call, cause);
      else this.add(call);
      owner.updateReading();
    });
  }

  private finish(call: Call): void {
    const { calls, ctx, peer } = this.owner;
    calls.delete(call);
    call.releaseMessage();
    if (peer.hasWaiting) {
      // No reply may start from inside these writes, since it would overtake the rest of them.
      const { isAnswering } = this;
      this.isAnswering = true;
      peer.writeDue();
      this.isAnswering = isAnswering;
    }
    ctx.endWork('call');
  }
}

/** The error of a write that has failed at once, unless the peer has gone. Nobody else reports it. */
function takeFailure(written: ChannelFuture): Error | undefined {
  const error = written.cause && written.addListener(ignore).cause;
  return error === undefined || isDeparture(error) ? undefined : error;
}
