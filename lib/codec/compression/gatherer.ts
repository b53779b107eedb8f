import { type ByteBuf, type ByteBufAllocator, Unpooled } from '../../buffer';
import { BlockCompressor, type Compressor } from './compressor';

/** Buffers a compressor's input until a block is full, for the formats that need this. */
export class Gatherer {
  private held: ByteBuf | undefined = undefined;

  constructor(readonly compressor: Compressor) {}

  get heldBytes(): number {
    return this.held?.readableBytes ?? 0;
  }

  /**
   * Consumes `input`, which the caller still owns. Returns the compressed output, for the caller to
   * release. Non-empty output includes all the bytes held earlier. A throw leaves the state
   * unchanged.
   */
  add(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf {
    const { compressor, held } = this;
    if (!(compressor instanceof BlockCompressor) || compressor.gatherSize === 0) {
      return compressor.compress(input, alloc);
    }
    const heldBytes = this.heldBytes;
    const total = heldBytes + input.readableBytes;
    // Check the size now, so that an oversized write fails alone and does not fail a later flush.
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

  /** Compresses the held bytes, for the caller to release. If this throws, those bytes are lost. */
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
