import type { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import type { ChannelCore } from '../core';
import { TooManyPendingBytesError } from '../errors';
import { type ChannelPromise, PendingPromise } from '../future/future';
import type { ChannelHandlerContext } from '../pipeline/context';
import { type DeferredFlush, flushes, type SendGroup, type Waiter } from './flush-scheduler';
import { isJoinable, join, MAX_JOINED } from './joined-write';
import { backedUp } from './memory-pressure';
import type { HeldWrite } from './pending-write-queue';
import { MESSAGE_OVERHEAD, type QueuedWrite, WriteQueue } from './write-queue';

const enum State {
  Idle,
  /** The flushed writes wait for other flushes. */
  Waiting,
  /** The transport is sending, and listeners may run. A flush only adds to the one under way. */
  Sending,
}

/**
 * A channel's writing. It is the queue between the head of the pipeline and the transport, and it
 * counts the pending bytes, which include those in the handlers' queues.
 */
export class Output extends WriteQueue implements Waiter, DeferredFlush {
  pending = 0;
  /** The bytes that have left. A stream's transport counts them. */
  sent = 0;
  isWritable = true;
  isSealed = false;
  /** Counts the calls of `write` on any context, which shows whether a handler has made one. */
  writeCalls = 0;
  /** How many writes the close found in the queue, or else 1 if handlers held some. */
  abandoned = 0;
  /** What writes fail with, once the end of the stream is queued. */
  refusal: (() => Error) | undefined = undefined;
  /** The handlers' queues that have been used. */
  handlerQueues: WriteQueue<HeldWrite>[] | undefined = undefined;

  private state = State.Idle;
  /** The buffer of the last write, while that is unflushed and made by `tryJoin`. */
  private joined: ByteBuf | undefined = undefined;
  /** The pending bytes when the flush that waits was made. */
  private waitingBytes = 0;
  /** Where the flush starts that `flushSoon` has put off. */
  private flushFrom: ChannelHandlerContext | undefined = undefined;
  /**
   * Exists from when a flush that has waited is sent until its listeners are called. The program may
   * have added them after its flush, so they run as on a future that is done: outside the send,
   * where a flush of theirs leaves before a close, and never between the writes of one message.
   */
  private outcomes: [ChannelPromise, Error | null][] | undefined = undefined;

  constructor(readonly core: ChannelCore) {
    super();
  }

  // Writability.

  get bytesBeforeUnwritable(): number {
    return this.isWritable ? Math.max(0, this.core.highWaterMark - this.pending + 1) : 0;
  }

  get bytesBeforeWritable(): number {
    if (this.isSealed) return Infinity;
    const { low } = this.core.settings.writeBufferWaterMark;
    return this.isWritable ? 0 : Math.max(0, this.pending - Math.max(0, low - 1));
  }

  /**
   * For when no write can succeed any more. It stays unwritable, and no event says so, or a loop
   * that writes while it is writable would never end.
   */
  seal(): void {
    this.isSealed = true;
    this.isWritable = false;
  }

  updateWritability(): void {
    const { pending, core } = this;
    // With a low mark of 0, an empty queue is as low as it gets.
    const flips = this.isWritable
      ? pending > core.highWaterMark
      : pending < core.settings.writeBufferWaterMark.low || pending === 0;
    if (!flips || this.isSealed) return;
    this.isWritable = !this.isWritable;
    if (this.isWritable) backedUp.delete(this);
    else backedUp.add(this);
    core.scope.runInAsyncScope(() => core.pipeline.fireChannelWritabilityChanged());
  }

  /** Returns the error for a write that has no room, if it has none. A stream closes over it. */
  admit(length: number): Error | undefined {
    const limit = this.core.maxPendingBytes;
    const excess = this.pending + length + MESSAGE_OVERHEAD - limit;
    // The bytes of a flush that waits do not count: without the wait they would have left.
    if (excess <= 0 || (this.state === State.Waiting && excess <= this.waitingBytes)) return;
    const error = new TooManyPendingBytesError(length, this.pending, limit);
    this.core.transport.writeRefused(error);
    return error;
  }

  /** Follows a rise of `pending`. */
  pendingRose(): void {
    const { pending, core } = this;
    if (pending <= core.highWaterMark && pending <= core.maxPendingBytes) return;
    // The listeners are called when the wait would have ended.
    if (this.state === State.Waiting) this.transmit();
    if (this.isWritable) this.updateWritability();
  }

  // Queueing.

  /** Takes ownership of `message`. */
  write(message: unknown, promise: ChannelPromise): void {
    const { core } = this;
    let write: QueuedWrite;
    try {
      if (!core.isOpen) throw core.closedError;
      if (this.refusal !== undefined) throw this.refusal();
      write = core.transport.prepareWrite(message, promise);
    } catch (error) {
      releaseIfLive(message);
      promise.tryFailure(error);
      return;
    }
    this.add(write);
  }

  /** Returns false, and does nothing, if the write must go the usual way. */
  writePrefixed(prefix: number, size: number, payload: ByteBuf, promise: ChannelPromise): boolean {
    if (!this.core.isOpen || this.refusal !== undefined) return false;
    const write = this.core.stream?.preparePrefixed(prefix, size, payload, promise);
    if (write !== undefined) this.add(write);
    return write !== undefined;
  }

  /**
   * Queues a small message that needs no future, in one buffer with its neighbours. Returns false,
   * and does nothing, if the write must go the usual way, as the first of a flush does.
   */
  tryJoin(message: unknown): boolean {
    const { core, joined } = this;
    // A session's messages must stay apart, since each is a datagram.
    if (core.stream === undefined) return false;
    if (this.count === this.flushed || !this.isWritable || this.isStalled) return false;
    if (this.pending + MAX_JOINED + MESSAGE_OVERHEAD > core.maxPendingBytes) return false;
    const buffer = isJoinable(message) ? join(joined, message, core) : undefined;
    if (buffer === undefined) return false;
    if (buffer === joined) {
      const write = this.last!;
      this.pending += buffer.writer - write.length;
      write.length = buffer.writer;
    } else {
      const write = core.transport.prepareWrite(buffer, new PendingPromise(core.channel));
      this.push(write, this);
      this.joined = write.message === buffer ? buffer : undefined;
    }
    this.pendingRose();
    return true;
  }

  private add(write: QueuedWrite): void {
    this.joined = undefined;
    const refusal = this.admit(write.length);
    if (refusal !== undefined) {
      releaseIfLive(write.message);
      return void write.promise.tryFailure(refusal);
    }
    this.push(write, this);
    this.pendingRose();
  }

  /** Adds a write to a handler's queue. */
  hold(queue: WriteQueue<HeldWrite>, write: HeldWrite): void {
    const queues = this.handlerQueues;
    if (queues?.includes(queue) !== true) {
      // The empty ones may belong to handlers that have been removed.
      this.handlerQueues = [...(queues?.filter(({ count }) => count > 0) ?? []), queue];
    }
    queue.push(write, this);
    this.pendingRose();
  }

  /** Whether only handlers have writes, which they may be about to pass on. */
  get isHeldByHandlers(): boolean {
    return this.count === 0 && this.pending > 0 && this.core.isActive;
  }

  /** Whether a close now would leave the peer with a part of a message. */
  get isInsideMessage(): boolean {
    if (this.flushed > 0 && this.core.stream?.isInsideWrite === true) return true;
    return this.handlerQueues?.some(({ first }) => first?.hasBegun) === true;
  }

  // Flushing.

  /** Whether a flush that came now would wait. */
  get wouldWait(): boolean {
    const { core } = this;
    // Input that waits for the channel's next turn is as good as one more call.
    const unsettled = core.work.calls + Number(core.input.turn.isOver);
    return flushes.hasCompany(unsettled) && core.joinsFlushes && this.isWritable && core.isServed;
  }

  /** A session, whose flush waits in its socket's queue, decides `mayWait` for that queue. */
  flush(mayWait?: boolean): void {
    const added = this.count - this.flushed;
    this.flushed = this.count;
    this.joined = undefined;
    if (this.count === 0 || this.state === State.Sending) return;
    if (this.core.capabilities.session || !(mayWait ?? this.wouldWait)) return this.send();
    this.waitingBytes = this.pending;
    if (this.state === State.Idle) {
      this.state = State.Waiting;
      flushes.add(this);
    }
    flushes.count(added);
  }

  /** Has `ctx` flush when the present batch of work is done. */
  flushSoon(ctx: ChannelHandlerContext): void {
    const { core, flushFrom } = this;
    // A session's writes wait for the others in its socket's queue.
    const waitsElsewhere = core.capabilities.session && this.wouldWait;
    if (!core.joinsFlushes || waitsElsewhere) return void ctx.flush();
    // A flush from the tail passes the places of both handlers.
    if (flushFrom !== ctx) this.flushFrom = flushFrom === undefined ? ctx : core.pipeline.tail;
    if (flushFrom === undefined) flushes.addDeferred(this, this.wouldWait);
    else flushes.sendIfOverdue();
  }

  flushDeferred(): void {
    const ctx = this.flushFrom;
    if (ctx === undefined) return;
    this.flushFrom = undefined;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on ctx.
    this.core.scope.runInAsyncScope(ctx.flush, ctx);
  }

  offer(): SendGroup | undefined {
    return this.state === State.Waiting ? this.core.stream?.offer() : undefined;
  }

  /** Also for whatever would change or stop a flush that waits, such as a close. */
  sendWaiting(): void {
    this.flushDeferred();
    if (this.state !== State.Waiting && this.outcomes === undefined) return;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on this.
    this.core.scope.runInAsyncScope(this.send, this);
  }

  // Sending.

  /** Whether flushed writes wait for the peer, and no code of the channel is using them. */
  get isStalled(): boolean {
    return this.flushed > 0 && this.state === State.Idle;
  }

  /** Gives the transport the flushed writes now. */
  send(): void {
    if (this.state === State.Sending) return;
    this.transmit();
    const { outcomes } = this;
    this.outcomes = undefined;
    if (outcomes !== undefined) {
      for (const [promise, outcome] of outcomes) promise.complete(outcome);
    }
    this.core.shutdownIfAny?.outputAdvanced();
  }

  private transmit(): void {
    const { core } = this;
    if (this.flushed === 0 || !core.isServed) return;
    if (this.state === State.Waiting) this.outcomes ??= [];
    this.state = State.Sending;
    try {
      core.transport.send();
    } finally {
      this.state = State.Idle;
      if (!core.isOpen) this.failQueues();
    }
  }

  /** Ends the first write, whose message the caller has dealt with. */
  finish(error?: Error): void {
    const { promise } = this.shift(this);
    if (this.outcomes === undefined || promise.audience === undefined) {
      promise.complete(error ?? null);
    } else {
      this.outcomes.push([promise, error ?? null]);
    }
    if (!this.isWritable) this.updateWritability();
  }

  /** For a closed channel. A send under way first completes the writes that it has sent. */
  failQueues(): void {
    // A sealed output never becomes writable, so it is still listed after its queue has drained.
    backedUp.delete(this);
    if (this.pending === 0 || this.state === State.Sending) return;
    const { closedError, closeCause = closedError } = this.core;
    while (this.first !== undefined) {
      releaseIfLive(this.first.message);
      this.finish(closeCause);
    }
    for (const queue of this.handlerQueues ?? []) queue.failAll(closeCause, this);
  }
}
