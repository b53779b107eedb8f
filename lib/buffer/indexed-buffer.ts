import { checkInteger, describe, UnsupportedOperationError } from '../common';
import type { ByteBufAllocator } from './allocator';
import { IndexOutOfBoundsError, ReadOnlyBufferError } from './errors';
import { MAX_CAPACITY, type Storage } from './storage';
import { copy } from './transfer';

/** Bits of `flags`. @internal */
export const enum Flag {
  LittleEndian = 1,
  ReadOnly = 2,
  /** A slice: its capacity is its `bound`, whatever its storage does. */
  Fixed = 4,
  /** The buffer's storage has been recycled, and `bound` holds its last capacity. */
  Recycled = 8,
  /** A replaying decoder's input, whose `readableBytes` goes beyond its writer index. */
  Endless = 16,
}

const GROWTH_STEP = 4 * 1024 * 1024;

/** Doubles from 64 bytes to 4 MiB, then goes in steps of 4 MiB, or of a quarter once that is more. */
function grownCapacity(current: number, needed: number, max: number): number {
  if (needed <= 64) return Math.min(64, max);
  if (needed <= GROWTH_STEP) return Math.min(1 << (32 - Math.clz32(needed - 1)), max);
  const steps = Math.floor(Math.max(needed, current * 1.25 - GROWTH_STEP) / GROWTH_STEP) + 1;
  return Math.min(steps * GROWTH_STEP, max);
}

/**
 * The part of {@link ByteBuf} that keeps its indexes and capacity, and checks every range.
 * `0 <= readerIndex <= writerIndex <= capacity <= maxCapacity` always holds.
 */
export abstract class IndexedBuffer {
  // ByteBuf's constructor sets these, so that making a buffer is one flat run of stores.
  /** @internal */ declare storage: Storage;
  /** Where index 0 lies in the storage. @internal */ declare base: number;
  /**
   * A slice's capacity. Other buffers have no bound. It is not named `length`, because
   * `Buffer.from` would then treat a buffer as an array of zeros.
   * @internal
   */
  declare bound: number;
  /** @internal */ declare flags: number;
  /** @internal */ declare reader: number;
  /** @internal */ declare writer: number;
  /** @internal */ declare readerMark: number;
  /** @internal */ declare writerMark: number;

  /** The allocator that copies of this buffer come from. */
  get alloc(): ByteBufAllocator {
    return this.storage.backing.alloc;
  }

  /** False for a heap buffer or wrapped bytes. True for other memory from an allocator. */
  get isDirect(): boolean {
    return this.storage.backing.isDirect;
  }

  /** False for a composite and its views, whose bytes may lie in several places. */
  get isContiguous(): boolean {
    return !this.storage.isScattered;
  }

  /** Whether writes throw a `ReadOnlyBufferError`. */
  get isReadOnly(): boolean {
    return (this.flags & Flag.ReadOnly) !== 0;
  }

  /** How many bytes the buffer has room for now. The `write…` methods grow it as needed. */
  get capacity(): number {
    return this.flags & (Flag.Fixed | Flag.Recycled) ? this.bound : this.storage.capacity;
  }

  /** The size in bytes that the buffer cannot grow beyond. For a slice it is the capacity. */
  get maxCapacity(): number {
    return this.flags & Flag.Fixed ? this.bound : this.storage.maxCapacity;
  }

  /** Where the next `read…` starts. */
  get readerIndex(): number {
    return this.reader;
  }

  /** Throws unless `index` is from 0 to `writerIndex`. */
  set readerIndex(index: number) {
    if (index >>> 0 !== index || index > this.writer) throw this.badIndexes(index, this.writer);
    this.reader = index | 0;
  }

  /** Where the next `write…` starts. */
  get writerIndex(): number {
    return this.writer;
  }

  /** Throws unless `index` is from `readerIndex` to `capacity`. */
  set writerIndex(index: number) {
    this.setIndex(this.reader, index);
  }

  /** How many bytes are left to read: `writerIndex - readerIndex`. */
  get readableBytes(): number {
    return this.writer - this.reader;
  }

  /** How much can be written without growing: 0 if the buffer is read-only. */
  get writableBytes(): number {
    return this.isReadOnly ? 0 : Math.max(0, this.capacity - this.writer);
  }

  /** How much can be written with growing: 0 if the buffer is read-only. */
  get maxWritableBytes(): number {
    return this.isReadOnly ? 0 : this.maxCapacity - this.writer;
  }

  /** Whether at least `length` bytes, by default 1, are left to read. */
  isReadable(length = 1): boolean {
    return this.writer - this.reader >= length;
  }

  /** Whether `length` bytes, by default 1, can be written without growing the buffer. */
  isWritable(length = 1): boolean {
    return !this.isReadOnly && this.writableBytes >= length;
  }

  /** Sets both indexes in one step. Throws unless `readerIndex <= writerIndex <= capacity`. */
  setIndex(readerIndex: number, writerIndex: number): this {
    if (
      readerIndex >>> 0 !== readerIndex ||
      writerIndex >>> 0 !== writerIndex ||
      readerIndex > writerIndex ||
      writerIndex > this.capacity
    ) {
      throw this.badIndexes(readerIndex, writerIndex);
    }
    this.reader = readerIndex | 0;
    this.writer = writerIndex | 0;
    return this;
  }

  /** Sets both indexes to 0. The bytes stay. */
  clear(): this {
    this.reader = this.writer = 0;
    return this;
  }

  /** Remembers the reader index for {@link resetReaderIndex}. */
  markReaderIndex(): this {
    this.readerMark = this.reader;
    return this;
  }

  /** Moves the reader index back to its mark, which is 0 until one is set. */
  resetReaderIndex(): this {
    this.readerIndex = this.readerMark;
    return this;
  }

  /** Remembers the writer index for {@link resetWriterIndex}. */
  markWriterIndex(): this {
    this.writerMark = this.writer;
    return this;
  }

  /** Moves the writer index back to its mark, which is 0 until one is set. */
  resetWriterIndex(): this {
    this.writerIndex = this.writerMark;
    return this;
  }

  /** Advances the reader index by `length`. Throws if fewer bytes are readable. */
  skipBytes(length: number): this {
    this.checkReadable(length);
    this.reader += length | 0;
    return this;
  }

  /** Grows or shrinks the buffer. Indexes beyond the new capacity move down to it. */
  setCapacity(capacity: number): this {
    this.checkMutable();
    if (this.flags & Flag.Fixed) throw new UnsupportedOperationError('A slice cannot be resized');
    checkInteger('capacity', capacity, 0, this.maxCapacity);
    if (capacity !== this.storage.capacity) this.storage.resize(capacity | 0);
    this.reader = Math.min(this.reader, capacity) | 0;
    this.writer = Math.min(this.writer, capacity) | 0;
    return this;
  }

  /** Grows the buffer until `length` more bytes fit, or throws if `maxCapacity` forbids it. */
  ensureWritable(length: number): this;
  /**
   * Grows the buffer without throwing at `maxCapacity`. Returns 0 if there was room already, 1 if
   * there is not and the buffer is unchanged, 2 if it grew enough, and 3 if `force` made it grow
   * to `maxCapacity` and that is still too little.
   */
  ensureWritable(length: number, force: boolean): 0 | 1 | 2 | 3;
  ensureWritable(length: number, force?: boolean): this | number {
    if (force === undefined) {
      this.makeRoom(length);
      return this;
    }
    this.storage.checkLive();
    checkInteger('length', length, 0, MAX_CAPACITY);
    if (this.isReadOnly) return 1;
    if (length <= this.writableBytes) return 0;
    if (length <= this.maxWritableBytes) {
      this.makeRoom(length);
      return 2;
    }
    if (!force || this.capacity === this.maxCapacity) return 1;
    this.setCapacity(this.maxCapacity);
    return 3;
  }

  /** Moves the readable bytes to the front. Slices of this buffer then show other bytes. */
  discardReadBytes(): this {
    this.checkMutable();
    const { reader, storage, base, readableBytes } = this;
    if (reader === 0) return this;
    this.checkRange(reader, readableBytes);
    copy(storage, base + reader, storage, base, readableBytes);
    this.shiftIndexes(reader);
    return this;
  }

  /** Discards the read bytes only if that is cheap, or they fill half the capacity. */
  discardSomeReadBytes(): this {
    this.storage.checkLive();
    const worthIt = this.reader === this.writer || this.reader >= this.capacity >>> 1;
    return this.reader > 0 && worthIt ? this.discardReadBytes() : this;
  }

  /** Follows the removal of `count` bytes from the front. @internal */
  shiftIndexes(count: number): void {
    this.reader -= count;
    this.writer -= count;
    this.readerMark = Math.max(0, this.readerMark - count);
    this.writerMark = Math.max(0, this.writerMark - count);
  }

  /** @internal */
  checkMutable(): void {
    this.storage.checkLive();
    if (this.flags & Flag.ReadOnly) throw new ReadOnlyBufferError();
  }

  /** Throws unless the range lies in the buffer. Returns its position in the storage. @internal */
  checkRange(index: number, length: number): number {
    if (index >>> 0 !== index || length >>> 0 !== length || index + length > this.capacity) {
      throw this.badRange(index, length);
    }
    this.storage.check(this.base + index, length);
    return this.base + index;
  }

  /** Throws unless `length` bytes are readable. Returns their position in the storage. @internal */
  checkReadable(length: number): number {
    if (length >>> 0 !== length || length > this.writer - this.reader) throw this.shortRead(length);
    this.storage.check(this.base + this.reader, length);
    return this.base + this.reader;
  }

  /** Makes `length` bytes writable. Returns their position in the storage. @internal */
  makeRoom(length: number): number {
    this.checkMutable();
    if (length >>> 0 !== length) checkInteger('length', length, 0, MAX_CAPACITY);
    const needed = this.writer + length;
    if (needed > this.capacity) this.grow(length, needed);
    this.storage.check(this.base + this.writer, length);
    return this.base + this.writer;
  }

  private grow(length: number, needed: number): void {
    const { storage, maxCapacity } = this;
    if (needed > maxCapacity) {
      throw new IndexOutOfBoundsError(
        `Cannot write ${length} bytes at writerIndex ${this.writer}: maxCapacity is ${maxCapacity}`,
      );
    }
    storage.resize(grownCapacity(storage.capacity, needed, maxCapacity) | 0);
  }

  /** What to throw when fewer than `length` bytes are readable. @internal */
  shortRead(length: number): Error {
    this.storage.checkLive();
    checkInteger('length', length, 0, MAX_CAPACITY);
    return new IndexOutOfBoundsError(
      `Cannot read ${length} bytes at readerIndex ${this.reader}: ${this.readableBytes} are readable`,
    );
  }

  /** What to throw for a range that is not within the capacity. @internal */
  badRange(index: number, length: number): Error {
    this.storage.checkLive();
    return new IndexOutOfBoundsError(
      `Index ${describe(index)} and length ${describe(length)} ` +
        `are not within the capacity of ${this.capacity}`,
    );
  }

  private badIndexes(readerIndex: number, writerIndex: number): Error {
    return new IndexOutOfBoundsError(
      `readerIndex ${describe(readerIndex)} and writerIndex ${describe(writerIndex)} must be ` +
        `integers with 0 <= readerIndex <= writerIndex <= capacity (${this.capacity})`,
    );
  }
}
