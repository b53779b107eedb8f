import type { Address } from '../address';
import type { ChannelHandlerContext } from './context';
import type { ChannelPromise } from '../future/future';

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
  /**
   * Promises that `write` changes no message, apart from a buffer's indexes. Subscribers of a topic
   * then share the message's bytes, and the work of `ctx.encodeOnce`. Other handlers get a copy.
   */
  readonly sharesMessages?: boolean;

  /** Called when the handler has joined a pipeline, before any event reaches it. */
  handlerAdded?(ctx: ChannelHandlerContext): unknown;
  /** Called just before `remove` or `replace` takes the handler out, while it can still write. */
  handlerRemoving?(ctx: ChannelHandlerContext): unknown;
  /** Called when the handler has left the pipeline, also after a close. Free its resources here. */
  handlerRemoved?(ctx: ChannelHandlerContext): unknown;

  /** Called when the pipeline starts, or resumes after `deregister`. */
  channelRegistered?(ctx: ChannelHandlerContext): unknown;
  /** Called after `deregister`, and as the last event of a closed channel. */
  channelUnregistered?(ctx: ChannelHandlerContext): unknown;
  /** Called when the channel has been connected or bound, and can send. */
  channelActive?(ctx: ChannelHandlerContext): unknown;
  /** Called when a channel that was active has closed. */
  channelInactive?(ctx: ChannelHandlerContext): unknown;
  /** Called with each inbound message. The handler owns it, and must release it or pass it on. */
  channelRead?(ctx: ChannelHandlerContext, message: In): unknown;
  /** Called after the last message of a batch of reads. It is a good place to flush. */
  channelReadComplete?(ctx: ChannelHandlerContext): unknown;
  /** Called when `channel.isWritable` has changed, to stop or resume writing. */
  channelWritabilityChanged?(ctx: ChannelHandlerContext): unknown;
  /** Called when `autoRead` or `channel.isReadingPaused` has changed. */
  channelReadingChanged?(ctx: ChannelHandlerContext): unknown;
  /**
   * Called when a stream's input has ended, or has failed with `cause`. The channel acts on it only
   * once it passes the last handler. A handler that holds messages should pass those on first.
   */
  channelInputClosed?(ctx: ChannelHandlerContext, cause: Error | undefined): unknown;
  /**
   * Called with an event that is not a message, such as an `IdleStateEvent`. Pass on the events
   * that the handler does not use.
   */
  userEventTriggered?(ctx: ChannelHandlerContext, event: unknown): unknown;
  /**
   * Called with an error from the socket, from an earlier handler, or from this handler's own
   * inbound methods. An error that passes the last handler becomes a process warning.
   */
  exceptionCaught?(ctx: ChannelHandlerContext, error: Error): unknown;

  /** Intercepts a bind. Pass it on with `ctx.bind(address, promise)`, or complete `promise`. */
  bind?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  /**
   * Intercepts a connect. Pass it on with `ctx.connect(address, promise)`, or complete `promise`.
   */
  connect?(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): unknown;
  /** Intercepts a disconnect. Pass it on with `ctx.disconnect(promise)`, or complete `promise`. */
  disconnect?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a close. The channel stays open until the handler calls `ctx.close(promise)`. */
  close?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /**
   * Intercepts the end of a stream's output. Write any last bytes, then call
   * `ctx.closeOutput(promise)`.
   */
  closeOutput?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a deregister. Pass it on with `ctx.deregister(promise)`, or complete `promise`. */
  deregister?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a request for more input. Pass it on with `ctx.read()`. */
  read?(ctx: ChannelHandlerContext): unknown;
  /**
   * Intercepts a write. The handler owns `message`: pass it or its encoded form on with `promise`,
   * or else release it and complete `promise`. A throw fails the write.
   */
  write?(ctx: ChannelHandlerContext, message: Out, promise: ChannelPromise): unknown;
  /**
   * Lets an encoder take a message from `ctx.tryJoinWrite`, with no future. It returns false to leave
   * the message to `write`. It must neither throw nor change the message.
   */
  tryJoinWrite?(ctx: ChannelHandlerContext, message: Out): boolean;
  /** Intercepts a flush. Write anything that the handler holds, then call `ctx.flush()`. */
  flush?(ctx: ChannelHandlerContext): unknown;

  /**
   * For a protocol that needs exactly one reply to each request, in order. A chain calls it in the
   * place of a reply that it does not have, because the call has returned nothing or failed with
   * `error`. A failed call then leaves the connection open. The chain flushes what this writes.
   */
  writeDefaultReply?(ctx: ChannelHandlerContext, error: Error | undefined): void;
  /** Whether `error` is the peer's mistake. It then goes to `writeDefaultReply`, and not to `onError`. */
  isPeerError?(error: Error): boolean;
  /** Called on such a handler by `respond`, which keeps replies in order, so requests may overlap. */
  repliesAreOrdered?(): void;
  /** Tells such a handler that the chain ends the connection behind its `count`th reply. */
  repliesEndAfter?(count: number): void;
  /**
   * Whether such a handler is still sending the last reply, as when that has a streamed body. The call
   * then lasts until the write is done, and fails if the write does.
   */
  readonly isSendingReply?: boolean;
}
