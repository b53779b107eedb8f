import { type ByteBuf, release } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import type { ChannelHandler, ChannelHandlerContext, ChannelPromise, Encodes } from '../channel';
import { asCodecError, EncoderError } from './errors';
import { checkSynchronous } from './misuse';

/** The base for a handler that writes each message as bytes. An error fails that write alone. */
export abstract class MessageToByteEncoder<In = unknown> implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Encodes<In, ByteBuf>;

  /** Writes `message` to `out`. The message is released afterwards, also if this throws. */
  protected abstract encode(ctx: ChannelHandlerContext, message: In, out: ByteBuf): void;

  /** Whether to encode `message`. Refused messages pass by unchanged. Accepts all by default. */
  acceptOutboundMessage(_message?: unknown): boolean {
    return true;
  }

  /** The buffer for `encode`. It grows as needed, so override this only to save the growing. */
  protected allocateBuffer(ctx: ChannelHandlerContext, _message: In): ByteBuf {
    return ctx.alloc.buffer();
  }

  /** Encodes `message` and passes the bytes on. An error fails only this write. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    let out: ByteBuf | undefined;
    try {
      if (this.acceptOutboundMessage(message)) {
        out = this.allocateBuffer(ctx, message as In);
        checkSynchronous(this.encode(ctx, message as In, out), 'encode');
        release(message);
      }
    } catch (error) {
      releaseIfLive(out);
      releaseIfLive(message);
      throw asCodecError(EncoderError, this, error);
    }
    ctx.write(out ?? message, promise);
  }
}
