import type { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { TooManyPendingBytesError } from '../errors';
import { flushes, type SendGroup, type Waiter } from './flush-scheduler';
import type { ChannelPromise } from '../future/future';
import { OutboundBuffer } from './outbound-buffer';
import { MESSAGE_OVERHEAD, type QueuedWrite } from './write-queue';

const enum State {
  Idle,
  /** The flushed writes wait for other flushes. */
  Waiting,
  /** The transport is sending, and listeners may run. A flush only adds to the one under way. */
  Sending,
}

/** A channel's writing: it takes writes from the head of the pipeline to the transport. */
export class Output extends OutboundBuffer implements Waiter {
  private state = State.Idle;
  /** The pending bytes when the flush that waits was made. */
  private waitingBytes = 0;
  /**
   * Exists from when a flush that has waited is sent until its listeners are called. The program may
   * have added them after its flush, so they run as on a future that is done: outside the send,
   * where a flush of theirs leaves before a close, and never between the writes of one message.
   */
  private outcomes: [ChannelPromise, Error | null][] | undefined = undefined;
  /** How many writes the close found in the queue, or else 1 if handlers held some. */
  abandoned = 0;
  /** What writes fail with, once the end of the stream is queued. */
  refusal: (() => Error) | undefined = undefined;

  /** Whether a flush that came now would wait. */
  get wouldWait(): boolean {
    const { core } = this;
    return (
      flushes.hasCompany(core.input.unfinished) &&
      core.joinsFlushes &&
      this.isWritable &&
      core.isServed
    );
  }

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
    const write = this.core.transport.preparePrefixed?.(prefix, size, payload, promise);
    if (write !== undefined) this.add(write);
    return write !== undefined;
  }

  private add(write: QueuedWrite): void {
    if (!this.hasRoomFor(write.length)) {
      releaseIfLive(write.message);
      return void write.promise.tryFailure(this.refuse(write.length));
    }
    this.push(write);
    this.addPending(write.length + MESSAGE_OVERHEAD);
  }

  /** The bytes of a flush that waits do not count: without the wait they would have left. */
  hasRoomFor(length: number): boolean {
    const excess = this.pending + length + MESSAGE_OVERHEAD - this.limit;
    return excess <= 0 || (this.state === State.Waiting && excess <= this.waitingBytes);
  }

  /** Returns the error for a write that has no room. A stream closes over it. */
  refuse(length: number): Error {
    const error = new TooManyPendingBytesError(length, this.pending, this.limit);
    this.core.transport.writeRefused?.(error);
    return error;
  }

  addPending(bytes: number): void {
    this.pending += bytes;
    if (this.pending <= this.high && this.pending <= this.limit) return;
    // The listeners are called when the wait would have ended.
    if (this.state === State.Waiting) this.transmit();
    if (this.isWritable) this.updateWritability();
  }

  flush(): void {
    const added = this.count - this.flushed;
    this.flushed = this.count;
    if (this.count === 0 || this.state === State.Sending) return;
    if (!this.wouldWait) return this.send();
    this.waitingBytes = this.pending;
    if (this.state === State.Idle) {
      this.state = State.Waiting;
      flushes.add(this);
    }
    flushes.count(added);
  }

  offer(): SendGroup | undefined {
    return this.state === State.Waiting ? this.core.transport.offer?.() : undefined;
  }

  /** Also for whatever would change or stop a flush that waits, such as a close. */
  sendWaiting(): void {
    if (this.state !== State.Waiting && this.outcomes === undefined) return;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on this.
    this.core.scope.runInAsyncScope(this.send, this);
  }

  /** Gives the transport the flushed writes now. */
  send(): void {
    if (this.state === State.Sending) return;
    this.transmit();
    const { outcomes } = this;
    this.outcomes = undefined;
    if (outcomes !== undefined)
      for (const [promise, outcome] of outcomes) promise.complete(outcome);
    if (this.refusal !== undefined) this.core.halves.outputAdvanced();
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
      if (!core.isOpen) this.failAll();
    }
  }

  protected override settle(promise: ChannelPromise, outcome: Error | null): void {
    if (this.outcomes === undefined || promise.audience === undefined) promise.complete(outcome);
    else this.outcomes.push([promise, outcome]);
  }

  /** Releases and fails every write. A send under way first completes those that it has sent. */
  failAll(): void {
    while (this.first !== undefined && this.state !== State.Sending) {
      const error = this.core.closedError;
      releaseIfLive(this.first.message);
      this.finish((error.cause as Error | undefined) ?? error);
    }
  }
}
