import { AsyncResource } from 'node:async_hooks';
import { flushes, MESSAGE_OVERHEAD } from '../../channel/internal';
import { nextTick, Queue, warn } from '../../common';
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
  /** The datagrams that have been added since the last flush. */
  private fresh: Datagram[] = [];
  /** Batches that the kernel had no room for. */
  private readonly backlog = new Queue<Datagram[]>();
  backlogCount = 0;
  backlogBytes = 0;
  /** The bytes reserved for sends that wait for a bind or a lookup. */
  private reserved = 0;

  /** Makes room for a send that cannot be added yet, or else fails it and returns false. */
  reserve(length: number, completion: SendCompletion | undefined): boolean {
    if (!this.admits(length, completion)) return false;
    this.reserved += length + MESSAGE_OVERHEAD;
    return true;
  }

  unreserve(length: number): void {
    this.reserved -= length + MESSAGE_OVERHEAD;
  }

  private admits(length: number, completion: SendCompletion | undefined): boolean {
    const waiting = this.reserved + this.backlogBytes + this.backlogCount * MESSAGE_OVERHEAD;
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
    if (length > MAX_DATAGRAM) return this.refuse(EMSGSIZE, completion);
    if (this.backlogCount > 0 && !this.admits(length, completion)) return;
    if (staged + length > STAGING_SIZE || this.fresh.length === bareSockets!.MAX_SENDS) {
      flushAll();
    }
    // A view whose memory has been detached is empty, and cannot be read.
    if (length > 0) staging.set(bytes, staged);
    if (this.fresh.length === 0) due.push(this);
    this.fresh.push({ memory: staging, offset: staged, length, recipient, completion });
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
    const batch = this.fresh;
    if (batch.length === 0) return;
    this.fresh = [];
    if (this.backlogCount === 0) {
      const done = this.send(batch);
      if (done === batch.length) return;
      batch.splice(0, done);
    }
    for (const datagram of batch) {
      const { memory, offset, length } = datagram;
      datagram.memory = Buffer.from(memory.subarray(offset, offset + length));
      datagram.offset = 0;
      this.backlogCount++;
      this.backlogBytes += length;
    }
    this.backlog.push(batch);
    this.socket!.awaitRoom(true);
  }

  onWritable(): void {
    const { backlog } = this;
    for (let left = bareSockets!.MAX_SENDS; left > 0 && backlog.length > 0;) {
      const batch = backlog.peek()!;
      for (const { length } of batch.splice(0, this.send(batch))) {
        this.backlogCount--;
        this.backlogBytes -= length;
        left--;
      }
      if (batch.length > 0) return;
      backlog.shift();
    }
    if (backlog.length === 0) this.socket!.awaitRoom(false);
  }

  /** Sends what it can, and cancels the rest. */
  close(): void {
    this.flush();
    while (this.backlog.length > 0) {
      for (const { completion } of this.backlog.shift()!) completion?.settle(ECANCELED);
    }
    this.backlogCount = this.backlogBytes = 0;
  }

  /**
   * Returns how many were sent or have failed. As in Node, a failure is reported only to a
   * callback.
   */
  private send(batch: Datagram[]): number {
    let done = 0;
    while (done < batch.length) {
      const result = this.socket!.send(batch, done);
      if (result === EAGAIN) break;
      if (result < 0) batch[done++].completion?.settle(result);
      for (let i = 0; i < result; i++, done++) batch[done].completion?.settle(batch[done].length);
    }
    return done;
  }
}
