import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer';
import { bytesOfText, releaseIfLive } from '../../buffer/internal';
import {
  type ChannelFuture,
  type ChannelHandlerContext,
  type ChannelPromise,
  PendingBytes,
  type PendingWrite,
  PendingWriteQueue,
  UnsupportedMessageError,
} from '../../channel';
import type { Engine } from './engine';

/**
 * The most plaintext that is encrypted at once. The next slice waits until the records of this one
 * have been sent, so a slow peer costs no more than one slice of ciphertext.
 */
const MAX_SLICE = 256 * 1024;

/** How far a write has got once the slice under way has been sent. */
interface Progress {
  readonly promise: ChannelPromise;
  readonly sent: number;
  readonly total: number;
}

/**
 * The way out of a `TlsHandler`. It holds writes until they can be encrypted, counts them as the
 * channel's pending bytes until their records take their place, and completes each once those are sent.
 */
export class Outbox {
  private readonly writes: PendingWriteQueue;
  /** How many bytes of the first write have gone into slices. */
  private taken = 0;
  private flushedBytes = 0;
  private unflushedBytes = 0;
  /** The writes with bytes in the slice under way. */
  private slice: Progress[] | undefined = undefined;
  /** The bytes of that slice for which no records have been written yet. */
  private readonly pending: PendingBytes;
  private lastSend: ChannelFuture | undefined = undefined;
  private isAdvancing = false;

  /** `onSent` is told the outcome of each write of records. */
  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly onSent: (future: ChannelFuture) => void,
  ) {
    this.writes = new PendingWriteQueue(ctx);
    this.pending = new PendingBytes(ctx);
  }

  /** Whether some records have not reached the kernel yet. */
  get isSending(): boolean {
    return this.lastSend?.isDone === false;
  }

  /** Whether every flushed write is complete. */
  get isDrained(): boolean {
    return this.writes.flushedCount === 0 && this.slice === undefined;
  }

  get isEmpty(): boolean {
    return this.writes.isEmpty && this.slice === undefined;
  }

  /** Takes ownership of `message`, also when it throws. */
  add(message: unknown, promise: ChannelPromise): void {
    const bytes = toBytes(message);
    const length = bytes instanceof ByteBuf ? bytes.readableBytes : bytes.length;
    // First, because a handler may flush when it hears that the channel is unwritable.
    this.unflushedBytes += length;
    if (!this.writes.add(bytes, promise, length)) this.unflushedBytes -= length;
  }

  flush(): void {
    this.writes.markFlushed();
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
    const { ctx, pending } = this;
    const records = engine.takeRecords();
    if (records === undefined) return;
    const promise = (this.lastSend = ctx.newPromise());
    const replaced = Math.min(pending.count, records.readableBytes);
    pending.remove(replaced, () => void ctx.writeAndFlush(records, promise));
    if (!promise.isSuccess) promise.addListener(this.onSent);
  }

  /** Completes the slice under way if it has been sent, and starts the next, for as long as it can. */
  advance(engine: Engine): void {
    if (this.isAdvancing || this.isDrained) return;
    this.isAdvancing = true;
    try {
      while (!engine.error && (this.lastSend?.isSuccess ?? true) && engine.canEncrypt) {
        if (this.slice !== undefined) this.completeSlice();
        else if (this.writes.flushedCount > 0) this.startSlice(engine);
        else break;
      }
    } finally {
      this.isAdvancing = false;
    }
  }

  failAll(cause: Error): void {
    for (const { promise } of this.takeSlice()) promise.tryFailure(cause);
    this.writes.removeAndFailAll(cause);
  }

  private takeSlice(): Progress[] {
    const { slice = [], pending } = this;
    this.slice = undefined;
    pending.remove(pending.count);
    return slice;
  }

  private completeSlice(): void {
    for (const { promise, sent, total } of this.takeSlice()) {
      if (total > 0) promise.reportProgress(sent, total);
      if (sent === total) promise.trySuccess();
    }
  }

  private startSlice(engine: Engine): void {
    const size = Math.min(this.flushedBytes, MAX_SLICE);
    const { message, start, length } = this.writes.first!;
    if (size === 0) return this.take(0);
    if (message instanceof ByteBuf && length >= size) {
      engine.encrypt(message, start + this.taken, size);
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
    const slice: Progress[] = (this.slice = []);
    this.flushedBytes -= size;
    for (let left = size; writes.flushedCount > 0;) {
      const { message, start, length, promise } = writes.first!;
      const { taken } = this;
      const count = Math.min(length, left);
      if (count === 0 && length > 0) break;
      target?.writeBytes(message as ByteBuf | Buffer, start + taken, count);
      left -= count;
      slice.push({ promise, sent: taken + count, total: taken + length });
      this.taken = count < length ? taken + count : 0;
      if (count < length) return this.takePart(count);
      writes.remove(this.countInSlice);
    }
  }

  private takePart(count: number): void {
    this.writes.removePart(count, () => this.pending.add(count));
  }

  private readonly countInSlice = ({ message, length }: PendingWrite): void => {
    releaseIfLive(message);
    this.pending.add(length + PendingBytes.PER_WRITE);
  };
}

function toBytes(message: unknown): ByteBuf | Buffer {
  if (message instanceof ByteBuf) {
    message.checkReadable(message.readableBytes);
    return message;
  }
  if (typeof message === 'string') return bytesOfText(message);
  if (isUint8Array(message)) return Buffer.from(message);
  releaseIfLive(message);
  throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
}
