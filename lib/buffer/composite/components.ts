import type { ByteBufAllocator } from '../allocator';
import type { ByteBuf } from '../byte-buf';
import { Deque } from './deque';
import {
  MAX_CAPACITY,
  type PieceVisitor,
  type ScatteredBacking,
  STAGING,
  Storage,
} from '../storage';
import { copy } from '../transfer';

/** Limits the nesting of composites, because reading and releasing them is recursive. */
export const MAX_NESTING = 500;

/** How far past an access padding is zeroed, so that small writes share the cost. */
const ZERO_AHEAD = 256;

/** One part of a composite: the bytes of `source` that were readable when it was added. */
export interface Component {
  /** The composite owns one reference to it. */
  readonly source: ByteBuf;
  /** Where the bytes start in the source. */
  index: number;
  length: number;
  /** Where they start in the composite, plus the list's `origin`. */
  offset: number;
  /** What the source was when it was added. */
  readonly isDirect: boolean;
  /** Whether the composite allocated it in order to grow. */
  readonly isPadding: boolean;
  /** The source's bytes from this offset on must be zeroed before they are read. */
  dirtyFrom: number;
}

/** The backing of a composite: its components in order, and the search for a position among them. */
export class ComponentList implements ScatteredBacking {
  readonly storage: Storage;
  private readonly items = new Deque<Component>();
  private heapComponents = 0;
  private nestedComponents = 0;
  /** The greatest nesting depth, including this composite, since it last contained no composite. */
  depth = 1;
  /** Whether it has ever been part of another. */
  private isNested = false;
  /** Removing from the front moves this instead of every offset. */
  private origin = 0;
  /** Where the last search ended. Only a hint: it is checked before use. */
  private recent = 0;

  constructor(
    readonly alloc: ByteBufAllocator,
    maxCapacity: number,
    private readonly growsOnHeap: boolean,
  ) {
    this.storage = new Storage(this, STAGING, 0, 0, maxCapacity);
    this.setCapacity(0);
  }

  get count(): number {
    return this.items.length;
  }

  get isDirect(): boolean {
    return this.items.length > 0 && this.heapComponents === 0;
  }

  /** A slice that shows a component. */
  sliceOf(index: number): ByteBuf {
    const component = this.items.at(index);
    cleanUpTo(component, component.index + component.length);
    return component.source.slice(component.index, component.length);
  }

  /** Where a component starts; for `count`, where the last one ends. */
  positionOf(index: number): number {
    return index < this.items.length
      ? (this.items.at(index).offset - this.origin) | 0
      : this.storage.capacity;
  }

  /** The component that holds `position`, which is below the capacity. */
  indexAt(position: number): number {
    const { items, recent } = this;
    const offset = position + this.origin;
    if (recent < items.length) {
      const start = items.at(recent).offset;
      if (offset >= start && offset < start + items.at(recent).length) return recent;
    }
    let low = 0;
    for (let high = items.length - 1; low < high;) {
      const middle = (low + high) >>> 1;
      if (offset >= items.at(middle).offset + items.at(middle).length) low = middle + 1;
      else high = middle;
    }
    return (this.recent = low);
  }

  /** Takes ownership of `source`. */
  insert(index: number, source: ByteBuf, isPadding = false): void {
    const { items } = this;
    const length = source.readableBytes;
    const offset = this.positionOf(index) + this.origin;
    const { isDirect } = source;
    const dirtyFrom = isPadding ? 0 : MAX_CAPACITY;
    const start = source.reader;
    const component = { source, index: start, length, offset, isDirect, isPadding, dirtyFrom };
    if (index === 0 && items.length > 0) this.origin = component.offset -= length;
    else for (let i = index; i < items.length; i++) items.at(i).offset += length;
    items.insert(index, component);
    if (!isDirect) this.heapComponents++;
    const nested = listOf(source);
    if (nested !== undefined) {
      nested.isNested = true;
      this.nestedComponents++;
      this.depth = Math.max(this.depth, nested.depth + 1);
    }
    this.setCapacity(this.storage.capacity + length);
  }

  /** Removes and releases components. */
  remove(index: number, count: number): void {
    releaseAll(this.detach(index, count));
  }

  private detach(index: number, count: number): Component[] {
    const { items } = this;
    const length = this.positionOf(index + count) - this.positionOf(index);
    const removed = items.remove(index, count);
    for (const { isDirect, source } of removed) {
      if (!isDirect) this.heapComponents--;
      if (listOf(source) !== undefined && --this.nestedComponents === 0) this.depth = 1;
    }
    if (index === 0) this.origin = items.length > 0 ? this.origin + length : 0;
    else for (let i = index; i < items.length; i++) items.at(i).offset -= length;
    this.setCapacity(this.storage.capacity - length);
    return removed;
  }

  /** Drops bytes from the start of the first component, which has at least that many. */
  skip(length: number): void {
    const first = this.items.at(0);
    first.index += length;
    first.length -= length;
    this.origin = first.offset += length;
    this.setCapacity(this.storage.capacity - length);
  }

  /** Replaces components with one copy of them. */
  merge(index: number, count: number): void {
    const start = this.positionOf(index);
    const length = this.positionOf(index + count) - start;
    const merged = this.allocate(length);
    try {
      copy(this.storage, start, merged.storage, 0, length);
    } catch (error) {
      merged.release();
      throw error;
    }
    const removed = this.detach(index, count);
    this.insert(index, merged.setIndex(0, length));
    releaseAll(removed);
  }

  resize(storage: Storage, capacity: number): void {
    const extra = capacity - storage.capacity;
    if (extra > 0) return this.insert(this.count, this.allocate(extra).setIndex(0, extra), true);
    const kept = capacity === 0 ? 0 : this.indexAt(capacity - 1) + 1;
    const last = kept === 0 ? undefined : this.items.at(kept - 1);
    const excess = this.positionOf(kept) - capacity;
    // Growth doubles, so writes between added components would each hold the composite's size.
    if (last?.isPadding && excess > last.length - excess && last.source.refCnt === 1) {
      last.source.setCapacity(last.index + last.length - excess);
    }
    const removed = this.detach(kept, this.count - kept);
    if (last !== undefined) last.length -= excess;
    this.setCapacity(capacity);
    releaseAll(removed);
  }

  free(): void {
    releaseAll(this.items.remove(0, this.count));
  }

  visit(position: number, length: number, visitor: PieceVisitor): void {
    for (let done = 0, i = this.indexAt(position); done < length; i++) {
      const component = this.items.at(i);
      const { source, index, length: available, offset } = component;
      const skipped = position + done + this.origin - offset;
      const size = Math.min(length - done, available - skipped);
      const { storage } = source;
      const start = source.base + index + skipped;
      // Check the source, because another holder may have released or shrunk it.
      storage.check(start, size);
      cleanUpTo(component, index + skipped + size);
      if (storage.isScattered) visitNested(storage, start, size, done, visitor);
      else if (size > 0) visitor(storage.memory, storage.offset + start, size, done);
      done += size;
    }
  }

  isMutable(position: number, length: number): boolean {
    if (length === 0) return true;
    for (let done = 0, i = this.indexAt(position); done < length; i++) {
      const { source, index, length: available, offset } = this.items.at(i);
      const skipped = position + done + this.origin - offset;
      const size = Math.min(length - done, available - skipped);
      if (size === 0) continue;
      const start = source.base + index + skipped;
      source.storage.check(start, size);
      if (source.isReadOnly || !source.storage.isMutable(start, size)) return false;
      done += size;
    }
    return true;
  }

  /** Whether this list is `outer`, or part of it. */
  liesIn(outer: ComponentList): boolean {
    if (!this.isNested) return outer === this;
    // Each list is searched once, however many slices of it there are.
    const reached = new Set([outer]);
    for (const list of reached) {
      for (let i = 0; i < list.count && list.nestedComponents > 0; i++) {
        const nested = listOf(list.items.at(i).source);
        if (nested !== undefined) reached.add(nested);
      }
    }
    return reached.has(this);
  }

  private allocate(length: number): ByteBuf {
    return this.growsOnHeap ? this.alloc.heapBuffer(length) : this.alloc.buffer(length);
  }

  private setCapacity(capacity: number): void {
    this.storage.moveTo(STAGING, 0, capacity);
  }
}

/** The components, if `buffer` is a composite or a view of one. */
export function listOf({ storage: { backing } }: ByteBuf): ComponentList | undefined {
  return backing instanceof ComponentList ? backing : undefined;
}

/**
 * Zeroes padding on demand. Removing components moves padding under old slices, which must not
 * expose other owners' old data. Zeroing it all at once would make each write after an addition
 * cost time proportional to the composite's size.
 */
function cleanUpTo(component: Component, end: number): void {
  const { source, dirtyFrom } = component;
  if (end <= dirtyFrom) return;
  const cleanTo = Math.min(end + ZERO_AHEAD, source.capacity);
  source.setZero(dirtyFrom, cleanTo - dirtyFrom);
  component.dirtyFrom = cleanTo;
}

function visitNested(
  storage: Storage,
  position: number,
  length: number,
  before: number,
  visitor: PieceVisitor,
): void {
  storage.visit(position, length, false, (memory, offset, size, done) =>
    visitor(memory, offset, size, before + done),
  );
}

/** Releases every component, even if one of them has wrongly been released already. */
function releaseAll(components: readonly Component[]): void {
  let failure: Error | undefined;
  for (const { source } of components) {
    try {
      source.release();
    } catch (error) {
      failure ??= error as Error;
    }
  }
  if (failure) throw failure;
}
