import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer';
import { bytesOfText, releaseIfLive } from '../../buffer/internal';
import {
  type ChannelFuture,
  type ChannelHandlerContext,
  type ChannelPromise,
  PendingBytes,
  UnsupportedMessageError,
} from '../../channel';
import { Queue } from '../../common';
import type { Engine } from './engine';

/**
 * The most plaintext that is encrypted at once. The next slice waits until the records of this one
 * have been sent, so a slow peer costs no more than one slice of ciphertext.
 */
const MAX_SLICE = 256 * 1024;

interface PlainWrite {
  readonly message: ByteBuf | Buffer;
  readonly length: number;
  readonly promise: ChannelPromise;
  /** Where its bytes start. A buffer's indexes are never moved, as in the transport. */
  readonly start: number;
  /** How many of its bytes have gone into slices. */
  taken: number;
}

/**
 * The way out of a `TlsHandler`. It holds writes until they can be encrypted, counts them as the
 * channel's pending bytes until their records take their place, and completes each once those are sent.
 */
export class Outbox {
  private readonly writes = new Queue<PlainWrite>();
  /** How many of them have been flushed, and their bytes that are in no slice yet. */
  private flushed = 0;
  private flushedBytes = 0;
  private unflushedBytes = 0;
  private readonly pending: PendingBytes;
  /** The writes with bytes in the slice under way. The last may still be in `writes` too. */
  private readonly slice = new Queue<PlainWrite>();
  /** The bytes of that slice that still count as pending. */
  private counted = 0;
  private lastSend: ChannelFuture | undefined = undefined;
  private isAdvancing = false;

  /** `onSent` is told the outcome of each write of records. */
  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly onSent: (future: ChannelFuture) => void,
  ) {
    this.pending = new PendingBytes(ctx);
  }

  /** Whether some records have not reached the kernel yet. */
  get isSending(): boolean {
    return this.lastSend?.isDone === false;
  }

  /** Whether every flushed write is complete. */
  get isDrained(): boolean {
    return this.flushed === 0 && this.slice.length === 0;
  }

  get isEmpty(): boolean {
    return this.writes.length === 0 && this.slice.length === 0;
  }

  /** Takes ownership of `message`, also when it throws. */
  add(message: unknown, promise: ChannelPromise): void {
    const write = toWrite(message, promise);
    const refusal = this.pending.admit(write.length);
    if (refusal) {
      releaseIfLive(write.message);
      throw refusal;
    }
    this.writes.push(write);
    this.unflushedBytes += write.length;
    this.pending.add(write.length + PendingBytes.PER_WRITE);
  }

  flush(): void {
    this.flushed = this.writes.length;
    this.flushedBytes += this.unflushedBytes;
    this.unflushedBytes = 0;
  }

  /** What has been written counts as flushed, and nothing will be added to it. */
  seal(): void {
    this.pending.seal();
    this.flush();
  }

  /** Passes on the records that the engine has made. */
  sendRecords(engine: Engine): void {
    const { ctx } = this;
    const records = engine.takeRecords();
    if (records === undefined) return;
    const replaced = Math.min(this.counted, records.readableBytes);
    const promise = (this.lastSend = ctx.newPromise());
    this.counted -= replaced;
    this.pending.remove(replaced, () => void ctx.writeAndFlush(records, promise));
    if (!promise.isSuccess) promise.addListener(this.onSent);
  }

  /** Completes the slice under way if it has been sent, and starts the next, for as long as it can. */
  advance(engine: Engine): void {
    if (this.isAdvancing || this.isDrained) return;
    this.isAdvancing = true;
    try {
      while (!engine.error && (this.lastSend?.isSuccess ?? true) && engine.canEncrypt) {
        if (this.slice.length > 0) this.completeSlice();
        else if (this.flushed > 0) this.startSlice(engine);
        else break;
      }
    } finally {
      this.isAdvancing = false;
    }
  }

  failAll(cause: Error): void {
    const { slice, writes } = this;
    this.flushed = 0;
    this.stopCounting();
    while (slice.length > 0) slice.shift()!.promise.tryFailure(cause);
    while (writes.length > 0) {
      const { message, length, taken, promise } = writes.shift()!;
      releaseIfLive(message);
      const fail = (): void => void promise.tryFailure(cause);
      this.pending.remove(length - taken + PendingBytes.PER_WRITE, fail);
    }
  }

  private stopCounting(): void {
    const { counted } = this;
    this.counted = 0;
    this.pending.remove(counted);
  }

  private completeSlice(): void {
    const { slice } = this;
    this.stopCounting();
    while (slice.length > 0) {
      const { promise, taken, length } = slice.shift()!;
      if (length > 0) promise.reportProgress(taken, length);
      if (taken === length) promise.trySuccess();
    }
  }

  private startSlice(engine: Engine): void {
    const size = Math.min(this.flushedBytes, MAX_SLICE);
    const { message, start, taken, length } = this.writes.peek()!;
    if (size === 0) return this.take(0);
    if (message instanceof ByteBuf && length - taken >= size) {
      engine.encrypt(message, start + taken, size);
      this.take(size);
    } else {
      // Each call of `encrypt` starts a record, which costs far more than this copy.
      const joined = this.ctx.alloc.ioBuffer(size, 'writes that TLS has joined');
      try {
        this.take(size, joined);
        engine.encrypt(joined, 0, size);
      } finally {
        joined.release();
      }
    }
    this.sendRecords(engine);
  }

  /** Moves the first `size` flushed bytes into the slice, and copies them to `target`. */
  private take(size: number, target?: ByteBuf): void {
    const { writes } = this;
    this.flushedBytes -= size;
    for (let left = size; this.flushed > 0;) {
      const write = writes.peek()!;
      const { message, length } = write;
      const count = Math.min(length - write.taken, left);
      if (count === 0 && length > 0) break;
      target?.writeBytes(message, write.start + write.taken, count);
      left -= count;
      write.taken += count;
      this.counted += count;
      this.slice.push(write);
      if (write.taken < length) break;
      this.counted += PendingBytes.PER_WRITE;
      this.flushed--;
      releaseIfLive(writes.shift()!.message);
    }
  }
}

function toWrite(message: unknown, promise: ChannelPromise): PlainWrite {
  if (message instanceof ByteBuf) {
    const { readerIndex: start, readableBytes: length } = message;
    message.checkReadable(length);
    return { message, start, length, taken: 0, promise };
  }
  if (typeof message === 'string' || isUint8Array(message)) {
    const copy = typeof message === 'string' ? bytesOfText(message) : Buffer.from(message);
    return { message: copy, start: 0, length: copy.length, taken: 0, promise };
  }
  releaseIfLive(message);
  throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
}
