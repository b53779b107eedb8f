import { setTimeout } from 'node:timers';
import { addon, type NativeArena } from '../../addon';
import type { ByteBufAllocator } from '../allocator';
import { bufferOver, type ByteBuf } from '../byte-buf';
import { OutOfMemoryError } from '../errors';
import { Memory, NO_MEMORY } from '../memory';
import { PlainArena } from './plain/plain-arena';
import type { PoolSettings } from './pool-settings';
import { type Backing, MAX_CAPACITY, type Recycler, Storage } from '../storage';

/** Unused memory returns to the system after one to two of these intervals. */
const SWEEP_INTERVAL_MS = 5000;
/** A size class keeps about this much in free slots, within the two counts below. */
const CACHE_BYTES = 1024 * 1024;
const MIN_CACHED_SLOTS = 16;
const MAX_CACHED_SLOTS = 512;

/** Carries blocks to and from native code, as pairs of chunk id and offset. */
const blocks = new Int32Array(2 * MAX_CACHED_SLOTS);

/** Frees buffers of `alloc` for an allocation of `wanted` bytes, and returns whether it freed any. */
type Reclaim = (alloc: ByteBufAllocator, wanted: number, error: Error) => boolean;

let reclaim: Reclaim = () => false;

/** Sets what this thread's pools do before an allocation fails. It must call no code of the user's. */
export function onShortage(handler: Reclaim): void {
  reclaim = handler;
}

/** The base of a pool's backings, which resize a buffer by moving it to another block. */
abstract class PooledBacking implements Backing {
  readonly isDirect = true;
  readonly alloc: ByteBufAllocator;

  constructor(protected readonly arena: Arena) {
    this.alloc = arena.alloc;
  }

  abstract take(capacity: number, maxCapacity: number): Storage;
  abstract free(storage: Storage): void;
  protected abstract blockSize(capacity: number): number;

  footprintOf(storage: Storage): number {
    return this.blockSize(storage.capacity);
  }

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
class SlotCache extends PooledBacking implements Recycler {
  /** The first `cached` are free, with a count of 1. No buffer refers to those. */
  private readonly slots: Storage[] = [];
  /**
   * Storage objects that `take` has detached from their slots, kept for `free` to reuse. New
   * objects would be scattered over the heap, and each use of a slot would miss the CPU caches.
   */
  private readonly spares: Storage[] = [];
  private readonly released = new Storage(this, NO_MEMORY, 0, 0, MAX_CAPACITY);
  private readonly limit: number;
  cached = 0;
  /** The slots that native code has handed over, free or not. */
  private held = 0;
  /** `recycle` takes its slow path when `cached` reaches this. */
  private watermark: number;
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
    this.watermark = this.limit;
    this.released.refs = 0;
    this.released.limit = -1;
  }

  get active(): number {
    return this.held - this.cached;
  }

  /** The usual way to a buffer: with no `maxCapacity`, and not tracked for leaks. */
  takeBuffer(capacity: number): ByteBuf {
    const storage = this.pop(capacity);
    storage.limit = storage.capacity = capacity;
    const buffer = bufferOver(storage, 0);
    storage.isRecyclable = true;
    return buffer;
  }

  /**
   * Returns a new Storage, because one that `slots` refers to could never be collected as a leak.
   */
  take(capacity: number, maxCapacity: number): Storage {
    const slot = this.pop(capacity);
    const { memory, offset } = slot;
    slot.moveTo(NO_MEMORY, 0, 0);
    if (this.spares.length < this.limit) this.spares.push(slot);
    return new Storage(this, memory, offset, capacity, maxCapacity);
  }

  recycle(storage: Storage): Storage {
    this.slots[this.cached] = storage;
    if (++this.cached === this.watermark) this.spill();
    return this.released;
  }

  free({ memory, offset }: Storage): void {
    const slot = this.spares.pop() ?? new Storage(this, NO_MEMORY, 0, 0, MAX_CAPACITY);
    slot.moveTo(memory, offset, 0);
    this.recycle(slot);
  }

  /** Returns every free slot to native code. */
  drain(): void {
    this.overflowed = false;
    this.watermark = this.limit;
    if (this.cached > 0) this.giveBack(this.cached);
  }

  protected blockSize(): number {
    return this.slotSize;
  }

  private pop(capacity: number): Storage {
    if (this.cached === 0) this.refill(capacity);
    return this.slots[--this.cached];
  }

  private refill(capacity: number): void {
    const { arena, slots, limit } = this;
    let count = 0;
    arena.obtain(capacity, () => {
      count = arena.native.allocateSlots(this.index, blocks, limit >> 2);
      return count > 0;
    });
    // Filled once, so that no store on the fast path ever has to grow it.
    while (slots.length < limit) slots.push(this.released);
    for (let i = 0; i < count; i++) {
      slots[i] = new Storage(this, arena.adopt(blocks[2 * i]), blocks[2 * i + 1], 0, MAX_CAPACITY);
    }
    this.cached = count;
    this.setHeld(this.held + count);
  }

  private setHeld(held: number): void {
    this.held = held;
    this.watermark = this.overflowed ? Math.min(held, this.limit) : this.limit;
  }

  private spill(): void {
    // After a burst, cached slots are scattered over many chunks and would keep them all mapped.
    if (this.overflowed && this.active === 0) return this.drain();
    this.overflowed = true;
    this.giveBack(this.limit >> 1);
  }

  /** Frees the oldest slots, since the newest are the most likely to be in the CPU cache. */
  private giveBack(count: number): void {
    const { slots } = this;
    for (let i = 0; i < count; i++) {
      blocks[2 * i] = slots[i].memory.chunkId;
      blocks[2 * i + 1] = slots[i].offset;
    }
    this.cached -= count;
    this.setHeld(this.held - count);
    for (let i = 0; i < this.cached; i++) slots[i] = slots[count + i];
    // A leftover entry would keep its chunk mapped.
    slots.fill(this.released, this.cached);
    this.arena.free(count);
  }
}

/** Buffers above the largest size class: runs of pages, or a mapping of their own. */
class PageRuns extends PooledBacking {
  active = 0;
  usedBytes = 0;
  /** The true size of each run whose buffer was truncated, by where the run lies. */
  private readonly truncated = new Map<number, number>();

  take(capacity: number, maxCapacity: number): Storage {
    const { arena } = this;
    arena.obtain(capacity, () => arena.native.allocatePages(capacity || 1, blocks));
    this.active++;
    this.usedBytes += this.blockSize(capacity);
    return new Storage(this, arena.adopt(blocks[0]), blocks[1], capacity, maxCapacity);
  }

  free(storage: Storage): void {
    this.active--;
    this.usedBytes -= this.footprintOf(storage);
    this.truncated.delete(placeOf(storage));
    blocks[0] = storage.memory.chunkId;
    blocks[1] = storage.offset;
    this.arena.free(1);
  }

  override footprintOf(storage: Storage): number {
    return this.truncated.get(placeOf(storage)) ?? super.footprintOf(storage);
  }

  noteTruncation(storage: Storage): void {
    this.truncated.set(placeOf(storage), this.blockSize(storage.capacity));
  }

  protected blockSize(capacity: number): number {
    const { pageSize } = this.arena.settings;
    return Math.ceil((capacity || 1) / pageSize) * pageSize;
  }
}

const placeOf = ({ memory, offset }: Storage): number => memory.chunkId * 2 ** 31 + offset;

/** The JavaScript side of a native arena: the views of its chunks, and its caches. */
export class Arena {
  readonly native: NativeArena;
  /** By chunk id. */
  private readonly chunks: (Memory | undefined)[] = [];
  readonly caches: readonly SlotCache[];
  readonly runs: PageRuns;
  /** The size class for each capacity, in steps of 16 bytes. */
  private readonly cacheBySize: SlotCache[] = [];
  /** -1 if the alignment leaves no size class. */
  readonly largestSlot: number;
  private sweepTimer: NodeJS.Timeout | undefined = undefined;

  constructor(
    readonly alloc: ByteBufAllocator,
    readonly settings: PoolSettings,
  ) {
    const { pageSize, maxOrder, alignment, maxMemory } = settings;
    this.native =
      addon?.createArena(pageSize, maxOrder, alignment, maxMemory) ?? new PlainArena(settings);
    const sizes = this.native.slotSizes;
    this.caches = sizes.map((size, index) => new SlotCache(this, index, size));
    this.runs = new PageRuns(this);
    this.largestSlot = sizes.at(-1) ?? -1;
    for (const cache of this.caches) {
      while (this.cacheBySize.length <= cache.slotSize >> 4) this.cacheBySize.push(cache);
    }
  }

  /** `capacity` is at most `largestSlot`. */
  cacheFor(capacity: number): SlotCache {
    return this.cacheBySize[(capacity + 15) >> 4];
  }

  backingFor(capacity: number): PooledBacking {
    return capacity > this.largestSlot ? this.runs : this.cacheFor(capacity);
  }

  /** Runs a native allocation. At the limit it empties the caches, and then has memory reclaimed. */
  obtain(capacity: number, attempt: () => boolean): void {
    while (!attempt()) {
      this.drainCaches();
      if (attempt()) break;
      const error = new OutOfMemoryError(
        capacity,
        this.native.reservedBytes(),
        this.settings.maxMemory,
      );
      if (!reclaim(this.alloc, capacity, error)) throw error;
      // A size class that is being refilled must be empty.
      this.drainCaches();
    }
    this.scheduleSweep();
  }

  /** The memory of a chunk that a block was just allocated in. */
  adopt(id: number): Memory {
    return (this.chunks[id] ??= Memory.shared(this.native.chunkMemory(id), id));
  }

  /** Frees the first `count` of `blocks`. */
  free(count: number): void {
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
