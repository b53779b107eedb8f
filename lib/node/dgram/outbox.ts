import { AsyncResource } from 'node:async_hooks';
import { flushes, MESSAGE_OVERHEAD, WriteQueue } from '../../channel/internal';
import { nextTick, warn } from '../../common';
import { type BareDatagrams, bareSockets, EAGAIN, type IpAddress } from '../../transport/internal';
import { addressError, ECANCELED, EMSGSIZE, ENOBUFS } from './errors';

export type SendCallback = (error: Error | null, bytes?: number) => void;

/** The most bytes that one socket may queue, counting `MESSAGE_OVERHEAD` for each datagram. */
const MAX_WAITING_BYTES = 256 * 1024 * 1024;
const MAX_DATAGRAM = 65535;
const STAGING_SIZE = 512 * 1024;

/** The callback of a send, with the async context of the call. */
export class SendCompletion extends AsyncResource {
  constructor(
    private readonly callback: SendCallback,
    private readonly host: string | undefined,
    private readonly port: number | undefined,
  ) {
    super('millrace.dgram.send');
  }

  /** `result` is a length, -errno or an error. The callback runs in a later tick. */
  settle(result: number | Error): void {
    nextTick(() => {
      if (typeof result === 'number' && result >= 0) {
        return this.runInAsyncScope(this.callback, undefined, null, result);
      }
      const error =
        typeof result === 'number' ? addressError(result, 'send', this.host, this.port) : result;
      this.runInAsyncScope(this.callback, undefined, error);
    });
  }
}

interface Datagram {
  memory: Uint8Array;
  offset: number;
  readonly length: number;
  /** `undefined` for the peer of a connected socket. */
  readonly recipient: IpAddress | undefined;
  readonly completion: SendCompletion | undefined;
  next: Datagram | undefined;
}

// Queued datagrams are copies, because programs reuse a buffer as soon as Node would have sent it.
// All of this thread's sockets copy into one staging buffer, which every flush empties.
const staging = Buffer.allocUnsafeSlow(STAGING_SIZE);
let staged = 0;
const due: Outbox[] = [];
let isWaiting = false;

function flushAll(): void {
  for (const outbox of due) outbox.flush();
  due.length = staged = 0;
}

const WAITER = {
  sendWaiting(): void {
    isWaiting = false;
    flushAll();
  },
};

/** The datagrams that one socket has yet to send. */
export class Outbox {
  /** Set once the socket is bound, which is before anything is added. */
  socket: BareDatagrams | undefined = undefined;
  /** The bytes in the queue, and those reserved for sends that wait for a bind or a lookup. */
  pending = 0;
  /** Its flushed datagrams are those that the kernel had no room for. */
  private readonly queue = new WriteQueue<Datagram>();
  /** The first datagram that is still in the staging buffer. */
  private firstStaged: Datagram | undefined = undefined;
  backlogBytes = 0;

  get backlogCount(): number {
    return this.queue.flushed;
  }

  /** Makes room for a send that cannot be added yet, or else fails it and returns false. */
  reserve(length: number, completion: SendCompletion | undefined): boolean {
    if (!this.admits(length, completion)) return false;
    this.pending += length + MESSAGE_OVERHEAD;
    return true;
  }

  unreserve(length: number): void {
    this.pending -= length + MESSAGE_OVERHEAD;
  }

  private admits(length: number, completion: SendCompletion | undefined): boolean {
    const waiting = this.pending;
    if (waiting < MAX_WAITING_BYTES) return true;
    if (completion !== undefined) completion.settle(ENOBUFS);
    else {
      const summary = `A datagram of ${length} bytes was dropped, since ${waiting} are waiting`;
      warn('MILLRACE_SEND_QUEUE_FULL', summary, addressError(ENOBUFS, 'send'));
    }
    return false;
  }

  /** Copies `bytes`. */
  add(
    bytes: Uint8Array,
    recipient: IpAddress | undefined,
    completion: SendCompletion | undefined,
  ): void {
    const { length } = bytes;
    const { queue } = this;
    if (length > MAX_DATAGRAM) return this.refuse(EMSGSIZE, completion);
    if (this.backlogCount > 0 && !this.admits(length, completion)) return;
    if (staged + length > STAGING_SIZE || queue.count - queue.flushed === bareSockets!.MAX_SENDS) {
      flushAll();
    }
    // A view whose memory has been detached is empty, and cannot be read.
    if (length > 0) staging.set(bytes, staged);
    const datagram = {
      memory: staging,
      offset: staged,
      length,
      recipient,
      completion,
      next: undefined,
    };
    if (this.firstStaged === undefined) due.push(this);
    this.firstStaged ??= datagram;
    queue.push(datagram, this);
    staged += length;
    if (isWaiting) return;
    isWaiting = true;
    flushes.addBriefly(WAITER);
  }

  /** Fails a send without overtaking the callbacks of earlier ones. */
  refuse(reason: number | Error, completion: SendCompletion | undefined): void {
    if (completion === undefined) return;
    this.flush();
    completion.settle(reason);
  }

  /**
   * Sends what the kernel accepts, and copies the rest out of the staging buffer. Calls no
   * listener.
   */
  flush(): void {
    const { queue } = this;
    let datagram = this.firstStaged;
    if (datagram === undefined) return;
    this.firstStaged = undefined;
    if (queue.flushed === 0) {
      this.send(queue.count);
      datagram = queue.first;
    }
    for (; datagram !== undefined; datagram = datagram.next) {
      const { memory, offset, length } = datagram;
      datagram.memory = Buffer.from(memory.subarray(offset, offset + length));
      datagram.offset = 0;
      this.backlogBytes += length;
    }
    queue.flushed = queue.count;
    if (queue.count > 0) this.socket!.awaitRoom(true);
  }

  onWritable(): void {
    this.send(Math.min(this.queue.flushed, bareSockets!.MAX_SENDS));
    if (this.queue.flushed === 0) this.socket!.awaitRoom(false);
  }

  /** Sends what it can, and cancels the rest. */
  close(): void {
    this.flush();
    while (this.queue.count > 0) this.finishFirst(ECANCELED);
  }

  /** Sends the first `count` datagrams, or as many as the kernel has room for. */
  private send(count: number): void {
    while (count > 0) {
      const result = this.socket!.send(this.queue.first!, count);
      if (result === EAGAIN) return;
      if (result < 0) this.finishFirst(result);
      for (let i = 0; i < result; i++) this.finishFirst();
      count -= result < 0 ? 1 : result;
    }
  }

  /** As in Node, a failure is reported only to a callback. */
  private finishFirst(errno?: number): void {
    const isBacklog = this.queue.flushed > 0;
    const { length, completion } = this.queue.shift(this);
    if (isBacklog) this.backlogBytes -= length;
    completion?.settle(errno ?? length);
  }
}
