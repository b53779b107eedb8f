import { type ByteBuf, type ByteBufAllocator, PooledByteBufAllocator } from '../../buffer';
import { type ChannelPromise, type SocketAddress, UnsupportedMessageError } from '../../channel';
import {
  type ChannelCore,
  CLOSED,
  CONNECTED,
  InboundQueue,
  InputRule,
  publish,
  publishError,
  type Transport,
} from '../../channel/internal';
import { type Expiring, toError, UnsupportedOperationError } from '../../common';
import { type IpAddress, toPlain } from '../address';
import { DatagramWrite, toBuffer } from '../backend/writes';
import { Counter } from '../counters';
import { holdsUpEnd } from '../datagram/inbox';
import { MAX_WRITE_ATTEMPTS } from '../socket-transport';
import type { Indexed } from './session-index';

/** A session with this many datagrams waiting, or this many bytes, drops the next ones. */
const MAX_WAITING = 128;
const MAX_WAITING_BYTES = 256 * 1024;
/** So does every session, while this many bytes wait in all the sessions of a thread. */
const MAX_THREAD_BYTES = 32 * 1024 * 1024;
/** About what the objects of a waiting datagram take on the heap. */
const DATAGRAM_OVERHEAD = 256;

/** Busy sessions must leave most of a small pool to the others' datagrams and replies. */
function threadLimit(alloc: ByteBufAllocator): number {
  const maxMemory = alloc instanceof PooledByteBufAllocator ? alloc.maxMemory : Infinity;
  return Math.min(MAX_THREAD_BYTES, maxMemory / 4);
}

/** What the sessions of one server hold on one thread. Its sockets there share the limits. */
export interface SessionUsage {
  sessions: number;
  waitingBytes: number;
}

/** What a session needs of its `SessionTable`. */
export interface SessionOwner {
  /** The channel of the socket. */
  readonly socket: ChannelCore;
  readonly counters: Float64Array;
  readonly usage: SessionUsage;
  /** The sessions that have flushed writes for which the socket's queue had no room. */
  readonly blocked: Set<SessionTransport>;
  remove(session: SessionTransport): void;
}

/**
 * A session's transport. The socket's channel is to a session what the kernel is to a connection: it
 * brings the input, and takes the flushed writes while it has room.
 */
export class SessionTransport
  implements Transport, Indexed<SessionTransport>, Expiring<SessionTransport>
{
  dropped = 0;
  sameHash: SessionTransport | undefined = undefined;
  lastHeard = 0;
  older: SessionTransport | undefined = undefined;
  newer: SessionTransport | undefined = undefined;

  /** Exists while datagrams wait. */
  private waiting: InboundQueue | undefined = undefined;
  private waitingBytes = 0;
  private isWakeUpDue = false;
  private local: SocketAddress | undefined = undefined;
  private remote: SocketAddress | undefined = undefined;

  constructor(
    readonly core: ChannelCore,
    private readonly owner: SessionOwner,
    readonly sender: IpAddress,
    readonly recipient: IpAddress,
  ) {}

  get localAddress(): SocketAddress {
    return (this.local ??= toPlain(this.recipient));
  }

  get remoteAddress(): SocketAddress {
    return (this.remote ??= toPlain(this.sender));
  }

  bind(): void {
    throw new UnsupportedOperationError('A session cannot be bound');
  }

  connect(): void {
    throw new UnsupportedOperationError('A session cannot connect');
  }

  setOption(): void {}

  getOption(): undefined {}

  // Opening and closing.

  /** Follows the initializer. */
  start(): void {
    const { core } = this;
    if (core.isOpen) publish(CONNECTED, core.channel);
    // A subscriber may have closed the channel.
    if (core.isOpen) core.activate();
  }

  fail(thrown: unknown): void {
    const error = toError(thrown);
    this.core.report(error);
    this.core.close(error);
  }

  close(): void {
    this.dropWaiting();
    this.owner.remove(this);
  }

  closed(cause: Error | undefined): void {
    if (cause !== undefined) publishError(this.core.channel, cause);
    publish(CLOSED, this.core.channel);
  }

  // Reading.

  /** Takes ownership of a datagram from the sender. It must run in the session's async context. */
  receive(datagram: ByteBuf): void {
    const { core } = this;
    const rule = core.shutdownIfAny?.inputRule ?? InputRule.Deliver;
    if (rule !== InputRule.Deliver || !core.isOpen) return this.drop(datagram);
    core.shutdownIfAny?.limits.noteInput(false);
    if (this.waiting !== undefined) this.deliverWaiting();
    if (this.waiting !== undefined || !this.mayDeliver) return this.keep(datagram);
    core.input.turn.begin();
    core.input.isRequested = false;
    core.pipeline.fireChannelRead(datagram).fireChannelReadComplete();
  }

  /** Unlike `input.mayStart`, it lets an end finish the datagrams that came before it. */
  private get mayDeliver(): boolean {
    const { input, isServed } = this.core;
    return input.isRequested && !input.isHeld && !input.turn.isOver && isServed;
  }

  private keep(datagram: ByteBuf): void {
    const { usage } = this.owner;
    const isFull = this.waiting?.length === MAX_WAITING || this.waitingBytes >= MAX_WAITING_BYTES;
    if (isFull || usage.waitingBytes >= threadLimit(datagram.alloc) || !this.core.isOpen) {
      return this.drop(datagram);
    }
    this.countWaiting(datagram.readableBytes + DATAGRAM_OVERHEAD);
    (this.waiting ??= new InboundQueue(this.core)).push(datagram);
  }

  private take(): ByteBuf {
    const datagram = this.waiting!.shift() as ByteBuf;
    if (this.waiting!.length === 0) this.waiting = undefined;
    this.countWaiting(-datagram.readableBytes - DATAGRAM_OVERHEAD);
    return datagram;
  }

  private countWaiting(bytes: number): void {
    this.waitingBytes += bytes;
    this.owner.usage.waitingBytes += bytes;
  }

  private drop(datagram: ByteBuf): void {
    this.dropped++;
    this.owner.counters[Counter.Dropped]++;
    datagram.release();
  }

  private dropWaiting(): void {
    while (this.waiting !== undefined) this.drop(this.take());
  }

  updateInterest(): void {
    const { core } = this;
    if (this.waiting === undefined || this.isWakeUpDue) return;
    if (!this.mayDeliver && !core.isEnding) return;
    // Deferred, because the caller may be a handler in the middle of a read.
    this.isWakeUpDue = true;
    core.defer(() => {
      this.isWakeUpDue = false;
      if (this.waiting !== undefined) this.deliverWaiting();
      if (this.waiting !== undefined && holdsUpEnd(core, this.waiting)) this.dropWaiting();
    });
  }

  private deliverWaiting(): void {
    if (!this.mayDeliver) return;
    const { input, pipeline } = this.core;
    input.turn.begin();
    do {
      const datagram = this.take();
      const hasMore = this.waiting !== undefined;
      input.isRequested = input.isAuto && hasMore;
      if (hasMore) input.turn.beginMessage();
      pipeline.fireChannelRead(datagram);
      if (hasMore) input.turn.endMessage();
    } while (this.waiting !== undefined && input.isAuto && this.mayDeliver);
    pipeline.fireChannelReadComplete();
  }

  // Writing.

  prepareWrite(message: unknown, promise: ChannelPromise): DatagramWrite {
    const content = toBuffer(message, this.core);
    if (content === undefined) {
      throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
    }
    const write = new DatagramWrite(content, promise);
    write.recipient = this.sender;
    // Only a socket on a wildcard address has a choice of source.
    if (this.recipient.isArrival) write.source = this.recipient;
    return write;
  }

  writeRefused(): void {
    this.owner.counters[Counter.SendErrors]++;
  }

  /**
   * Moves the flushed writes to the socket's queue, where those of all sessions share their system
   * calls. Each keeps its promise, which the socket completes.
   */
  send(): void {
    const { core, owner } = this;
    const { output } = core;
    const { output: shared, highWaterMark } = owner.socket;
    // Listeners may flush more in each round.
    for (let rounds = 0; output.flushed > 0 && core.isServed; rounds++) {
      if (!shared.isWritable) return void owner.blocked.add(this);
      if (rounds === MAX_WRITE_ATTEMPTS) return core.defer(() => output.send());
      const mayWait = output.wouldWait;
      do {
        const write = output.shift(output);
        output.sent += write.length;
        shared.push(write, shared);
      } while (output.flushed > 0 && shared.pending <= highWaterMark);
      shared.flush(mayWait);
      shared.pendingRose();
      core.shutdownIfAny?.noteProgress();
      if (!output.isWritable) output.updateWritability();
    }
  }
}
