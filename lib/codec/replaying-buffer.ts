import { ByteBuf, type ByteProcessor } from '../buffer';
import { Flag, MAX_CAPACITY } from '../buffer/internal';
import { MillraceError, UnsupportedOperationError } from '../common';

class ReplayError extends MillraceError {
  readonly code = 'ERR_MILLRACE_REPLAY';
}

/** Thrown for a short read. It is a single instance, so throwing it captures no stack. */
export const REPLAY: Error = new ReplayError(
  'More input is needed. A ReplayingDecoder must let this pass through decode()',
);

function refuse(operation: string): never {
  throw new UnsupportedOperationError(`${operation} cannot be replayed, so decode() cannot use it`);
}

const isSize = (value: number): boolean => value >>> 0 === value && value <= MAX_CAPACITY;

/**
 * A view of a decoder's input that behaves as if the whole stream had arrived. It shares the
 * source's reader index, and is valid for one call of `decode`. Its slices and copies are ordinary
 * buffers.
 */
export class ReplayingBuffer extends ByteBuf {
  declare source: ByteBuf | undefined;
  /** Whether the input has ended, so that the bytes here are all there will be. */
  declare private isLast: boolean;

  constructor(source: ByteBuf, isLast: boolean) {
    super(source.storage, source.flags | Flag.ReadOnly | Flag.Fixed | Flag.Endless, source.writer);
    this.base = source.base;
    this.bound = source.writer;
    this.source = source;
    this.isLast = isLast;
  }

  override get readableBytes(): number {
    return (this.isLast ? this.writer : MAX_CAPACITY) - this.reader;
  }

  override isReadable(length = 1): boolean {
    return this.readableBytes >= length;
  }

  override get readerIndex(): number {
    return this.reader;
  }

  override set readerIndex(index: number) {
    if (isSize(index) && index > this.writer) throw REPLAY;
    this.source!.readerIndex = index;
  }

  override shortRead(length: number): Error {
    return isSize(length) ? REPLAY : super.shortRead(length);
  }

  override badRange(index: number, length: number): Error {
    return isSize(index) && isSize(length) ? REPLAY : super.badRange(index, length);
  }

  override checkMutable(): void {
    refuse('Changing the input');
  }

  override peekReadable(): Uint8Array {
    this.checkBounded('Comparing or hashing the input', undefined);
    return super.peekReadable();
  }

  override swapped(): ByteBuf {
    return new ReplayingBuffer(this.source!.swapped(), this.isLast);
  }

  override slice(index = this.reader, length?: number): ByteBuf {
    this.checkBounded('slice() without a length', length);
    this.checkRange(index, length ?? 0);
    return this.source!.slice(index, length);
  }

  override readSlice(length: number): ByteBuf {
    this.checkReadable(length);
    return this.source!.readSlice(length);
  }

  override copy(index?: number, length?: number): ByteBuf {
    this.checkBounded('copy() without a length', length);
    return super.copy(index, length);
  }

  override toBuffer(index?: number, length?: number): Buffer {
    this.checkBounded('toBuffer() without a length', length);
    return super.toBuffer(index, length);
  }

  override asBuffer(index?: number, length?: number): Buffer {
    this.checkBounded('asBuffer() without a length', length);
    return super.asBuffer(index, length);
  }

  override asBuffers(index?: number, length?: number): Buffer[] {
    this.checkBounded('asBuffers() without a length', length);
    return super.asBuffers(index, length);
  }

  override toString(...args: [encoding?: BufferEncoding]): string {
    this.checkBounded('toString()', undefined);
    return super.toString(...args);
  }

  // A search waits for more input only if what has arrived does not settle it.

  override indexOf(fromIndex: number, toIndex: number, value: number): number {
    if (fromIndex > toIndex && fromIndex > this.writer) throw REPLAY;
    const end = fromIndex > toIndex ? toIndex : Math.max(fromIndex, Math.min(toIndex, this.writer));
    const index = this.source!.indexOf(fromIndex, end, value);
    if (index < 0 && toIndex > this.writer) throw REPLAY;
    return index;
  }

  override bytesBefore(first: number, second?: number, third?: number): number {
    const index = third === undefined ? this.reader : first;
    const length = third !== undefined ? second! : second !== undefined ? first : undefined;
    if (!isSize(index) || !isSize(length ?? 0)) throw this.badRange(index, length ?? 0);
    const end = Math.min(index + (length ?? MAX_CAPACITY), MAX_CAPACITY);
    const found = this.indexOf(index, end, third ?? second ?? first);
    return found < 0 ? -1 : found - index;
  }

  override forEachByte(
    first: number | ByteProcessor,
    length?: number,
    each?: ByteProcessor,
  ): number {
    if (typeof first === 'function')
      return this.forEachByte(this.reader, MAX_CAPACITY - this.reader, first);
    if (!isSize(first) || !isSize(length!)) throw this.badRange(first, length!);
    if (first > this.writer) throw REPLAY;
    const arrived = Math.min(length!, this.writer - first);
    const index = this.source!.forEachByte(first, arrived, each!);
    if (index < 0 && arrived < length!) throw REPLAY;
    return index;
  }

  override forEachByteDesc(
    first: number | ByteProcessor,
    length?: number,
    each?: ByteProcessor,
  ): number {
    this.checkBounded('forEachByteDesc() without a length', length);
    if (typeof first === 'function') return super.forEachByteDesc(first);
    return super.forEachByteDesc(first, length!, each!);
  }

  /** Requires an explicit length, because the readable bytes depend on how the stream was split. */
  private checkBounded(operation: string, length: number | undefined): void {
    if (length === undefined && !this.isLast) refuse(operation);
  }
}

const REFUSED = [
  'asReadOnly',
  'clear',
  'discardReadBytes',
  'discardSomeReadBytes',
  'duplicate',
  'ensureWritable',
  'markWriterIndex',
  'release',
  'resetWriterIndex',
  'retain',
  'setIndex',
] as const satisfies readonly (keyof ByteBuf)[];

for (const name of REFUSED) {
  Object.defineProperty(ReplayingBuffer.prototype, name, { value: () => refuse(`${name}()`) });
}

// TypeScript will not let a subclass turn a field into an accessor. The setters do nothing while
// ByteBuf's constructor runs, when there is no source yet.
for (const name of ['reader', 'readerMark'] as const) {
  Object.defineProperty(ReplayingBuffer.prototype, name, {
    get(this: ReplayingBuffer) {
      return this.source![name];
    },
    set(this: ReplayingBuffer, index: number) {
      if (this.source) this.source[name] = index;
    },
  });
}
