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
  handlerRemoved?(ctx: ChannelHandlerContext): unknown;

  channelRegistered?(ctx: ChannelHandlerContext): unknown;
  channelUnregistered?(ctx: ChannelHandlerContext): unknown;
  channelActive?(ctx: ChannelHandlerContext): unknown;
  channelInactive?(ctx: ChannelHandlerContext): unknown;
  channelRead?(ctx: ChannelHandlerContext, message: In): unknown;
  channelReadComplete?(ctx: ChannelHandlerContext): unknown;
  channelWritabilityChanged?(ctx: ChannelHandlerContext): unknown;
  userEventTriggered?(ctx: ChannelHandlerContext, event: unknown): unknown;
  exceptionCaught?(ctx: ChannelHandlerContext, error: Error): unknown;

  bind?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  connect?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  disconnect?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  close?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  deregister?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  read?(ctx: ChannelHandlerContext): unknown;
  write?(ctx: ChannelHandlerContext, message: Out, promise: ChannelPromise): unknown;
  flush?(ctx: ChannelHandlerContext): unknown;
}

/** One bit for each method that travels along the pipeline. @internal */
export const enum Method {
  channelRegistered = 1 << 0,
  channelUnregistered = 1 << 1,
  channelActive = 1 << 2,
  channelInactive = 1 << 3,
  channelRead = 1 << 4,
  channelReadComplete = 1 << 5,
  channelWritabilityChanged = 1 << 6,
  userEventTriggered = 1 << 7,
  exceptionCaught = 1 << 8,
  bind = 1 << 9,
  connect = 1 << 10,
  disconnect = 1 << 11,
  close = 1 << 12,
  deregister = 1 << 13,
  read = 1 << 14,
  write = 1 << 15,
  flush = 1 << 16,
}

/** In the order of their bits. */
const METHODS = [
  'channelRegistered',
  'channelUnregistered',
  'channelActive',
  'channelInactive',
  'channelRead',
  'channelReadComplete',
  'channelWritabilityChanged',
  'userEventTriggered',
  'exceptionCaught',
  'bind',
  'connect',
  'disconnect',
  'close',
  'deregister',
  'read',
  'write',
  'flush',
] as const;

/** @internal */
export function methodsOf(handler: ChannelHandler): number {
  let mask = 0;
  for (let bit = 0; bit < METHODS.length; bit++) {
    if (typeof handler[METHODS[bit]] === 'function') mask |= 1 << bit;
  }
  return mask;
}
