import { ByteBuf, type ByteBufAllocator, PooledByteBufAllocator, Unpooled } from '../../buffer';
import { className, IllegalStateError, InvalidArgumentError } from '../../common';
import { checkAllocator } from './compressor';
import { type CompressionFormat, DecompressionError, Fault, type ZlibFormat } from './errors';

/** Reads one compressed stream, or several in a row. It needs no pipeline. */
export interface Decompressor {
  /** Whether the output has ended: after `finish`, `close` or an error in the input. */
  readonly isFinished: boolean;
  /** Whether `close` has been called. */
  readonly isClosed: boolean;
  /**
   * Returns the next block, which the caller must release, or `undefined` if more input is needed.
   * The caller still owns `input`, and must pass its unread bytes again with the next data. After
   * `finish` the input is discarded, and after `close` this throws.
   */
  decompress(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined;
  /** Ends the input, of which `decompress` has left `rest`. Throws if the stream is cut short. */
  finish(rest: ByteBuf): void;
  /** Frees the decompressor's memory. Later calls of the other methods throw. */
  close(): void;
}

/** What the formats share: the life cycle, offsets, limits and errors. */
export abstract class BlockDecompressor implements Decompressor, Disposable {
  /** Bytes to drop as they arrive, before the next `step`. @internal */
  protected skipping = 0;
  private consumed = 0;
  /** Where the header or chunk that is being read starts. */
  private offset = 0;
  private finished = false;
  private closed = false;

  /** @internal */
  protected readonly format: CompressionFormat | ZlibFormat;

  /** @internal */
  protected constructor(format: CompressionFormat | ZlibFormat) {
    this.format = format;
  }

  /** Whether the output has ended. A trailer does not end it, because another stream may follow. */
  get isFinished(): boolean {
    return this.finished;
  }

  /** Whether `close` has been called. */
  get isClosed(): boolean {
    return this.closed;
  }

  /** Returns the next block for the caller to release, if it is whole. See {@link Decompressor}. */
  decompress(
    input: ByteBuf,
    alloc: ByteBufAllocator = PooledByteBufAllocator.DEFAULT,
  ): ByteBuf | undefined {
    this.checkUsable('input', input);
    checkAllocator(alloc);
    if (this.finished) return void input.skipBytes(input.readableBytes);
    try {
      return this.nextBlock(input.order('BE'), alloc);
    } catch (error) {
      // Stop for good: the next block's start is unknown, and no data may follow a gap.
      this.finished = true;
      input.readerIndex = input.writerIndex;
      if (!(error instanceof Fault)) throw error;
      const options = error.cause === undefined ? undefined : { cause: error.cause };
      throw new DecompressionError(this.format, this.offset, error.reason, error.message, options);
    }
  }

  /** Ends the input, of which `decompress` has left `rest`. Throws if the stream is cut short. */
  finish(rest: ByteBuf = Unpooled.EMPTY_BUFFER): void {
    this.checkUsable('rest', rest);
    if (this.finished) return;
    this.finished = true;
    const { readableBytes } = rest;
    if (readableBytes === 0 && this.skipping === 0 && this.mayEndHere) return;
    const into = this.consumed - this.offset + readableBytes;
    const part = this.isInsideStream ? 'the stream' : 'a header or block';
    const where = into > 0 ? `${into} bytes into ${part}` : 'before the end of the frame';
    throw new DecompressionError(this.format, this.offset, 'truncated', `the input ends ${where}`);
  }

  /** Makes later calls of the other methods throw. */
  close(): void {
    this.finished = this.closed = true;
  }

  /** Calls `close`. */
  [Symbol.dispose](): void {
    this.close();
  }

  /**
   * Consumes one whole header or chunk from `input`, which is big-endian and not empty, or consumes
   * nothing if more must arrive first. Returns the plain bytes, if it has any. It judges lengths
   * before it waits for the bytes that they announce. Bad input is a `Fault`.
   * @internal
   */
  protected abstract step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined;

  /** Whether the stream may end after the last `step`. @internal */
  protected get mayEndHere(): boolean {
    return true;
  }

  /**
   * True while `offset` should stay at the stream's start, for formats without block boundaries.
   * @internal
   */
  protected get isInsideStream(): boolean {
    return false;
  }

  private nextBlock(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    while (input.isReadable()) {
      const start = input.readerIndex;
      let block: ByteBuf | undefined;
      if (this.skipping === 0) {
        block = this.step(input, alloc);
        if (input.readerIndex === start) break;
      } else {
        const count = Math.min(this.skipping, input.readableBytes);
        input.skipBytes(count);
        this.skipping -= count;
      }
      this.consumed += input.readerIndex - start;
      if (this.skipping === 0 && !this.isInsideStream) this.offset = this.consumed;
      if (block?.isReadable()) return block;
      block?.release();
    }
    return undefined;
  }

  private checkUsable(name: string, input: ByteBuf): void {
    if (this.closed) throw new IllegalStateError(`The ${className(this)} is closed`);
    if (!(input instanceof ByteBuf)) throw new InvalidArgumentError(name, 'a ByteBuf', input);
    input.checkReadable(input.readableBytes);
  }
}

/** @internal */
export function checkBlockSize(length: number, maxBlockSize: number): void {
  if (length <= maxBlockSize) return;
  throw new Fault(
    'too-large',
    `the block has ${length} bytes, and maxBlockSize is ${maxBlockSize}`,
  );
}
