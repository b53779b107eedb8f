import { checkInteger, describe, InvalidArgumentError, releaseIfLive } from '../../common';
import type { ByteBufAllocator } from '../allocator';
import { ByteBuf } from '../byte-buf';
import { ComponentList, listOf, MAX_NESTING } from './components';
import { IndexOutOfBoundsError } from '../errors';
import { MAX_CAPACITY } from '../storage';

/**
 * Several buffers seen as one, with no copy. It owns its components, and releases them when it is
 * freed. Adding or removing a component adjusts its indexes and marks, but not its existing slices.
 *
 * Composites nest at most 500 deep, so add parts to one composite instead of wrapping it again for
 * each part.
 */
export class CompositeByteBuf extends ByteBuf {
  private readonly components: ComponentList;

  /** Above this many components they are consolidated into one. */
  readonly maxNumComponents: number;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(
    alloc: ByteBufAllocator,
    maxNumComponents: number,
    flags: number,
    growsOnHeap?: boolean,
  );
  constructor(
    alloc: ByteBufAllocator,
    maxNumComponents: number,
    flags: number,
    growsOnHeap = false,
  ) {
    const components = new ComponentList(alloc, MAX_CAPACITY, growsOnHeap);
    super(components.storage, flags, 0);
    this.components = components;
    this.maxNumComponents = checkInteger('maxNumComponents', maxNumComponents, 1, MAX_CAPACITY);
  }

  /** How many buffers the composite is made of. */
  get numComponents(): number {
    return this.components.count;
  }

  /**
   * Appends the readable bytes of `buffer` at the writer index, and advances it. Capacity beyond
   * the writer index is dropped first. Takes ownership, even if it throws.
   */
  addComponent(buffer: ByteBuf): this {
    this.admit(buffer, () => {
      this.checkRoom(this.writer, buffer);
      // Bypass the storage, which would zero the spare capacity again after each addition.
      if (this.writer < this.capacity) this.components.resize(this.storage, this.writer);
    });
    return this.place(this.numComponents, buffer);
  }

  /** Appends each buffer. Takes ownership of them all, even if it throws. */
  addComponents(...buffers: ByteBuf[]): this {
    let next = 0;
    try {
      while (next < buffers.length) this.addComponent(buffers[next++]);
    } finally {
      buffers.slice(next).forEach(releaseIfLive);
    }
    return this;
  }

  /** Makes `buffer` component number `index`. Takes ownership, even if it throws. */
  insertComponent(index: number, buffer: ByteBuf): this {
    if (index === this.numComponents) return this.addComponent(buffer);
    this.admit(buffer, () => {
      this.checkComponents(index, 0);
      this.checkRoom(this.capacity, buffer);
    });
    return this.place(index, buffer);
  }

  /** Removes and releases a component. */
  removeComponent(index: number): this {
    return this.removeComponents(index, 1);
  }

  /** Removes and releases `count` components, starting with number `index`. */
  removeComponents(index: number, count: number): this {
    this.checkComponents(index, count);
    const start = this.components.positionOf(index);
    const end = this.components.positionOf(index + count);
    this.moveIndexes((at) => (at <= start ? at : Math.max(start, at - (end - start))));
    this.components.remove(index, count);
    return this;
  }

  /** A slice that shows a component. The composite still owns it. */
  component(index: number): ByteBuf {
    this.checkComponents(index, 1);
    return this.components.sliceOf(index);
  }

  /** A slice that shows the component holding the byte at `byteIndex`. */
  componentAtOffset(byteIndex: number): ByteBuf {
    return this.component(this.toComponentIndex(byteIndex));
  }

  /** The number of the component that holds the byte at `byteIndex`. */
  toComponentIndex(byteIndex: number): number {
    return this.components.indexAt(this.checkRange(byteIndex, 1));
  }

  /** The index of a component's first byte. */
  toByteIndex(componentIndex: number): number {
    this.checkComponents(componentIndex, 1);
    return this.components.positionOf(componentIndex);
  }

  /** Slices of the components that make up a range. The composite still owns them. */
  decompose(byteIndex: number, length: number): ByteBuf[] {
    this.checkRange(byteIndex, length);
    const slices: ByteBuf[] = [];
    for (let at = byteIndex, end = byteIndex + length; at < end;) {
      const index = this.components.indexAt(at);
      const start = this.components.positionOf(index);
      const size = Math.min(end, this.components.positionOf(index + 1)) - at;
      slices.push(this.component(index).slice(at - start, size));
      at += size;
    }
    return slices;
  }

  /** Yields a slice of each component. The composite still owns them. */
  *[Symbol.iterator](): IterableIterator<ByteBuf> {
    this.storage.checkLive();
    for (let index = 0; index < this.numComponents; index++) yield this.component(index);
  }

  /** Copies components, by default all, into one. */
  consolidate(index = 0, count = this.numComponents - index): this {
    this.checkComponents(index, count);
    if (count > 1) this.components.merge(index, count);
    return this;
  }

  /** Removes and releases the components that have been read to their end. */
  discardReadComponents(): this {
    this.storage.checkLive();
    if (this.reader === 0) return this;
    const all = this.reader === this.capacity;
    return this.removeComponents(
      0,
      all ? this.numComponents : this.components.indexAt(this.reader),
    );
  }

  /** Drops all read bytes without copying the others, so the capacity shrinks. */
  override discardReadBytes(): this {
    this.discardReadComponents();
    if (this.reader === 0) return this;
    this.components.skip(this.reader);
    this.shiftIndexes(this.reader);
    return this;
  }

  override discardSomeReadBytes(): this {
    return this.discardReadComponents();
  }

  /** Runs the checks for adding `buffer`, and releases it if one fails. */
  private admit(buffer: ByteBuf, check: () => void): void {
    if (!(buffer instanceof ByteBuf)) throw new InvalidArgumentError('buffer', 'a ByteBuf', buffer);
    try {
      this.storage.checkLive();
      buffer.checkReadable(buffer.readableBytes);
      this.checkNesting(buffer);
      check();
    } catch (error) {
      releaseIfLive(buffer);
      throw error;
    }
  }

  private checkNesting(buffer: ByteBuf): void {
    const nested = listOf(buffer);
    if (nested === undefined) return;
    if (this.components.liesIn(nested)) {
      throw new InvalidArgumentError('buffer', 'independent of this composite', buffer);
    }
    if (nested.depth >= MAX_NESTING) {
      throw new InvalidArgumentError('buffer', `fewer than ${MAX_NESTING} composites deep`, buffer);
    }
  }

  private place(index: number, buffer: ByteBuf): this {
    const start = this.components.positionOf(index);
    const length = buffer.readableBytes;
    const endsAtWriter = start === this.writer;
    this.components.insert(index, buffer);
    this.moveIndexes((at) => (at > start ? at + length : at));
    if (endsAtWriter) this.writer += length;
    return this.numComponents > this.maxNumComponents ? this.consolidate() : this;
  }

  private moveIndexes(move: (index: number) => number): void {
    this.reader = move(this.reader);
    this.writer = move(this.writer);
    this.readerMark = move(this.readerMark);
    this.writerMark = move(this.writerMark);
  }

  private checkRoom(used: number, buffer: ByteBuf): void {
    if (buffer.readableBytes <= this.maxCapacity - used) return;
    throw new IndexOutOfBoundsError(
      `Cannot add ${buffer.readableBytes} bytes to ${used}: maxCapacity is ${this.maxCapacity}`,
    );
  }

  private checkComponents(index: number, count: number): void {
    this.storage.checkLive();
    if (index >>> 0 === index && count >>> 0 === count && index + count <= this.numComponents) {
      return;
    }
    throw new IndexOutOfBoundsError(
      `Component index ${describe(index)} and count ${describe(count)} ` +
        `are not within ${this.numComponents} components`,
    );
  }
}
