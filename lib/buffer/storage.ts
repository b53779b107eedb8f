import { checkInteger } from '../common';
import type { ByteBufAllocator } from './allocator';
import { IllegalReferenceCountError, IndexOutOfBoundsError, ReadOnlyBufferError } from './errors';
import type { LeakTracker } from './leaks/leak-tracker';
import { Memory, NO_MEMORY } from './memory';

export const MAX_CAPACITY = 2 ** 31 - 1;
/** The `refs` of a shared constant, which nobody owns and so nobody can release. */
export const PERMANENT = 2 ** 31 - 1;
const NO_VIEW = NO_MEMORY.view;

/** Receives one contiguous piece of a range. `done` is the number of bytes before the piece. */
export type PieceVisitor = (memory: Memory, offset: number, length: number, done: number) => void;

/** Where one kind of buffer gets its bytes from, and gives them back to. */
export interface Backing {
  readonly alloc: ByteBufAllocator;
  readonly isDirect: boolean;
  /** Changes the capacity and keeps the bytes that still fit, or throws and changes nothing. */
  resize(storage: Storage, capacity: number): void;
  free(storage: Storage): void;
  /**
   * Called before `Storage.truncate`, for a backing that derives a block's size from the capacity.
   */
  noteTruncation?(storage: Storage, capacity: number): void;
  /** The size of the block that the storage lies in, if that may exceed its capacity. */
  footprintOf?(storage: Storage): number;
}

/** A backing that can take a storage back whole, and use the object again. */
export interface Recycler extends Backing {
  /**
   * Takes the storage back, and returns a permanently released one for the buffer to use instead.
   */
  recycle(storage: Storage): Storage;
}

/** The backing of a composite, whose bytes lie in other storages. */
export interface ScatteredBacking extends Backing {
  visit(position: number, length: number, visitor: PieceVisitor): void;
  isMutable(position: number, length: number): boolean;
}

/**
 * Stands in as the memory of every composite. A primitive is copied here to be read, or written
 * here and then copied out, so the accessors need no second form for values that span components.
 */
export const STAGING = Memory.allocate(8);
let stagedPosition = 0;
let stagedSize = 0;

const stageIn: PieceVisitor = (memory, offset, length, done) => {
  for (let i = 0; i < length; i++) STAGING.bytes[done + i] = memory.view.getUint8(offset + i);
};
const stageOut: PieceVisitor = (memory, offset, length, done) => {
  for (let i = 0; i < length; i++) memory.view.setUint8(offset + i, STAGING.bytes[done + i]);
};
const ignore: PieceVisitor = () => {};
const fillWithZeros: PieceVisitor = (memory, offset, length) => {
  memory.window(offset, length).fill(0);
};

/**
 * The bytes and the reference count that a buffer shares with its slices and duplicates. They all
 * read this object on every access, so they see when the bytes move or are released. Every kind of
 * buffer uses this one class and differs only in its `backing`, which keeps the accessors
 * monomorphic. For the same reason, numbers from callers pass through `| 0` before they are stored,
 * here and in `ByteBuf`: after one double or -0, V8 would box that field in every object.
 */
export class Storage {
  view: DataView;
  memory: Memory;
  offset: number;
  /**
   * The accessors' one check: bytes below it can be reached directly. It is the capacity, or -1
   * where they must take the slow path: released, composite, or recording its accesses.
   */
  limit: number;
  capacity: number;
  readonly maxCapacity: number;
  refs: number;
  backing: Backing;
  leak: LeakTracker | undefined;
  /**
   * Whether the backing is a {@link Recycler} and only one `ByteBuf` has referred to this storage.
   * Releasing that buffer then removes the only reference, so none can reach the next owner's
   * bytes.
   */
  isRecyclable: boolean;
  /** The largest capacity that it has been shrunk from. Its slices may still reach that far. */
  private shrunkFrom: number;

  constructor(
    backing: Backing,
    memory: Memory,
    offset: number,
    capacity: number,
    maxCapacity: number,
  ) {
    this.view = memory.view;
    this.memory = memory;
    this.offset = offset;
    this.limit = capacity;
    this.capacity = capacity;
    this.maxCapacity = maxCapacity | 0;
    this.refs = 1;
    this.backing = backing;
    this.leak = undefined;
    this.isRecyclable = false;
    this.shrunkFrom = 0;
  }

  get isScattered(): boolean {
    return this.memory === STAGING;
  }

  /** How much memory it keeps in use. */
  get footprint(): number {
    return this.backing.footprintOf?.(this) ?? this.capacity;
  }

  /** Changes the capacity and keeps the bytes that still fit, or throws and changes nothing. */
  resize(capacity: number): void {
    const before = this.capacity;
    this.backing.resize(this, capacity);
    if (capacity < before) this.shrunkFrom = Math.max(this.shrunkFrom, before) | 0;
    // Growing makes old slices valid again, and they must not expose other owners' old data.
    const regained = Math.min(capacity, this.shrunkFrom) - before;
    if (regained > 0) this.zero(before, regained);
  }

  /** Reduces the capacity of a new buffer, without moving it or shrinking its block. */
  truncate(capacity: number): void {
    this.backing.noteTruncation?.(this, capacity);
    this.capacity = capacity | 0;
    if (this.limit >= 0) this.limit = this.capacity;
  }

  zero(position: number, length: number): void {
    this.visit(position, length, true, fillWithZeros);
  }

  /** Called by a backing to record the new location of the bytes. */
  moveTo(memory: Memory, offset: number, capacity: number): void {
    this.memory = memory;
    this.view = memory.view;
    this.offset = offset;
    this.capacity = capacity | 0;
    this.isRecyclable = false;
    this.limit = memory === STAGING || this.leak?.recordsAccesses ? -1 : this.capacity;
  }

  trackWith(leak: LeakTracker): void {
    this.leak = leak;
    if (leak.recordsAccesses) this.limit = -1;
  }

  checkLive(): void {
    if (this.refs === 0) throw new IllegalReferenceCountError(0);
  }

  /** Throws unless the range can be used. A slice may outlast the part of its parent it showed. */
  check(position: number, length: number): void {
    if (position + length <= this.limit) return;
    this.checkLive();
    if (position + length > this.capacity) {
      throw new IndexOutOfBoundsError(
        `Bytes ${position} to ${position + length} lie outside the underlying buffer, ` +
          `which has shrunk to ${this.capacity} bytes`,
      );
    }
    if (this.leak?.recordsAccesses) this.leak.record('access');
  }

  /**
   * The slow path of a primitive access. Returns its offset in `view`. A write must then call
   * `commit`.
   */
  locate(position: number, size: number, writing: boolean): number {
    this.check(position, size);
    if (!this.isScattered) return this.offset + position;
    this.visit(position, size, writing, writing ? ignore : stageIn);
    stagedPosition = position;
    stagedSize = size;
    return 0;
  }

  commit(): void {
    if (this.isScattered) this.visit(stagedPosition, stagedSize, true, stageOut);
  }

  /** Visits the pieces of a range that has been checked. */
  visit(position: number, length: number, writing: boolean, visitor: PieceVisitor): void {
    if (length === 0) return;
    if (!this.isScattered) return visitor(this.memory, this.offset + position, length, 0);
    if (writing && !this.isMutable(position, length)) throw new ReadOnlyBufferError();
    (this.backing as ScatteredBacking).visit(position, length, visitor);
  }

  /** False if part of the range lies in a read-only component. */
  isMutable(position: number, length: number): boolean {
    return !this.isScattered || (this.backing as ScatteredBacking).isMutable(position, length);
  }

  // These two handle only a change of one, so that they are short enough for V8 to inline.

  retain(increment: number): void {
    const { refs } = this;
    if (increment !== 1 || refs === 0 || refs >= PERMANENT - 1 || this.leak?.isDetailed === true) {
      return this.countUp(increment);
    }
    this.refs = refs + 1;
  }

  release(decrement: number): boolean {
    const { refs } = this;
    if (decrement !== 1 || refs < 2 || refs === PERMANENT || this.leak?.isDetailed === true) {
      return this.countDown(decrement);
    }
    this.refs = refs - 1;
    return false;
  }

  private countUp(increment: number): void {
    if (increment !== 1) checkInteger('increment', increment, 1, MAX_CAPACITY);
    if (this.refs === 0 || this.refs >= PERMANENT - increment) {
      if (this.refs === PERMANENT) return;
      throw new IllegalReferenceCountError(this.refs, increment);
    }
    this.refs = (this.refs + increment) | 0;
    this.leak?.record('retain');
  }

  private countDown(decrement: number): boolean {
    if (decrement !== 1) checkInteger('decrement', decrement, 1, MAX_CAPACITY);
    if (this.refs === PERMANENT) return false;
    if (decrement > this.refs) throw new IllegalReferenceCountError(this.refs, -decrement);
    this.refs = (this.refs - decrement) | 0;
    if (this.refs > 0) {
      this.leak?.record('release');
      return false;
    }
    this.limit = -1;
    this.leak?.close();
    this.leak = undefined;
    this.backing.free(this);
    // A stale buffer object must not keep its chunk mapped.
    this.memory = NO_MEMORY;
    this.view = NO_VIEW;
    return true;
  }
}
