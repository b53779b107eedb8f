import type { ByteBuf } from '../../buffer';
import type { ChannelHandlerContext } from '../../channel';
import { checkFunction } from '../../common';
import { ByteToMessageDecoder } from '../byte-to-message-decoder';
import type { Decompressor } from './decompressor';

/**
 * Passes on each block of a compressed stream before it decodes the next, and stops between blocks
 * while the channel is not reading. After bad input it reports one error and drops all that follows.
 */
export class DecompressionDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #decompressor: Decompressor;

  /** Calls `newDecompressor` once, for the input of this handler. */
  constructor(newDecompressor: () => Decompressor) {
    super({ paced: true });
    checkFunction('newDecompressor', newDecompressor);
    this.#decompressor = newDecompressor();
  }

  /** Decompresses the next block, if enough of it has arrived. */
  protected decode(ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    const block = this.#decompressor.decompress(input, ctx.alloc);
    if (block !== undefined) out.push(block);
  }

  /** Throws if the stream is cut short. */
  protected override decodeLast(_ctx: ChannelHandlerContext, rest: ByteBuf): void {
    this.#decompressor.finish(rest);
  }

  /** Closes the decompressor. */
  protected override decoderRemoved(): void {
    this.#decompressor.close();
  }
}
