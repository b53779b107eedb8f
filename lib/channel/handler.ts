import type { Address } from './address';
import type { ChannelHandlerContext } from './context';
import type { ChannelPromise } from './future';

/**
 * Any object with some of these methods. Events it has no method for pass it by; those it has one
 * for go further only if it forwards them. Which methods it has is noted when it is added.
 *
 * A method may be `async`, and a rejection then counts as a throw. Other results are ignored.
 *
 * @typeParam In - The messages it reads. It must forward or release each.
 * @typeParam Out - The messages it is asked to write. It must forward or release each.
 */
export interface ChannelHandler<In = unknown, Out = unknown> {
  /** Whether one instance may be added more than once, to one pipeline or to many. */
  readonly sharable?: boolean;

  handlerAdded?(ctx: ChannelHandlerContext): unknown;
  /** Comes before it is removed or replaced by a call, while its writes still pass on from its place. */
  handlerRemoving?(ctx: ChannelHandlerContext): unknown;
  handlerRemoved?(ctx: ChannelHandlerContext): unknown;

  channelRegistered?(ctx: ChannelHandlerContext): unknown;
  channelUnregistered?(ctx: ChannelHandlerContext): unknown;
  channelActive?(ctx: ChannelHandlerContext): unknown;
  channelInactive?(ctx: ChannelHandlerContext): unknown;
  channelRead?(ctx: ChannelHandlerContext, message: In): unknown;
  channelReadComplete?(ctx: ChannelHandlerContext): unknown;
  channelWritabilityChanged?(ctx: ChannelHandlerContext): unknown;
  /** `autoRead` or `channel.isReadingPaused` has changed. */
  channelReadingChanged?(ctx: ChannelHandlerContext): unknown;
  /**
   * A stream's input has ended, or has failed with `cause`. It takes effect when it passes the last
   * handler, so one that holds input forwards it behind that input.
   */
  channelInputClosed?(ctx: ChannelHandlerContext, cause: Error | undefined): unknown;
  userEventTriggered?(ctx: ChannelHandlerContext, event: unknown): unknown;
  exceptionCaught?(ctx: ChannelHandlerContext, error: Error): unknown;

  bind?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  connect?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  disconnect?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  close?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Ends a stream's output. Write any last bytes, and then pass it on. */
  closeOutput?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  deregister?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  read?(ctx: ChannelHandlerContext): unknown;
  write?(ctx: ChannelHandlerContext, message: Out, promise: ChannelPromise): unknown;
  flush?(ctx: ChannelHandlerContext): unknown;
}
