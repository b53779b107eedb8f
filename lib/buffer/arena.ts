import { setTimeout } from 'node:timers';
import { addon, type NativeArena } from '../addon';
import type { ByteBufAllocator } from './allocator';
import { OutOfMemoryError } from './errors';
import { Memory } from './memory';
import type { PoolSettings } from './pool-settings';
import { type Backing, Storage } from './storage';

/** Memory goes back to the system after one to two of these without use. */
const SWEEP_INTERVAL_MS = 5000;
/** A size class keeps about this much in free slots, within the two counts below. */
const CACHE_BYTES = 1024 * 1024;
const MIN_CACHED_SLOTS = 16;
const MAX_CACHED_SLOTS = 512;

/** What the direct buffers of a pool have in common: a block that can be swapped for another. */
abstract class PooledBacking implements Backing {
  readonly isDirect = true;
  readonly alloc: ByteBufAllocator;
  active = 0;

  constructor(protected readonly arena: Arena) {
    this.alloc = arena.alloc;
  }

  abstract take(capacity: number, maxCapacity: number): Storage;
  abstract free(storage: Storage): void;
  protected abstract blockSize(capacity: number): number;

  resize(storage: Storage, capacity: number): void {
    const { memory, offset } = storage;
    const backing = this.arena.backingFor(capacity);
    if (backing === this && this.blockSize(capacity) === this.blockSize(storage.capacity)) {
      return storage.moveTo(memory, offset, capacity);
    }
    const block = backing.take(capacity, capacity);
    memory.copyTo(offset, block.memory.bytes, block.offset, Math.min(capacity, storage.capacity));
    this.free(storage);
    storage.backing = backing;
    storage.moveTo(block.memory, block.offset, capacity);
  }
}

/** One size class: a bounded stack of free slots, so that most buffers need no native call. */
export class SlotCache extends PooledBacking {
  /** Chunk id and offset of each free slot. */
  private readonly slots: Int32Array;
  private readonly limit: number;
  cached = 0;
  /** Whether the class has held more than the cache can, since it was last empty. */
  private overflowed = false;

  constructor(
    arena: Arena,
    private readonly index: number,
    readonly slotSize: number,
  ) {
    super(arena);
    const slots = Math.floor(CACHE_BYTES / slotSize);
    this.limit = Math.min(MAX_CACHED_SLOTS, Math.max(MIN_CACHED_SLOTS, slots));
    this.slots = new Int32Array(2 * this.limit);
  }

  take(capacity: number, maxCapacity: number): Storage {
    if (this.cached === 0) this.refill(capacity);
    const top = 2 * --this.cached;
    this.active++;
    const memory = this.arena.chunks[this.slots[top]]!;
    return new Storage(this, memory, this.slots[top + 1], capacity, maxCapacity);
  }

  free(storage: Storage): void {
    if (this.cached === this.limit) this.spill();
    const top = 2 * this.cached++;
    this.slots[top] = storage.memory.chunkId;
    this.slots[top + 1] = storage.offset;
    // After a burst the cached slots lie all over its chunks, and would keep them all.
    if (--this.active === 0 && this.overflowed) this.drain();
  }

  /** Returns every free slot to native code. */
  drain(): void {
    this.overflowed = false;
    if (this.cached > 0) this.giveBack(this.cached);
  }

  protected blockSize(): number {
    return this.slotSize;
  }

  private refill(capacity: number): void {
    const { arena, slots } = this;
    arena.obtain(capacity, () => {
      this.cached = arena.native.allocateSlots(this.index, slots, this.limit >> 2);
      return this.cached > 0;
    });
    for (let i = 0; i < this.cached; i++) arena.adopt(slots[2 * i]);
  }

  private spill(): void {
    this.overflowed = true;
    this.giveBack(this.limit >> 1);
  }

  /** The oldest go, since the newest are the likeliest to be in the processor's cache. */
  private giveBack(count: number): void {
    this.arena.free(this.slots, count);
    this.slots.copyWithin(0, 2 * count, 2 * this.cached);
    this.cached -= count;
  }
}

/** Buffers above the largest size class: runs of pages, or a mapping of their own. */
class PageRuns extends PooledBacking {
  usedBytes = 0;
  private readonly block = new Int32Array(2);

  take(capacity: number, maxCapacity: number): Storage {
    const { arena, block } = this;
    arena.obtain(capacity, () => arena.native.allocatePages(capacity || 1, block));
    this.active++;
    this.usedBytes += this.blockSize(capacity);
    return new Storage(this, arena.adopt(block[0]), block[1], capacity, maxCapacity);
  }

  free(storage: Storage): void {
    this.active--;
    this.usedBytes -= this.blockSize(storage.capacity);
    this.block[0] = storage.memory.chunkId;
    this.block[1] = storage.offset;
    this.arena.free(this.block, 1);
  }

  protected blockSize(capacity: number): number {
    const { pageSize } = this.arena.settings;
    return Math.ceil((capacity || 1) / pageSize) * pageSize;
  }
}

/** The JavaScript side of a native arena: the views of its chunks, and its caches. */
export class Arena {
  readonly native: NativeArena;
  /** By chunk id. */
  readonly chunks: (Memory | undefined)[] = [];
  readonly caches: readonly SlotCache[];
  readonly runs: PageRuns;
  /** The size class for each capacity, in steps of 16 bytes. */
  private readonly classOf: Uint8Array;
  private readonly largestSlot: number;
  private sweepTimer: NodeJS.Timeout | undefined = undefined;

  constructor(
    readonly alloc: ByteBufAllocator,
    readonly settings: PoolSettings,
  ) {
    const { pageSize, maxOrder, alignment, maxMemory } = settings;
    this.native = addon.createArena(pageSize, maxOrder, alignment, maxMemory);
    const sizes = this.native.slotSizes;
    this.caches = sizes.map((size, index) => new SlotCache(this, index, size));
    this.runs = new PageRuns(this);
    this.largestSlot = sizes.at(-1) ?? -1;
    this.classOf = new Uint8Array((this.largestSlot >> 4) + 1);
    sizes.forEach((size, index) => this.classOf.fill(index + 1, (size >> 4) + 1));
  }

  allocate(capacity: number, maxCapacity: number): Storage {
    // Two call sites, so that the common one sees one class and is inlined.
    if (capacity > this.largestSlot) return this.runs.take(capacity, maxCapacity);
    return this.caches[this.classOf[(capacity + 15) >> 4]].take(capacity, maxCapacity);
  }

  backingFor(capacity: number): PooledBacking {
    if (capacity > this.largestSlot) return this.runs;
    return this.caches[this.classOf[(capacity + 15) >> 4]];
  }

  /** Runs a native allocation. At the limit it empties the caches and tries once more. */
  obtain(capacity: number, attempt: () => boolean): void {
    if (!attempt()) {
      this.drainCaches();
      if (!attempt()) {
        throw new OutOfMemoryError(capacity, this.native.reservedBytes(), this.settings.maxMemory);
      }
    }
    this.scheduleSweep();
  }

  /** The memory of a chunk that a block was just allocated in. */
  adopt(id: number): Memory {
    return (this.chunks[id] ??= Memory.shared(this.native.chunkMemory(id), id));
  }

  free(blocks: Int32Array, count: number): void {
    this.native.free(blocks, count);
    this.forgetDroppedChunks();
    this.scheduleSweep();
  }

  trim(): void {
    this.drainCaches();
    this.native.trim();
    this.forgetDroppedChunks();
  }

  private drainCaches(): void {
    for (const cache of this.caches) cache.drain();
  }

  private forgetDroppedChunks(): void {
    for (const id of this.native.takeDroppedChunks() ?? []) this.chunks[id] = undefined;
  }

  private scheduleSweep(): void {
    this.sweepTimer ??= setTimeout(() => this.sweep(), SWEEP_INTERVAL_MS).unref();
  }

  private sweep(): void {
    this.drainCaches();
    const more = this.native.sweep();
    this.forgetDroppedChunks();
    this.sweepTimer = undefined;
    if (more) this.scheduleSweep();
  }
}
