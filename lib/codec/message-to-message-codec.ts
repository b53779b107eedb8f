import type { ChannelHandlerContext, ChannelPromise, Decodes, Encodes } from '../channel';
import { MessageToMessageDecoder } from './message-to-message-decoder';
import { MessageToMessageEncoder } from './message-to-message-encoder';

/**
 * A {@link MessageToMessageDecoder} and a {@link MessageToMessageEncoder} in one handler. A
 * `ctx.write()` from inside `decode` does not pass through `encode`; `ctx.channel.write()` does.
 *
 * @typeParam InboundIn - The messages that `decode` takes.
 * @typeParam OutboundIn - The messages that `encode` takes.
 * @typeParam InboundOut - The messages that `decode` gives. By default, what `encode` takes.
 * @typeParam OutboundOut - The messages that `encode` gives. By default, what `decode` takes.
 */
export abstract class MessageToMessageCodec<
  InboundIn = unknown,
  OutboundIn = unknown,
  InboundOut = OutboundIn,
  OutboundOut = InboundIn,
> extends MessageToMessageDecoder<InboundIn, InboundOut> {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<InboundIn, InboundOut> & Encodes<OutboundIn, OutboundOut>;

  /**
   * Pushes at least one message to `out`. `message` is released afterwards, so retain it if you
   * push it or a slice of it. If this throws, nothing is written.
   */
  protected abstract encode(
    ctx: ChannelHandlerContext,
    message: OutboundIn,
    out: OutboundOut[],
  ): void;

  /** Whether to encode `message`. Refused messages pass by unchanged. Accepts all by default. */
  acceptOutboundMessage(_message?: unknown): boolean {
    return true;
  }

  /** Encodes `message` and passes the results on. An error fails only this write. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    // The encoder has no state, and calls only the two methods above.
    MessageToMessageEncoder.prototype.write.call(this, ctx, message, promise);
  }
}
