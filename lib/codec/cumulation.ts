import { type ByteBuf, type ByteBufAllocator, CompositeByteBuf } from '../buffer';
import { Flag, MAX_CAPACITY, releaseIfLive } from '../buffer/internal';

/** How a decoder joins reads: by copying them into one buffer, or as components of a composite. */
export type Cumulator = 'merge' | 'composite';

const MIN_CAPACITY = 64;

// A component keeps its whole read buffer alive, so a composite of many small ones is copied.
const FREE_COMPONENTS = 64;
const BYTES_PER_COMPONENT = 4096;

/**
 * The bytes that a decoder has been given and has not consumed. A read that finds it empty is used
 * as it is, with no copy. Only a buffer made here, of which nobody holds a slice, is ever changed.
 * @internal
 */
export class Cumulation {
  buffer: ByteBuf | undefined = undefined;
  private isOwn = false;

  get readableBytes(): number {
    return this.buffer === undefined ? 0 : this.buffer.readableBytes;
  }

  /** Takes ownership of `input`, even if it throws. */
  append(alloc: ByteBufAllocator, input: ByteBuf, cumulator: Cumulator): void {
    if (this.readableBytes === 0) return this.replace(input, false);
    try {
      if (cumulator === 'composite') return this.compose(alloc, input);
      const needed = this.readableBytes + input.readableBytes;
      if (!this.isExclusive || !this.buffer!.isWritable(input.readableBytes)) {
        // The spare room makes a long frame in small pieces cost linear time.
        this.move(alloc, Math.max(needed, Math.min(this.readableBytes * 2, MAX_CAPACITY)));
      }
      this.buffer!.writeBytes(input);
    } finally {
      releaseIfLive(input);
    }
  }

  /** Lets go of consumed bytes, where they are most of what is held. */
  compact(alloc: ByteBufAllocator): void {
    const { buffer } = this;
    if (buffer === undefined || buffer.readerIndex === 0) return;
    if (this.isExclusive && buffer instanceof CompositeByteBuf) buffer.discardReadComponents();
    else if (buffer.readerIndex >= buffer.readableBytes) this.move(alloc, buffer.readableBytes * 2);
  }

  /** The caller owns the result. */
  take(): ByteBuf | undefined {
    const { buffer } = this;
    this.buffer = undefined;
    return buffer;
  }

  clear(): void {
    const buffer = this.take();
    if (buffer !== undefined && buffer.refCnt > 0) buffer.release();
  }

  private get isExclusive(): boolean {
    return this.isOwn && this.buffer!.refCnt === 1;
  }

  private replace(buffer: ByteBuf, isOwn: boolean): void {
    this.clear();
    this.buffer = buffer;
    this.isOwn = isOwn;
  }

  private move(alloc: ByteBufAllocator, capacity: number): void {
    const moved = this.inSameOrder(alloc.buffer(Math.max(capacity, MIN_CAPACITY)));
    try {
      moved.writeBytes(this.buffer!);
      // A decoder's index may come from the wire, and must not reach another buffer's leftovers.
      moved.setZero(moved.writerIndex, moved.writableBytes);
    } catch (error) {
      moved.release();
      throw error;
    }
    this.replace(moved, true);
  }

  /** Consumes what it adds, as a copy does, so a buffer that comes again brings only new bytes. */
  private compose(alloc: ByteBufAllocator, input: ByteBuf): void {
    const old = this.buffer!;
    if (!this.isExclusive || !(old instanceof CompositeByteBuf)) {
      // The pieces are taken out, since composites inside composites would never be freed.
      const pieces =
        old instanceof CompositeByteBuf ? old.decompose(old.readerIndex, old.readableBytes) : [old];
      const fresh = this.inSameOrder(alloc.compositeBuffer());
      for (const piece of pieces) fresh.addComponent(piece.retain());
      old.skipBytes(old.readableBytes);
      this.replace(fresh, true);
    }
    const composite = this.buffer as CompositeByteBuf;
    composite.discardReadComponents().addComponent(input.retain());
    input.skipBytes(input.readableBytes);
    const allowed = FREE_COMPONENTS + composite.readableBytes / BYTES_PER_COMPONENT;
    if (composite.numComponents > allowed) composite.consolidate();
  }

  /** A decoder must read the same numbers however its input was split. */
  private inSameOrder<Fresh extends ByteBuf>(fresh: Fresh): Fresh {
    fresh.flags = this.buffer!.flags & Flag.LittleEndian;
    return fresh;
  }
}
