import type { ByteBuf } from '../buffer';
import type { ChannelHandlerContext, ChannelPromise, Decodes, Encodes } from '../channel';
import { ByteToMessageDecoder } from './byte-to-message-decoder';
import { MessageToByteEncoder } from './message-to-byte-encoder';

/**
 * A {@link ByteToMessageDecoder} and a {@link MessageToByteEncoder} in one handler, for a protocol
 * whose two directions share state. Each channel needs its own instance. A `ctx.write()` from inside
 * `decode` does not pass through `encode`; `ctx.channel.write()` does.
 *
 * @typeParam Outbound - The messages that `encode` takes.
 * @typeParam Inbound - The messages that `decode` gives. The same type by default.
 */
export abstract class ByteToMessageCodec<
  Outbound = unknown,
  Inbound = Outbound,
> extends ByteToMessageDecoder<Inbound> {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<ByteBuf, Inbound, 'passed'> & Encodes<Outbound, ByteBuf>;

  /** Writes `message` to `out`. The message is released afterwards, also if this throws. */
  protected abstract encode(ctx: ChannelHandlerContext, message: Outbound, out: ByteBuf): void;

  /** Whether to encode `message`. Refused messages pass by unchanged. Accepts all by default. */
  acceptOutboundMessage(_message?: unknown): boolean {
    return true;
  }

  /** The buffer for `encode`. It grows as needed, so override this only to save the growing. */
  protected allocateBuffer(ctx: ChannelHandlerContext, _message: Outbound): ByteBuf {
    return ctx.alloc.buffer();
  }

  /** Encodes `message` and passes the bytes on. An error fails only this write. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    // The encoder has no state, and calls only the three methods above.
    MessageToByteEncoder.prototype.write.call(this, ctx, message, promise);
  }
}
