import { type ByteBuf, type ByteBufAllocator, Unpooled } from '../../buffer';
import { BlockCompressor, type Compressor } from './compressor';

/** Stands before a compressor, and holds back what does not fill a block if its format wants that. */
export class Gatherer {
  private held: ByteBuf | undefined = undefined;

  constructor(readonly compressor: Compressor) {}

  get heldBytes(): number {
    return this.held?.readableBytes ?? 0;
  }

  /**
   * Consumes `input`, which stays the caller's. Returns what is ready, for the caller to release.
   * Unless that is empty it includes all that was held before. A throw changes nothing here.
   */
  add(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf {
    const { compressor, held } = this;
    if (!(compressor instanceof BlockCompressor) || compressor.gatherSize === 0) {
      return compressor.compress(input, alloc);
    }
    const heldBytes = this.heldBytes;
    const total = heldBytes + input.readableBytes;
    // It is this write that must fail if it is too large, and not the flush that sends others too.
    compressor.roomFor(total);
    if (total < compressor.gatherSize) {
      if (total > 0) (this.held ??= alloc.buffer(total)).writeBytes(input);
      return Unpooled.EMPTY_BUFFER;
    }

    const restLength = total % compressor.gatherSize;
    const restIndex = input.writerIndex - restLength;
    const rest =
      restLength > 0
        ? alloc.buffer(restLength).writeBytes(input, restIndex, restLength)
        : undefined;
    try {
      const head = input.readSlice(input.readableBytes - restLength);
      const ready = compressor.compress(held?.writeBytes(head) ?? head, alloc);
      input.skipBytes(restLength);
      this.discard();
      this.held = rest;
      return ready;
    } catch (error) {
      held?.setIndex(0, heldBytes);
      rest?.release();
      throw error;
    }
  }

  /** Returns what was held, compressed, for the caller to release. If it throws, that is lost. */
  drain(alloc: ByteBufAllocator): ByteBuf {
    if (this.held === undefined) return Unpooled.EMPTY_BUFFER;
    try {
      return this.compressor.compress(this.held, alloc);
    } finally {
      this.discard();
    }
  }

  discard(): void {
    this.held?.release();
    this.held = undefined;
  }
}
