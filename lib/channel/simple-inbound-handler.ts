import { release } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { isAsync } from '../common';
import type { ChannelHandlerContext } from './context';
import type { ChannelHandler } from './handler';

/** The base for a handler that uses up its messages, and leaves releasing them to this class. */
export abstract class SimpleChannelInboundHandler<In = unknown> implements ChannelHandler<In> {
  /**
   * The message is released when this returns or throws, or when its promise settles. Retain it
   * to keep it, write it or pass it on.
   */
  abstract messageReceived(ctx: ChannelHandlerContext, message: In): unknown;

  /** Messages that this refuses go on to the next handler. By default it accepts all. */
  acceptInboundMessage(_message: unknown): boolean {
    return true;
  }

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
