import { release } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { isAsync } from '../../common';
import type { ChannelHandlerContext } from './context';
import type { ChannelHandler } from './handler';

/** The base for a handler that consumes messages. It releases each one after `messageReceived`. */
export abstract class SimpleChannelInboundHandler<In = unknown> implements ChannelHandler<In> {
  /**
   * Handles one message, which is released when this returns or throws, or when its promise
   * settles. Retain the message to keep it, write it or pass it on.
   */
  abstract messageReceived(ctx: ChannelHandlerContext, message: In): unknown;

  /**
   * Whether to handle `message`. Refused messages go to the next handler. Accepts all by default.
   */
  acceptInboundMessage(_message: unknown): boolean {
    return true;
  }

  /**
   * Calls `messageReceived`, and releases the message. Implement that method instead of this one.
   */
  channelRead(ctx: ChannelHandlerContext, message: In): unknown {
    let accepted: boolean;
    let result: unknown;
    try {
      accepted = this.acceptInboundMessage(message);
      if (accepted) result = this.messageReceived(ctx, message);
    } catch (error) {
      releaseIfLive(message);
      throw error;
    }
    if (!accepted) return void ctx.fireChannelRead(message);
    if (!isAsync(result)) return void release(message);
    return result.then(
      () => release(message),
      (error: unknown) => {
        releaseIfLive(message);
        throw error;
      },
    );
  }
}
