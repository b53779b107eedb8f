import { release } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import type {
  ChannelFuture,
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  Encodes,
} from '../channel';
import { IllegalStateError } from '../common';
import { asCodecError, EncoderError } from './errors';
import { checkSynchronous, releaseAll } from './misuse';

/** The base for a handler that writes each message as one or more others. */
export abstract class MessageToMessageEncoder<
  In = unknown,
  Out = unknown,
> implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Encodes<In, Out>;

  /**
   * Pushes at least one message to `out`. `message` is released afterwards, so retain it if you
   * push it or a slice of it. If this throws, nothing is written.
   */
  protected abstract encode(ctx: ChannelHandlerContext, message: In, out: Out[]): void;

  /** Whether to encode `message`. Refused messages pass by unchanged. Accepts all by default. */
  acceptOutboundMessage(_message?: unknown): boolean {
    return true;
  }

  /** Encodes `message` and passes the results on. An error fails only this write. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    const out: unknown[] = [];
    try {
      if (this.acceptOutboundMessage(message)) {
        checkSynchronous(this.encode(ctx, message as In, out as Out[]), 'encode');
        if (out.length === 0) throw new IllegalStateError('encode() must give a message');
        release(message);
      } else {
        out.push(message);
      }
    } catch (error) {
      releaseAll(out);
      releaseIfLive(message);
      throw asCodecError(EncoderError, this, error);
    }
    if (out.length === 1) ctx.write(out[0], promise);
    else writeAll(ctx, out, promise);
  }
}

/** `promise` succeeds when all the writes have succeeded, and fails with the first failure. */
function writeAll(ctx: ChannelHandlerContext, messages: unknown[], promise: ChannelPromise): void {
  let left = messages.length;
  const onDone = ({ cause }: ChannelFuture): void => {
    if (cause) promise.tryFailure(cause);
    else if (--left === 0) promise.trySuccess();
  };
  for (const message of messages) ctx.write(message).addListener(onDone);
}
