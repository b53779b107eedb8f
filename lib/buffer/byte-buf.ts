import { inspect } from 'node:util';
import { isUint8Array } from 'node:util/types';
import { checkInteger, flatConstructor, InvalidArgumentError } from '../common';
import { BulkBuffer } from './bulk-buffer';
import './deep-equality';
import { formatHexRows, spacedHex } from './hex-dump';
import { Flag } from './indexed-buffer';
import { type LeakTracker, TRACKER } from './leaks/leak-tracker';
import { warnOfEquals } from './node-buffer-arguments';
import type { ReferenceCounted } from './reference-counted';
import { MAX_CAPACITY, PERMANENT, type Recycler, type Storage } from './storage';
import { copy, find, peek, snapshot } from './transfer';

/** Big-endian (network order, the default) or little-endian. */
export type ByteOrder = 'BE' | 'LE';

/** A callback for `forEachByte`. It receives each byte, 0 to 255, and returns false to stop. */
export type ByteProcessor = (byte: number) => boolean;

const INSPECTED_BYTES = 32;

/**
 * A growable, reference-counted sequence of bytes with a reader index and a writer index. It comes
 * from an allocator or from `Unpooled`. Bounds and use after release are always checked.
 *
 * Slices, duplicates and read-only views share its bytes and its count, and have their own
 * indexes. Their `retained…` forms add one to the count, which the caller must release.
 */
export class ByteBuf extends BulkBuffer implements ReferenceCounted {
  /** @internal */ declare parent: ByteBuf | undefined;

  /** @hidden */
  protected constructor(...onlyTheLibraryMakesOne: never);
  /** For subclasses. Other buffers come from `PlainByteBuf`. @internal */
  protected constructor(storage: Storage, flags: number, writerIndex: number);
  protected constructor(storage: Storage, flags: number, writerIndex: number) {
    super();
    this.storage = storage;
    this.base = 0;
    this.bound = MAX_CAPACITY;
    this.flags = flags;
    this.reader = 0;
    this.writer = writerIndex | 0;
    this.readerMark = 0;
    this.writerMark = 0;
    this.parent = undefined;
    storage.isRecyclable = false;
  }

  get refCnt(): number {
    const { refs } = this.storage;
    return refs === PERMANENT ? 1 : refs;
  }

  retain(increment = 1): this {
    this.storage.retain(increment);
    return this;
  }

  release(decrement = 1): boolean {
    const { storage } = this;
    if (storage.isRecyclable !== true || storage.refs !== 1 || decrement !== 1) {
      return storage.release(decrement);
    }
    this.flags |= Flag.Recycled;
    this.bound = storage.capacity;
    this.storage = (storage.backing as Recycler).recycle(storage);
    return true;
  }

  touch(hint?: unknown): this {
    this.storage.leak?.record('touch', hint);
    return this;
  }

  /** Releases once, for `using`. */
  [Symbol.dispose](): void {
    this.release();
  }

  /** @internal */
  get [TRACKER](): LeakTracker | undefined {
    return this.storage.leak;
  }

  /** The buffer that this one is a view of, if it is one. */
  unwrap(): ByteBuf | undefined {
    return this.parent;
  }

  /** Whether this buffer lies wholly within `other`'s memory, as a slice or duplicate does. */
  isViewOf(other: ByteBuf): boolean {
    if (!(other instanceof ByteBuf)) throw new InvalidArgumentError('other', 'a ByteBuf', other);
    if (this.storage !== other.storage || this.storage.refs === 0) return false;
    return this.base >= other.base && this.base + this.capacity <= other.base + other.capacity;
  }

  /**
   * A view of a range, by default the readable bytes. It shares this buffer's bytes and reference
   * count, so it is valid only until this buffer is freed. It cannot grow.
   *
   * It stays valid when this buffer grows.
   */
  slice(index = this.reader, length = this.writer - index): ByteBuf {
    return this.sliceAt(this.checkRange(index, length), length);
  }

  /** Like {@link slice}, but adds one to the reference count. The caller must release the slice. */
  retainedSlice(index?: number, length?: number): ByteBuf {
    return this.slice(index, length).retain();
  }

  /**
   * A view of the next `length` bytes, which advances the reader index. It is valid only until this
   * buffer is freed: use {@link readRetainedSlice} to keep it or pass it on.
   */
  readSlice(length: number): ByteBuf {
    const slice = this.sliceAt(this.checkReadable(length), length);
    this.reader += length | 0;
    return slice;
  }

  /**
   * Like {@link readSlice}, but adds one to the reference count. The caller must release the slice.
   */
  readRetainedSlice(length: number): ByteBuf {
    return this.readSlice(length).retain();
  }

  /**
   * As `skipBytes(skip).readRetainedSlice(length)`, for a decoder that has checked `readableBytes`.
   * @internal
   */
  cutFrame(skip: number, length: number): ByteBuf {
    const { storage } = this;
    const start = this.reader + skip;
    const position = this.base + start;
    if (start + length > this.writer || position + length > storage.limit) {
      return this.skipBytes(skip).readRetainedSlice(length);
    }
    storage.retain(1);
    this.reader = start + length;
    return this.sliceAt(position, length);
  }

  private sliceAt(position: number, length: number): ByteBuf {
    const { storage, flags, parent = this } = this;
    return new PlainByteBuf(
      storage,
      flags | Flag.Fixed,
      position | 0,
      length | 0,
      length | 0,
      parent,
    );
  }

  /**
   * A view of the whole buffer with its own indexes. It shares the bytes and the reference count.
   */
  duplicate(): ByteBuf {
    this.storage.checkLive();
    const { storage, flags, base, bound, writer, parent = this } = this;
    const duplicate = new PlainByteBuf(storage, flags, base, bound, writer, parent);
    duplicate.reader = duplicate.readerMark = this.reader;
    duplicate.writerMark = writer;
    return duplicate;
  }

  /**
   * Like {@link duplicate}, but adds one to the reference count. The caller must release the view.
   */
  retainedDuplicate(): ByteBuf {
    return this.duplicate().retain();
  }

  /** A duplicate that refuses writes, as do all views made from it. */
  asReadOnly(): ByteBuf {
    const view = this.duplicate();
    if (this.isReadOnly) return this;
    view.flags |= Flag.ReadOnly;
    return view;
  }

  /** The byte order of the accessors without `LE` in their name. */
  order(): ByteOrder;
  /** This buffer in the given byte order: a view that shares its bytes, count and indexes too. */
  order(order: ByteOrder): ByteBuf;
  order(order?: ByteOrder): ByteOrder | ByteBuf {
    const current = this.flags & Flag.LittleEndian ? 'LE' : 'BE';
    if (order === undefined) return current;
    if (order !== 'BE' && order !== 'LE') {
      throw new InvalidArgumentError('order', "'BE' or 'LE'", order);
    }
    this.storage.checkLive();
    return order === current ? this : this.swapped();
  }

  /** @internal */
  swapped(): ByteBuf {
    return new SwappedByteBuf(this);
  }

  /** A new buffer with a copy of a range, by default the readable bytes. The caller owns it. */
  copy(index = this.reader, length = this.writer - index): ByteBuf {
    const position = this.checkRange(index, length);
    const { alloc, storage } = this;
    const result = this.isDirect
      ? alloc.buffer(length, storage.maxCapacity)
      : alloc.heapBuffer(length, storage.maxCapacity);
    result.flags = this.flags & Flag.LittleEndian;
    try {
      copy(storage, position, result.storage, 0, length);
    } catch (error) {
      result.release();
      throw error;
    }
    result.writer = length | 0;
    return result;
  }

  /** Copies a range, by default the readable bytes, to a Node `Buffer` that needs no release. */
  toBuffer(index = this.reader, length = this.writer - index): Buffer {
    return snapshot(this.storage, this.checkRange(index, length), length);
  }

  /**
   * A view of a range, by default the readable bytes. **It is valid only until this buffer is
   * released or resized**, and then shows another owner's bytes. It is a copy instead if the
   * buffer is read-only, or the range spans components.
   *
   * The view's `.buffer` is a whole chunk of the pool, and cannot be transferred to another thread.
   * Under `--jitless` Node does allow the transfer, and the chunk's other buffers then throw.
   */
  asBuffer(index = this.reader, length = this.writer - index): Buffer {
    const views = this.asBuffers(index, length);
    return views.length === 1 ? views[0] : Buffer.concat(views);
  }

  /** As {@link asBuffer}, with one view for each contiguous piece. */
  asBuffers(index = this.reader, length = this.writer - index): Buffer[] {
    const { storage } = this;
    const position = this.checkRange(index, length);
    if (this.isReadOnly || !storage.isMutable(position, length)) {
      return length === 0 ? [] : [snapshot(storage, position, length)];
    }
    const views: Buffer[] = [];
    storage.visit(position, length, false, (memory, offset, size) => {
      views.push(memory.expose(offset, size));
    });
    return views;
  }

  /**
   * The index of the first byte equal to `value`, from `fromIndex` up to but not including
   * `toIndex`, or -1. If `fromIndex` is the greater, the search runs backwards from `fromIndex - 1`
   * to `toIndex`.
   */
  indexOf(fromIndex: number, toIndex: number, value: number): number {
    this.storage.checkLive();
    checkInteger('fromIndex', fromIndex, -MAX_CAPACITY, MAX_CAPACITY);
    checkInteger('toIndex', toIndex, -MAX_CAPACITY, MAX_CAPACITY);
    const byte = checkInteger('value', value, -128, 255) & 0xff;
    if (fromIndex > toIndex) {
      const end = Math.min(fromIndex, this.capacity);
      if (end < 0 || this.capacity === 0) return -1;
      return this.forEachByteDesc(toIndex, end - toIndex, (each) => each !== byte);
    }
    const start = Math.max(fromIndex, 0);
    if (start >= toIndex || this.capacity === 0) return -1;
    const length = toIndex - start;
    const distance = find(this.storage, this.checkRange(start, length), length, byte);
    return distance < 0 ? -1 : start + distance;
  }

  /**
   * How many readable bytes come before the first byte equal to `value`, or -1 if there is none.
   */
  bytesBefore(value: number): number;
  /** Searches only the next `length` readable bytes. */
  bytesBefore(length: number, value: number): number;
  /** Searches `length` bytes from `index`. The result counts from `index`. */
  bytesBefore(index: number, length: number, value: number): number;
  bytesBefore(first: number, second?: number, third?: number): number {
    const index = third === undefined ? this.reader : first;
    const length =
      third !== undefined ? second! : second !== undefined ? first : this.readableBytes;
    const position =
      third === undefined ? this.checkReadable(length) : this.checkRange(index, length);
    const byte = checkInteger('value', third ?? second ?? first, -128, 255) & 0xff;
    return find(this.storage, position, length, byte);
  }

  /**
   * Calls `processor` with each readable byte until it returns false. Returns that byte's index, or
   * -1.
   */
  forEachByte(processor: ByteProcessor): number;
  /** Visits `length` bytes from `index` instead of the readable bytes. */
  forEachByte(index: number, length: number, processor: ByteProcessor): number;
  forEachByte(first: number | ByteProcessor, length?: number, processor?: ByteProcessor): number {
    if (typeof first === 'function') return this.walk(this.reader, this.readableBytes, 1, first);
    return this.walk(first, length!, 1, processor!);
  }

  /** As {@link forEachByte}, from the last byte of the range to the first. */
  forEachByteDesc(processor: ByteProcessor): number;
  /** Visits `length` bytes from `index`, last byte first. */
  forEachByteDesc(index: number, length: number, processor: ByteProcessor): number;
  forEachByteDesc(
    first: number | ByteProcessor,
    length?: number,
    processor?: ByteProcessor,
  ): number {
    if (typeof first === 'function') return this.walk(this.reader, this.readableBytes, -1, first);
    return this.walk(first, length!, -1, processor!);
  }

  /** Every byte is checked anew, since the processor may release or resize the buffer. */
  private walk(index: number, length: number, step: 1 | -1, processor: ByteProcessor): number {
    this.checkRange(index, length);
    if (typeof processor !== 'function') {
      throw new InvalidArgumentError('processor', 'a function', processor);
    }
    for (let left = length, at = step > 0 ? index : index + length - 1; left-- > 0; at += step) {
      if (!processor(this.getUnsignedByte(at))) return at;
    }
    return -1;
  }

  /**
   * Whether `other` is a `ByteBuf` with the same readable bytes.
   *
   * `assert.deepEqual`, and `toEqual` in jest and vitest, also compare the readable bytes. Strict
   * comparisons check the class too, and jest and vitest compare composites part by part. A
   * released buffer equals only itself there, so a mock must retain a buffer that a test compares
   * later.
   */
  equals(other: unknown): boolean {
    this.storage.checkLive();
    if (other instanceof ByteBuf) {
      return this.readableBytes === other.readableBytes && this.compareTo(other) === 0;
    }
    if (isUint8Array(other)) warnOfEquals();
    return false;
  }

  /** Orders by the readable bytes, unsigned, as `Buffer.compare` does. */
  compareTo(other: ByteBuf): -1 | 0 | 1 {
    if (!(other instanceof ByteBuf)) throw new InvalidArgumentError('other', 'a ByteBuf', other);
    return Buffer.compare(this.peekReadable(), other.peekReadable());
  }

  /** A 32-bit hash of the readable bytes, the same as Netty's. */
  hashCode(): number {
    const bytes = this.peekReadable();
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let hash = 1;
    let at = 0;
    for (; at + 4 <= bytes.length; at += 4) hash = (Math.imul(hash, 31) + view.getInt32(at)) | 0;
    for (; at < bytes.length; at++) hash = (Math.imul(hash, 31) + view.getInt8(at)) | 0;
    return hash === 0 ? 1 : hash;
  }

  /** The readable bytes, for use before anything else can run. @internal */
  peekReadable(): Uint8Array {
    const length = this.readableBytes;
    return peek(this.storage, this.checkReadable(length), length);
  }

  /** A range, by default the readable bytes, as rows of hex and text. */
  hexDump(index?: number, length?: number): string {
    return formatHexRows(this.toBuffer(index, length));
  }

  /** The same text as `util.inspect`, so that a JSON logger never walks into the pool's memory. */
  toJSON(): string {
    return this[inspect.custom]();
  }

  /** Shows the indexes, the reference count and the first 32 readable bytes. */
  [inspect.custom](): string {
    const name = this.storage.isScattered ? 'CompositeByteBuf' : 'ByteBuf';
    if (this.refCnt === 0) return `<${name} released>`;
    const traits = [
      this.isDirect ? 'direct' : 'heap',
      ...(this.isReadOnly ? ['read-only'] : []),
      ...(this.order() === 'LE' ? ['LE'] : []),
      `readerIndex=${this.reader} writerIndex=${this.writer}`,
      `capacity=${this.capacity} refCnt=${this.refCnt}`,
    ];
    const shown = Math.min(this.readableBytes, INSPECTED_BYTES);
    const more = this.readableBytes - shown;
    try {
      traits.push(
        `[${spacedHex(this.toBuffer(this.reader, shown))}${more ? ` … ${more} more` : ''}]`,
      );
    } catch {
      // The parent has shrunk, or a component was released behind the composite's back.
      traits.push('[unreadable]');
    }
    return `<${name} ${traits.join(' ')}>`;
  }
}

const PlainByteBuf = flatConstructor(
  ByteBuf,
  function ByteBuf(
    storage: Storage,
    flags: number,
    base: number,
    bound: number,
    writer: number,
    parent: ByteBuf | undefined,
  ): void {
    this.storage = storage;
    this.base = base;
    this.bound = bound;
    this.flags = flags;
    this.reader = 0;
    this.writer = writer;
    this.readerMark = 0;
    this.writerMark = 0;
    this.parent = parent;
    storage.isRecyclable = false;
  },
);

/** An empty buffer over the whole of `storage`, which is new. @internal */
export function bufferOver(storage: Storage, flags: number): ByteBuf {
  return new PlainByteBuf(storage, flags, 0, MAX_CAPACITY, 0, undefined);
}

/** A buffer in the opposite byte order. It has no indexes of its own, but uses the original's. */
class SwappedByteBuf extends ByteBuf {
  declare private original: ByteBuf | undefined;

  constructor(original: ByteBuf) {
    super(original.storage, original.flags ^ Flag.LittleEndian, 0);
    this.base = original.base;
    this.bound = original.bound;
    this.parent = original.parent ?? original;
    this.original = original;
  }

  override swapped(): ByteBuf {
    return this.original!;
  }
}

// TypeScript will not let a subclass turn a field into an accessor. The setters do nothing while
// ByteBuf's constructor runs, when there is no original yet.
type Swapped = { original?: ByteBuf };
Object.defineProperties(SwappedByteBuf.prototype, {
  reader: {
    get(this: Swapped) {
      return this.original!.reader;
    },
    set(this: Swapped, index: number) {
      if (this.original) this.original.reader = index;
    },
  },
  writer: {
    get(this: Swapped) {
      return this.original!.writer;
    },
    set(this: Swapped, index: number) {
      if (this.original) this.original.writer = index;
    },
  },
  readerMark: {
    get(this: Swapped) {
      return this.original!.readerMark;
    },
    set(this: Swapped, index: number) {
      if (this.original) this.original.readerMark = index;
    },
  },
  writerMark: {
    get(this: Swapped) {
      return this.original!.writerMark;
    },
    set(this: Swapped, index: number) {
      if (this.original) this.original.writerMark = index;
    },
  },
});

// Resolving a promise with a buffer looks up `then`. Finding it here is 80 ns faster than searching
// the whole prototype chain.
Object.defineProperty(ByteBuf.prototype, 'then', { writable: true, configurable: true });
