// The two handlers that every pipeline has. They keep no state, so all pipelines share them.
import { release } from '../buffer/reference-counted';
import type { ChannelHandler } from './handler';

/** Hands outbound operations to the channel's transport. */
export const HEAD: ChannelHandler = {
  bind: ({ channel }, address, promise) => channel.doBind(address, promise),
  connect: ({ channel }, address, promise) => channel.doConnect(address, promise),
  disconnect: ({ channel }, promise) => channel.doDisconnect(promise),
  close: ({ channel }, promise) => channel.closeNow(undefined, promise),
  deregister: ({ channel }, promise) => channel.deregisterNow(promise),
  read: ({ channel }) => channel.reads.request(),
  write: ({ channel }, message, promise) => channel.enqueue(message, promise),
  flush: ({ channel }) => channel.flushQueued(),
};

const ignore = (): void => {};

/** Ends the inbound events that no handler has kept. */
export const TAIL: ChannelHandler = {
  channelRegistered: ignore,
  channelUnregistered: ignore,
  channelActive: ignore,
  channelInactive: ignore,
  channelReadComplete: ignore,
  channelWritabilityChanged: ignore,
  channelRead: ({ channel }, message) => channel.onUnhandledMessage(message),
  userEventTriggered: (_ctx, event) => release(event),
  exceptionCaught: ({ channel }, error) => channel.onUnhandledError(error),
};
