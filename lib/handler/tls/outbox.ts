import { isUint8Array } from 'node:util/types';
import type { ByteBufAllocator } from '../../buffer';
import { ByteBuf } from '../../buffer/byte-buf';
import { releaseIfLive } from '../../buffer/reference-counted';
import type { ChannelFuture, ChannelHandlerContext, ChannelPromise } from '../../channel';
import { UnsupportedMessageError } from '../../channel/errors';
import { MESSAGE_OVERHEAD, type QueuedWrite, WriteQueue } from '../../channel/write-queue';
import type { Engine } from './engine';

/**
 * The most plaintext that is encrypted at once. The next slice waits until the records of this one
 * have been sent, so a slow peer costs no more than one slice of ciphertext.
 */
const MAX_SLICE = 256 * 1024;

interface PlainWrite extends QueuedWrite {
  readonly message: ByteBuf | Buffer;
  /** Where its bytes start. A buffer's indexes are never moved, as in the transport. */
  readonly start: number;
  /** How many of its bytes have gone into slices. */
  taken: number;
}

/** The chunks as one buffer of the channel's allocator. The caller owns it. */
export function join(alloc: ByteBufAllocator, chunks: Buffer[], origin: string): ByteBuf {
  const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  const buffer = alloc.ioBuffer(length, origin);
  for (const chunk of chunks) buffer.writeBytes(chunk);
  return buffer;
}

/**
 * The way out of a `TlsHandler`. It holds writes until they can be encrypted, counts them as the
 * channel's pending bytes until their records take their place, and completes each once those are sent.
 */
export class Outbox {
  private readonly writes = new WriteQueue();
  /** The writes with bytes in the slice under way. The last may still be in `writes` too. */
  private slice: PlainWrite[] = [];
  /** The bytes of that slice that still count as pending. */
  private counted = 0;
  private lastSend: ChannelFuture | undefined = undefined;

  /** `onSent` is told the outcome of each write of records. */
  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly onSent: (future: ChannelFuture) => void,
  ) {}

  /** Whether some records have not reached the kernel yet. */
  get isSending(): boolean {
    return this.lastSend?.isDone === false;
  }

  /** Whether every flushed write is complete. */
  get isDrained(): boolean {
    return this.writes.flushed === 0 && this.slice.length === 0;
  }

  /** Takes ownership of `message`, also when it throws. */
  add(message: unknown, promise: ChannelPromise): void {
    const write = toWrite(message, promise);
    const { channel } = this.ctx;
    if (!channel.writes.admit(write)) return;
    this.writes.push(write);
    channel.writes.addPending(write.length + MESSAGE_OVERHEAD);
  }

  flush(): void {
    this.writes.flushed = this.writes.count;
  }

  /** Passes on the records that the engine has made. */
  sendRecords(engine: Engine): void {
    const { ctx } = this;
    if (engine.ciphertext.length === 0) return;
    const records = join(ctx.alloc, engine.ciphertext.splice(0), 'TLS records');
    const replaced = Math.min(this.counted, records.readableBytes);
    this.counted -= replaced;
    ctx.channel.writes.handOver(replaced, () => {
      this.lastSend = ctx.writeAndFlush(records).addListener(this.onSent);
    });
  }

  /** Completes the slice under way if it has been sent, and then starts the next. */
  advance(engine: Engine): void {
    if (engine.isEncrypting || this.isSending || this.lastSend?.cause) return;
    const sent = this.slice;
    if (sent.length > 0) this.endSlice();
    for (const { promise, taken, length } of sent) {
      if (length > 0) promise.reportProgress(taken, length);
      if (taken === length) promise.trySuccess();
    }
    if (this.writes.flushed === 0) return;
    const bytes = this.takeSlice();
    if (bytes.length === 0) return this.advance(engine);
    engine.encrypt(bytes);
    this.sendRecords(engine);
  }

  failAll(cause: Error): void {
    const { slice, writes } = this;
    this.endSlice();
    for (const { promise } of slice) promise.tryFailure(cause);
    while (writes.first) {
      const { message, length, taken, promise } = writes.shift() as PlainWrite;
      releaseIfLive(message);
      const fail = (): void => void promise.tryFailure(cause);
      this.ctx.channel.writes.handOver(length - taken + MESSAGE_OVERHEAD, fail);
    }
  }

  private endSlice(): void {
    const { counted } = this;
    this.slice = [];
    this.counted = 0;
    this.ctx.channel.writes.handOver(counted, () => {});
  }

  private takeSlice(): Buffer {
    const { writes } = this;
    let size = 0;
    let next = writes.first as PlainWrite;
    for (let left = writes.flushed; left > 0 && size < MAX_SLICE; left--) {
      size += next.length - next.taken;
      next = next.next as PlainWrite;
    }
    const bytes = Buffer.allocUnsafe(Math.min(size, MAX_SLICE));
    for (let at = 0; writes.flushed > 0;) {
      const write = writes.first as PlainWrite;
      const { message, length } = write;
      const from = write.start + write.taken;
      const count = Math.min(length - write.taken, bytes.length - at);
      if (count === 0 && length > 0) break;
      if (message instanceof ByteBuf) message.getBytes(from, bytes, at, count);
      else message.copy(bytes, at, from, from + count);
      at += count;
      write.taken += count;
      this.counted += count;
      this.slice.push(write);
      if (write.taken < length) break;
      this.counted += MESSAGE_OVERHEAD;
      releaseIfLive(writes.shift().message);
    }
    return bytes;
  }
}

function toWrite(message: unknown, promise: ChannelPromise): PlainWrite {
  if (message instanceof ByteBuf) {
    const { readerIndex: start, readableBytes: length } = message;
    message.checkReadable(length);
    return { message, start, length, taken: 0, promise, next: undefined };
  }
  if (typeof message === 'string' || isUint8Array(message)) {
    const copy = Buffer.from(message);
    return { message: copy, start: 0, length: copy.length, taken: 0, promise, next: undefined };
  }
  releaseIfLive(message);
  throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
}
