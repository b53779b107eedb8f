import { type AllocatorMetrics, ByteBufAllocator } from '../allocator';
import { Arena } from './arena';
import type { ByteBuf } from '../byte-buf';
import { isSampled } from '../leaks/leak-tracker';
import {
  type PooledAllocatorOptions,
  settingsFromEnvironment,
  settingsFromOptions,
} from './pool-settings';
import { MAX_CAPACITY, type Storage } from '../storage';

/** The use of one slot size. A buffer takes the smallest slot that it fits in. */
export interface SizeClassMetrics {
  /** The size of each slot, in bytes. */
  readonly size: number;
  /** Buffers in slots of this size that have not been released. */
  readonly activeBuffers: number;
  /** The memory that those slots take: `size * activeBuffers`. */
  readonly usedBytes: number;
  /** Free slots that are ready to be handed out without a native call. */
  readonly cachedSlots: number;
}

/** A snapshot of a pool's memory, in total and by buffer size. */
export interface PooledAllocatorMetrics extends AllocatorMetrics {
  /** Chunks held, counting each buffer that has a mapping of its own as one. */
  readonly chunks: number;
  /** One entry for each slot size. */
  readonly sizeClasses: readonly SizeClassMetrics[];
  /** Buffers above the largest size class. */
  readonly large: {
    /** Large buffers that have not been released. */
    readonly activeBuffers: number;
    /** The memory set aside for those buffers. */
    readonly usedBytes: number;
  };
}

/** Hands out native memory that is reused as soon as it is released. It belongs to one thread. */
export class PooledByteBufAllocator extends ByteBufAllocator {
  /**
   * This thread's shared pool.
   *
   * It takes its options from `MILLRACE_MAX_MEMORY`, `MILLRACE_PAGE_SIZE`, `MILLRACE_MAX_ORDER` and
   * `MILLRACE_ALIGNMENT` when the library loads. A size may have a unit, which is always binary:
   * `512m`, `512MB` and `0.5GiB` are the same.
   */
  static readonly DEFAULT = new PooledByteBufAllocator(settingsFromEnvironment());

  /** The unit, in bytes, that chunks are divided into. */
  readonly pageSize: number;
  /** A chunk has `2 ** maxOrder` pages. */
  readonly maxOrder: number;
  /** How many bytes the pool reserves from the system at a time. */
  readonly chunkSize: number;
  /** Every buffer's address is a multiple of this many bytes. */
  readonly alignment: number;
  /**
   * The most bytes that the pool may reserve. Beyond it, allocating throws an `OutOfMemoryError`.
   */
  readonly maxMemory: number;
  private readonly arena!: Arena;

  /** Makes a pool apart from {@link DEFAULT}. Throws if an option is unknown or invalid. */
  constructor(options: PooledAllocatorOptions = {}) {
    super();
    const settings = settingsFromOptions(options);
    this.pageSize = settings.pageSize;
    this.maxOrder = settings.maxOrder;
    this.chunkSize = settings.pageSize * 2 ** settings.maxOrder;
    this.alignment = settings.alignment;
    this.maxMemory = settings.maxMemory;
    // Not enumerable, so that printing a channel does not print the pool. A `#private` field would
    // add 2 ns to each allocation.
    Object.defineProperty(this, 'arena', { value: new Arena(this, settings) });
  }

  // These two keep the common case short enough for V8 to inline all of it into the caller.

  override buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    if (maxCapacity !== undefined || !this.fitsSlot(initialCapacity)) {
      return super.buffer(initialCapacity, maxCapacity);
    }
    if (isSampled()) return this.tracked(initialCapacity | 0, MAX_CAPACITY);
    return this.arena.cacheFor(initialCapacity).takeBuffer(initialCapacity | 0);
  }

  /** @internal */
  override ioBuffer(capacity: number, origin: string): ByteBuf {
    if (!this.fitsSlot(capacity)) return super.ioBuffer(capacity, origin);
    if (isSampled()) return this.tracked(capacity | 0, MAX_CAPACITY, origin);
    return this.arena.cacheFor(capacity).takeBuffer(capacity | 0);
  }

  private fitsSlot(capacity: number | undefined): capacity is number {
    return (
      typeof capacity === 'number' &&
      capacity >>> 0 === capacity &&
      capacity <= this.arena.largestSlot
    );
  }

  /** Gives all free memory back to the system now, instead of after some idle seconds. */
  trim(): void {
    this.arena.trim();
  }

  /** How much memory the pool holds and uses now, in total and by buffer size. */
  metrics(): PooledAllocatorMetrics {
    const { caches, runs, native } = this.arena;
    const sizeClasses = caches.map(({ slotSize, active, cached }) => ({
      size: slotSize,
      activeBuffers: active,
      usedBytes: active * slotSize,
      cachedSlots: cached,
    }));
    const large = { activeBuffers: runs.active, usedBytes: runs.usedBytes };
    const parts = [...sizeClasses, large];
    return {
      activeBuffers: parts.reduce((sum, part) => sum + part.activeBuffers, 0),
      usedBytes: parts.reduce((sum, part) => sum + part.usedBytes, 0),
      reservedBytes: native.reservedBytes(),
      chunks: native.chunkCount(),
      sizeClasses,
      large,
    };
  }

  /** @internal */
  protected allocate(capacity: number, maxCapacity: number): Storage {
    return this.arena.backingFor(capacity).take(capacity, maxCapacity);
  }
}
