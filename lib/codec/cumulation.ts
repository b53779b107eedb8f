import { type ByteBuf, type ByteBufAllocator, CompositeByteBuf } from '../buffer';
import { Flag, MAX_CAPACITY, releaseIfLive } from '../buffer/internal';

/** How a decoder joins reads: by copying them into one buffer, or as components of a composite. */
export type Cumulator = 'merge' | 'composite';

const MIN_CAPACITY = 64;

// A component keeps its whole read buffer alive, so a composite of many small ones is copied.
const FREE_COMPONENTS = 64;
const BYTES_PER_COMPONENT = 4096;

/**
 * The bytes that a decoder has received and not consumed. If none are left, the next read's buffer
 * is used without a copy. Only buffers that were created here and have no slices are modified.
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

  /** Frees the consumed bytes, if they make up most of the buffer. */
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
      // Zero the spare capacity, so that an index from the wire cannot read another buffer's old
      // data.
      moved.setZero(moved.writerIndex, moved.writableBytes);
    } catch (error) {
      moved.release();
      throw error;
    }
    this.replace(moved, true);
  }

  /**
   * Consumes `input`, as a copy would, so that a buffer that is passed again adds only its new
   * bytes.
   */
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

  /** Gives `fresh` the current byte order, so values do not depend on how the input was split. */
  private inSameOrder<Fresh extends ByteBuf>(fresh: Fresh): Fresh {
    fresh.flags = this.buffer!.flags & Flag.LittleEndian;
    return fresh;
  }
}
