import type { NativeArena } from '../../../addon';
import { pinnableLength, sharableMemory } from '../../memory';
import type { PoolSettings } from '../pool-settings';
import { Chunk, type Run } from './chunk';
import { type SizeClass, sizeClasses } from './size-classes';

/** Empty chunks that stay, so that a load that rises and falls does not allocate each time. */
const KEPT_EMPTY_CHUNKS = 2;
const MAX_SPARES = 8;

/**
 * The addon's arena over ArrayBuffers, for the portable transport. It can give memory back only in
 * whole chunks, by leaving them to the collector.
 */
export class PlainArena implements NativeArena {
  readonly slotSizes: readonly number[];
  private readonly classes: readonly SizeClass[];
  /** For each size class, the slabs that have a free slot. */
  private readonly open: Set<Run>[];
  private readonly chunkSize: number;
  /** Indexed by id. Allocation prefers the lowest chunks, so that the others can become empty. */
  private readonly chunks: (Chunk | undefined)[] = [];
  private readonly dropped: number[] = [];
  /**
   * The memory of recently dropped chunks. Reusing it before it is collected is much cheaper than
   * allocating.
   */
  private readonly spares: WeakRef<ArrayBuffer>[] = [];
  private reserved = 0;

  constructor(private readonly settings: PoolSettings) {
    const { pageSize, maxOrder, alignment } = settings;
    this.chunkSize = pageSize * 2 ** maxOrder;
    this.classes = sizeClasses(pageSize, 2 ** maxOrder, alignment);
    this.slotSizes = this.classes.map(({ slotSize }) => slotSize);
    this.open = this.classes.map(() => new Set());
  }

  allocateSlots(sizeClass: number, out: Int32Array, wanted: number): number {
    const open = this.open[sizeClass];
    let count = 0;
    // A chunk is added only for the first slot, never to complete the batch.
    while (count < wanted && (open.size > 0 || this.addSlab(sizeClass, count === 0))) {
      const [run] = open;
      const { free } = run.slab!;
      for (; count < wanted && free.length > 0; count++) {
        out[2 * count] = run.chunk.id;
        out[2 * count + 1] = free.pop()!;
      }
      if (free.length === 0) open.delete(run);
    }
    return count;
  }

  allocatePages(size: number, out: Int32Array): boolean {
    const { pageSize } = this.settings;
    const pages = Math.ceil(size / pageSize);
    const run =
      size > this.chunkSize
        ? this.addChunk(pages * pageSize, 1)?.take(1)
        : this.takeRun(pages, true);
    if (run !== undefined) out.set([run.chunk.id, run.firstPage * pageSize]);
    return run !== undefined;
  }

  free(blocks: Int32Array, count: number): void {
    for (let i = 0; i < count; i++) {
      const offset = blocks[2 * i + 1];
      const run = this.chunks[blocks[2 * i]]!.runs[Math.floor(offset / this.settings.pageSize)]!;
      const { slab } = run;
      if (slab !== undefined && slab.free.push(offset) < slab.slots) {
        this.open[slab.sizeClass].add(run);
      } else {
        this.putRun(run);
      }
    }
  }

  chunkMemory(id: number): ArrayBuffer {
    return this.chunks[id]!.memory;
  }

  takeDroppedChunks(): number[] | undefined {
    return this.dropped.length === 0 ? undefined : this.dropped.splice(0);
  }

  sweep(): boolean {
    for (const chunk of this.emptyChunks) {
      if (chunk.isIdle) this.drop(chunk);
      chunk.isIdle = true;
    }
    return this.emptyChunks.length > 0;
  }

  trim(): void {
    for (const chunk of this.emptyChunks) this.drop(chunk);
  }

  reservedBytes(): number {
    return this.reserved;
  }

  chunkCount(): number {
    return this.chunks.filter(Boolean).length;
  }

  private get emptyChunks(): Chunk[] {
    return this.chunks.filter((chunk): chunk is Chunk => chunk?.isEmpty === true);
  }

  private addSlab(sizeClass: number, mayGrow: boolean): boolean {
    const { pageSize } = this.settings;
    const { slotSize, pages } = this.classes[sizeClass];
    const run = this.takeRun(pages, mayGrow);
    if (run === undefined) return false;
    const slots = Math.floor((pages * pageSize) / slotSize);
    const free: number[] = [];
    for (let slot = slots - 1; slot >= 0; slot--) {
      free.push(run.firstPage * pageSize + slot * slotSize);
    }
    run.slab = { sizeClass, slots, free };
    this.open[sizeClass].add(run);
    return true;
  }

  private takeRun(pages: number, mayGrow: boolean): Run | undefined {
    for (const chunk of this.chunks) {
      const run = chunk?.take(pages);
      if (run !== undefined) return run;
    }
    if (!mayGrow) return undefined;
    return this.addChunk(this.chunkSize, 2 ** this.settings.maxOrder)?.take(pages);
  }

  private putRun(run: Run): void {
    const { chunk, slab } = run;
    if (slab !== undefined) this.open[slab.sizeClass].delete(run);
    chunk.put(run);
    if (chunk.size > this.chunkSize) this.drop(chunk);
    else if (chunk.isEmpty)
      for (const spare of this.emptyChunks.slice(KEPT_EMPTY_CHUNKS)) this.drop(spare);
  }

  /** A chunk for one huge buffer has a single page. */
  private addChunk(size: number, pages: number): Chunk | undefined {
    const { maxMemory } = this.settings;
    const empty = this.emptyChunks;
    if (this.reserved - empty.length * this.chunkSize + size > maxMemory) return undefined;
    const memory = this.memoryFor(size);
    if (memory === undefined) return undefined;
    while (this.reserved + size > maxMemory) this.drop(empty.pop()!);
    // An id is used again only once the caller knows that its chunk has gone.
    let id = 0;
    while (this.chunks[id] !== undefined || this.dropped.includes(id)) id++;
    this.reserved += size;
    return (this.chunks[id] = new Chunk(id, memory, size, pages));
  }

  private memoryFor(size: number): ArrayBuffer | undefined {
    const { spares } = this;
    const index = spares.findIndex((spare) => spare.deref()?.byteLength === pinnableLength(size));
    try {
      return index < 0 ? sharableMemory(size) : spares.splice(index, 1)[0].deref();
    } catch {
      return undefined;
    }
  }

  private drop({ id, memory, size }: Chunk): void {
    if (this.spares.push(new WeakRef(memory)) > MAX_SPARES) this.spares.shift();
    this.chunks[id] = undefined;
    this.dropped.push(id);
    this.reserved -= size;
  }
}
