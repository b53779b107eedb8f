import { isUint8Array } from 'node:util/types';
import { ByteBuf, type ByteBufAllocator } from '../../buffer';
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
  private readonly writes = new Queue<PlainWrite>();
  /** How many of them have been flushed, and their bytes that are in no slice yet. */
  private flushed = 0;
  private flushedBytes = 0;
  private unflushedBytes = 0;
  private readonly pending: PendingBytes;
  /** The writes with bytes in the slice under way. The last may still be in `writes` too. */
  private slice: PlainWrite[] = [];
  /** The bytes of that slice that still count as pending. */
  private counted = 0;
  private lastSend: ChannelFuture | undefined = undefined;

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
    if (engine.ciphertext.length === 0) return;
    const records = join(ctx.alloc, engine.ciphertext.splice(0), 'TLS records');
    const replaced = Math.min(this.counted, records.readableBytes);
    this.counted -= replaced;
    this.pending.remove(replaced, () => {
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
    if (this.flushed === 0) return;
    const bytes = this.takeSlice();
    if (bytes.length === 0) return this.advance(engine);
    engine.encrypt(bytes);
    this.sendRecords(engine);
  }

  failAll(cause: Error): void {
    const { slice, writes } = this;
    this.endSlice();
    for (const { promise } of slice) promise.tryFailure(cause);
    this.flushed = 0;
    while (writes.length > 0) {
      const { message, length, taken, promise } = writes.shift()!;
      releaseIfLive(message);
      const fail = (): void => void promise.tryFailure(cause);
      this.pending.remove(length - taken + PendingBytes.PER_WRITE, fail);
    }
  }

  private endSlice(): void {
    const { counted } = this;
    this.slice = [];
    this.counted = 0;
    this.pending.remove(counted);
  }

  private takeSlice(): Buffer {
    const { writes } = this;
    const bytes = Buffer.allocUnsafe(Math.min(this.flushedBytes, MAX_SLICE));
    this.flushedBytes -= bytes.length;
    for (let at = 0; this.flushed > 0;) {
      const write = writes.peek()!;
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
      this.counted += PendingBytes.PER_WRITE;
      this.flushed--;
      releaseIfLive(writes.shift()!.message);
    }
    return bytes;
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
