import {
  ByteBuf,
  ByteBufAllocator,
  OutOfMemoryError,
  PooledByteBufAllocator,
  Unpooled,
} from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import { className, IllegalStateError, InvalidArgumentError } from '../../common';
import { EncoderError } from '../errors';

/** Writes one compressed stream. It needs no pipeline. */
export interface Compressor {
  /** Whether `finish` or `close` has been called. */
  readonly isFinished: boolean;
  /** Whether `close` has been called. */
  readonly isClosed: boolean;
  /**
   * Consumes the readable bytes of `input`, which stays the caller's, and returns all of them
   * compressed, in a buffer that the caller must release. If it throws it has consumed nothing.
   * After `finish` it consumes nothing and returns an empty buffer; after `close` it throws.
   */
  compress(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf;
  /** Returns the end of the stream, which may be empty, in a buffer that the caller must release. */
  finish(alloc: ByteBufAllocator): ByteBuf;
  /** Frees the compressor's memory. Later calls of the other methods throw. */
  close(): void;
}

/** The most that any format's header or trailer takes. */
const MAX_STREAM_OVERHEAD = 21;
/** A result that leaves this much of its buffer unused may be moved to a smaller one. */
const TOLERATED_SLACK = 4096;

/** What the formats share: the life cycle, and cutting the input into blocks. */
export abstract class BlockCompressor implements Compressor, Disposable {
  /** If not 0, an encoder holds writes back until they fill a block of this size. @internal */
  gatherSize = 0;
  /** @internal */
  protected maxEncodeSize = MAX_CAPACITY;
  private hasStarted = false;
  private finished = false;
  private closed = false;

  /** @internal */
  protected constructor(private readonly blockSize: number) {}

  /** Whether `finish` or `close` has been called. */
  get isFinished(): boolean {
    return this.finished;
  }

  /** Whether `close` has been called. */
  get isClosed(): boolean {
    return this.closed;
  }

  /** Consumes `input`, and returns it compressed for the caller to release. See {@link Compressor}. */
  compress(input: ByteBuf, alloc: ByteBufAllocator = PooledByteBufAllocator.DEFAULT): ByteBuf {
    this.checkOpen();
    if (!(input instanceof ByteBuf)) throw new InvalidArgumentError('input', 'a ByteBuf', input);
    checkAllocator(alloc);
    const { readerIndex, writerIndex, readableBytes } = input;
    input.checkReadable(readableBytes);
    if (this.finished || readableBytes === 0) return Unpooled.EMPTY_BUFFER;
    const result = alloc.buffer(this.roomFor(readableBytes));
    try {
      const out = result.order('BE');
      if (!this.hasStarted) this.writeHeader(out);
      for (let index = readerIndex; index < writerIndex; index += this.blockSize) {
        this.writeBlock(input, index, Math.min(this.blockSize, writerIndex - index), out);
      }
      trim(result);
      this.commit(input);
    } catch (error) {
      result.release();
      throw error;
    }
    this.hasStarted = true;
    input.skipBytes(readableBytes);
    return result;
  }

  /** Returns the trailer, which may be empty, for the caller to release. */
  finish(alloc: ByteBufAllocator = PooledByteBufAllocator.DEFAULT): ByteBuf {
    this.checkOpen();
    checkAllocator(alloc);
    if (this.finished) return Unpooled.EMPTY_BUFFER;
    const result = alloc.buffer(MAX_STREAM_OVERHEAD);
    this.writeTrailer(result.order('BE'), this.hasStarted);
    this.finished = true;
    return result;
  }

  /** Makes later calls of the other methods throw. */
  close(): void {
    this.finished = this.closed = true;
  }

  /** Calls `close`. */
  [Symbol.dispose](): void {
    this.close();
  }

  /** The most that `length` bytes can become. Throws if that is too much. @internal */
  roomFor(length: number): number {
    const { blockSize, maxEncodeSize } = this;
    const rest = length % blockSize;
    const room =
      MAX_STREAM_OVERHEAD +
      ((length - rest) / blockSize) * this.blockBound(blockSize) +
      (rest > 0 ? this.blockBound(rest) : 0);
    if (room <= maxEncodeSize) return room;
    const limit = maxEncodeSize < MAX_CAPACITY ? 'maxEncodeSize' : 'the limit of a buffer';
    throw new EncoderError(
      `Compressing ${length} bytes needs a buffer of ${room}, and ${limit} is ${maxEncodeSize}`,
    );
  }

  /** The room that `writeBlock` needs for `length` bytes, framing included. @internal */
  protected abstract blockBound(length: number): number;

  /** Appends one block, which is never empty, to `out`, which is big-endian. @internal */
  protected abstract writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void;

  /** Appends what comes before the first block. @internal */
  protected writeHeader(_out: ByteBuf): void {}

  /** @internal */
  protected writeTrailer(_out: ByteBuf, _hasStarted: boolean): void {}

  /** Is told that the readable bytes of `input` have become part of the stream. @internal */
  protected commit(_input: ByteBuf): void {}

  private checkOpen(): void {
    if (this.closed) throw new IllegalStateError(`The ${className(this)} is closed`);
  }
}

/** Shrinks a result with much spare capacity, because the water marks count only readable bytes. */
function trim(result: ByteBuf): void {
  const used = result.writerIndex;
  try {
    if (result.writableBytes > 3 * used + TOLERATED_SLACK) result.setCapacity(used);
  } catch (error) {
    if (!(error instanceof OutOfMemoryError)) throw error;
  }
}

/** @internal */
export function checkAllocator(alloc: ByteBufAllocator): void {
  if (alloc instanceof ByteBufAllocator) return;
  throw new InvalidArgumentError('alloc', 'a ByteBufAllocator', alloc);
}

/** Checks the options now, by using them once, and keeps a copy. @internal */
export function factoryOf<Options extends object, Product>(
  Class: new (options: Options) => Product,
  options: Options,
): () => Product {
  new Class(options);
  const kept = { ...options };
  return () => new Class(kept);
}
