import { checkOptions, integer, oneOf } from '../common';
import { type AllocatorMetrics, ByteBufAllocator } from './allocator';
import type { ByteOrder } from './byte-buf';
import { Flag } from './indexed-buffer';
import { Memory } from './memory';
import { type Backing, Storage } from './storage';

/** Options for `new SlicingByteBufAllocator()`. */
export interface SlicingAllocatorOptions {
  /** The size of the chunks that buffers are cut from: 1 byte to 1 GiB. 1 MiB by default. */
  readonly chunkSize?: number;
  /** The byte order of new buffers. `'BE'` by default. */
  readonly order?: ByteOrder;
}

/** One chunk's share of the metrics. It outlives the chunk, so it must not refer to it. */
interface Usage {
  activeBuffers: number;
  usedBytes: number;
  readonly reservedBytes: number;
}

/** A chunk is the backing of the buffers cut from it. No byte of it is handed out twice. */
class Chunk implements Backing {
  readonly isDirect = true;
  readonly usage: Usage;
  private next = 0;

  constructor(
    readonly alloc: SlicingByteBufAllocator,
    readonly memory: Memory,
    private readonly size: number,
  ) {
    this.usage = { activeBuffers: 0, usedBytes: 0, reservedBytes: size };
  }

  hasRoom(length: number): boolean {
    return length <= this.size - this.next;
  }

  /** Returns the offset of a new slice. */
  cut(length: number): number {
    this.usage.activeBuffers++;
    this.usage.usedBytes += length;
    this.next += length;
    return this.next - length;
  }

  noteTruncation(storage: Storage, capacity: number): void {
    this.usage.usedBytes -= storage.capacity - capacity;
  }

  resize(storage: Storage, capacity: number): void {
    const { memory, offset } = storage;
    const extra = capacity - storage.capacity;
    const isLast = offset + storage.capacity === this.next;
    if (extra <= 0 || (isLast && this.hasRoom(extra))) {
      this.next += Math.max(0, extra);
      this.usage.usedBytes += extra;
      return storage.moveTo(memory, offset, capacity);
    }
    const chunk = this.alloc.chunkFor(capacity);
    const start = chunk.cut(capacity);
    memory.copyTo(offset, chunk.memory.bytes, start, storage.capacity);
    this.free(storage);
    storage.backing = chunk;
    storage.moveTo(chunk.memory, start, capacity);
  }

  free(storage: Storage): void {
    this.usage.activeBuffers--;
    this.usage.usedBytes -= storage.capacity;
    // A stale buffer object must not keep its chunk alive.
    storage.backing = this.alloc.released;
  }
}

let shared: SlicingByteBufAllocator | undefined;

/**
 * Hands out consecutive zeroed slices of a large chunk. Releasing is optional: the garbage
 * collector frees a chunk once none of its buffers is reachable. So one small buffer that you keep
 * holds its whole chunk in memory.
 */
export class SlicingByteBufAllocator extends ByteBufAllocator {
  /** This thread's shared instance, with the default options. It is made on first use. */
  static get DEFAULT(): SlicingByteBufAllocator {
    return (shared ??= new SlicingByteBufAllocator());
  }

  /** The size of each chunk, in bytes. A buffer of this size or more gets memory of its own. */
  readonly chunkSize: number;
  /** The byte order of new buffers. */
  readonly order: ByteOrder;
  /** The backing of buffers that have been released. @internal */
  readonly released: Backing = { alloc: this, isDirect: true, resize() {}, free() {} };
  private readonly usages = new Set<Usage>();
  private readonly collected = new FinalizationRegistry<Usage>((usage) => {
    this.usages.delete(usage);
  });
  private current!: Chunk;

  /** Allocates the first chunk at once. Throws if an option is unknown or invalid. */
  constructor(options: SlicingAllocatorOptions = {}) {
    const { chunkSize = 2 ** 20, order = 'BE' } = checkOptions('SlicingByteBufAllocator', options, {
      chunkSize: integer(1, 2 ** 30),
      order: oneOf('BE', 'LE'),
    });
    super();
    this.chunkSize = chunkSize | 0;
    this.order = order;
    this.bufferFlags = order === 'LE' ? Flag.LittleEndian : 0;
    this.needsRelease = false;
    // Not enumerable, or printing a channel would show the chunk.
    Object.defineProperty(this, 'current', { value: this.sharedChunk(), writable: true });
  }

  /**
   * The memory of the live chunks. A buffer that was dropped without a release counts as active
   * until its chunk is garbage-collected.
   */
  metrics(): AllocatorMetrics {
    const total = { activeBuffers: 0, usedBytes: 0, reservedBytes: 0 };
    for (const usage of this.usages) {
      total.activeBuffers += usage.activeBuffers;
      total.usedBytes += usage.usedBytes;
      total.reservedBytes += usage.reservedBytes;
    }
    return total;
  }

  /** A chunk with room for `capacity` bytes. @internal */
  chunkFor(capacity: number): Chunk {
    if (capacity >= this.chunkSize) return this.adopt(Memory.allocate(capacity), capacity);
    if (!this.current.hasRoom(capacity)) this.current = this.sharedChunk();
    return this.current;
  }

  /** @internal */
  protected allocate(capacity: number, maxCapacity: number): Storage {
    const chunk = this.chunkFor(capacity);
    return new Storage(chunk, chunk.memory, chunk.cut(capacity), capacity, maxCapacity);
  }

  private sharedChunk(): Chunk {
    return this.adopt(Memory.allocateShared(this.chunkSize), this.chunkSize);
  }

  private adopt(memory: Memory, size: number): Chunk {
    const chunk = new Chunk(this, memory, size);
    this.usages.add(chunk.usage);
    this.collected.register(memory.view.buffer, chunk.usage);
    return chunk;
  }
}
