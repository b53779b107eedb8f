import { checkInteger } from '../common';
import { bufferOver, type ByteBuf } from './byte-buf';
import { CompositeByteBuf } from './composite/composite-byte-buf';
import { isSampled, track } from './leaks/leak-tracker';
import { Memory } from './memory';
import { type Backing, MAX_CAPACITY, Storage } from './storage';

/** A snapshot of an allocator's memory. Heap buffers are not counted. */
export interface AllocatorMetrics {
  /** Direct buffers that have not been released. */
  readonly activeBuffers: number;
  /** The memory set aside for those buffers. */
  readonly usedBytes: number;
  /** The memory that the allocator holds, in use or not. */
  readonly reservedBytes: number;
}

const DEFAULT_CAPACITY = 256;

/** Where buffers come from. Whoever asks for one owns it, and must release it or pass it on. */
export abstract class ByteBufAllocator {
  /** What the flags of a new buffer are. @internal */
  protected bufferFlags = 0;
  /** Whether a buffer that is dropped unreleased is a leak. @internal */
  protected needsRelease = true;
  /** @internal */
  readonly heap: Backing = new OwnMemory(this);

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor();
  constructor() {}

  /**
   * An empty direct buffer, which the caller must release. It starts at 256 bytes by default and
   * grows as needed. Bytes that have not been written may hold an earlier buffer's data.
   */
  buffer(initialCapacity?: number, maxCapacity = MAX_CAPACITY): ByteBuf {
    return this.direct(checkCapacities(initialCapacity, maxCapacity), maxCapacity);
  }

  /** The same as {@link buffer}. */
  directBuffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return this.buffer(initialCapacity, maxCapacity);
  }

  /** An empty buffer with zeroed memory of its own, which the garbage collector frees. */
  heapBuffer(initialCapacity?: number, maxCapacity = MAX_CAPACITY): ByteBuf {
    const capacity = checkCapacities(initialCapacity, maxCapacity);
    const memory = Memory.allocate(capacity);
    return bufferOver(new Storage(this.heap, memory, 0, capacity, maxCapacity), this.bufferFlags);
  }

  /**
   * An empty composite buffer, which the caller must release. With more than `maxNumComponents`
   * components it copies them into one. By default there is no limit.
   */
  compositeBuffer(maxNumComponents = MAX_CAPACITY): CompositeByteBuf {
    const composite = new CompositeByteBuf(this, maxNumComponents, this.bufferFlags);
    const { storage } = composite;
    if (this.needsRelease && isSampled()) storage.trackWith(track(storage, 'CompositeByteBuf'));
    return composite;
  }

  /** How much memory the allocator holds now, and how much of it is in use. */
  abstract metrics(): AllocatorMetrics;

  /**
   * A buffer for a transport to fill. A leak report gives `origin` in place of a stack trace,
   * which would cost more than the read and show only the event loop.
   * @internal
   */
  ioBuffer(capacity: number, origin: string): ByteBuf {
    return this.direct(capacity | 0, MAX_CAPACITY, origin);
  }

  private direct(capacity: number, maxCapacity: number, origin?: string): ByteBuf {
    if (this.needsRelease && isSampled()) return this.tracked(capacity, maxCapacity, origin);
    return bufferOver(this.allocate(capacity, maxCapacity), this.bufferFlags);
  }

  /** A direct buffer that the leak detector watches. @internal */
  protected tracked(capacity: number, maxCapacity: number, origin?: string): ByteBuf {
    const storage = this.allocate(capacity, maxCapacity);
    storage.trackWith(track(storage, 'ByteBuf', origin));
    return bufferOver(storage, this.bufferFlags);
  }

  /** @internal */
  protected abstract allocate(capacity: number, maxCapacity: number): Storage;
}

/** Returns the initial capacity to use. */
function checkCapacities(initial: number | undefined, max: number): number {
  if (max !== MAX_CAPACITY) checkInteger('maxCapacity', max, 0, MAX_CAPACITY);
  if (initial === undefined) return Math.min(DEFAULT_CAPACITY, max) | 0;
  return checkInteger('initialCapacity', initial, 0, max) | 0;
}

/** Gives `storage` new memory of its own, with the bytes that fit. */
export function moveToOwnMemory(storage: Storage, capacity: number): void {
  const memory = Memory.allocate(capacity);
  storage.memory.copyTo(storage.offset, memory.bytes, 0, Math.min(capacity, storage.capacity));
  storage.moveTo(memory, 0, capacity);
}

/** The backing of heap and wrapped buffers. */
class OwnMemory implements Backing {
  readonly isDirect = false;

  constructor(readonly alloc: ByteBufAllocator) {}

  resize(storage: Storage, capacity: number): void {
    moveToOwnMemory(storage, capacity);
  }

  free(): void {}
}
