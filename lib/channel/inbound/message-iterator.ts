import { IllegalStateError, nextTurn, Queue } from '../../common';
import type { Channel } from '../channel';
import type { ChannelHandlerContext } from '../pipeline/context';
import { ChannelInputShutdownEvent } from '../events';
import type { ChannelHandler } from '../pipeline/handler';
import { InboundQueue } from './inbound-queue';

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

interface Taker {
  resolve(result: IteratorResult<unknown>): void;
  reject(error: Error): void;
}

/** The last handler of a channel that is being iterated. It holds messages until they are taken. */
class MessageReader implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  private readonly messages: InboundQueue;
  private readonly takers = new Queue<Taker>();
  private hasEnded = false;
  /** Whether the input has ended well. A failure to send the peer our own end is then no error. */
  private isInputWhole = false;
  /** Whether the loop has a message, or one waits for it. A graceful close waits for that. */
  private isBusy = false;
  /** Is thrown once, after the messages that came before it. */
  private error: Error | undefined = undefined;

  constructor({ core }: Channel) {
    this.messages = new InboundQueue(core);
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    if (ctx.channel.isOpen && ctx.channel.isInputShutdown) this.end();
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (this.hasEnded) return ctx.core.discard(message);
    this.setBusy(true);
    if (this.takers.length > 0) return this.takers.shift()!.resolve(this.handOut(message));
    this.messages.push(message);
    if (this.messages.isFull) ctx.core.input.setFull(ctx, true);
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.askIfWaiting();
    ctx.fireChannelReadComplete();
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.isInputWhole = cause === undefined;
    ctx.fireChannelInputClosed(cause);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    ctx.fireUserEventTriggered(event);
    if (event instanceof ChannelInputShutdownEvent) ctx.afterCalls(() => this.end());
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    if (this.hasEnded) return void ctx.fireExceptionCaught(error);
    this.error = error;
    this.end();
    ctx.core.shutdown.failReader(error, true);
  }

  handlerRemoved({ core }: ChannelHandlerContext): void {
    if (!this.hasEnded && !this.isInputWhole) this.error = core.closeCause;
    this.end();
    // Nothing says that the iterator will ever be called again.
    this.setBusy(false);
  }

  take(): Promise<IteratorResult<unknown>> {
    if (this.messages.length > 0) {
      const result = this.handOut(this.messages.shift());
      if (this.messages.length === 0) this.ctx.core.input.setFull(this.ctx, false);
      return Promise.resolve(result);
    }
    this.setBusy(false);
    return new Promise((resolve, reject) => {
      this.takers.push({ resolve, reject });
      if (this.hasEnded) this.end();
      else this.askIfWaiting();
    });
  }

  async abandon(): Promise<IteratorResult<unknown>> {
    this.error = undefined;
    this.end();
    while (this.messages.length > 0) this.ctx.core.discard(this.messages.shift());
    const { channel, core } = this.ctx;
    if (core.input.hasClosingHandshake) {
      // The code behind the loop, or the error that has left it, may yet say why the channel ends.
      core.input.setFull(this.ctx, false);
      this.setBusy(false);
      nextTurn(() => void channel.end());
    } else {
      // The removal of the handlers releases what a decoder has yet to decode.
      await channel[Symbol.asyncDispose]();
    }
    return DONE;
  }

  /** A listener's connection starts only now, so that it reads nothing while it waits here. */
  private handOut(message: unknown): IteratorResult<unknown> {
    if (this.ctx.core.isChild(message)) this.ctx.fireChannelRead(message);
    return { done: false, value: message };
  }

  private setBusy(isBusy: boolean): void {
    if (isBusy === this.isBusy) return;
    this.isBusy = isBusy;
    if (isBusy) this.ctx.beginWork('call');
    else this.ctx.endWork('call');
  }

  private askIfWaiting(): void {
    if (this.takers.length > 0 && !this.ctx.core.input.isAuto) this.ctx.read();
  }

  /** There are takers only while there are no messages. */
  private end(): void {
    this.hasEnded = true;
    for (let taker; (taker = this.takers.shift()); this.error = undefined) {
      if (this.error) taker.reject(this.error);
      else taker.resolve(DONE);
    }
  }
}

export function isIterated({ pipeline }: Channel): boolean {
  return pipeline.get(MessageReader) !== undefined;
}

export function iterateMessages(channel: Channel): AsyncIterableIterator<unknown> {
  if (isIterated(channel)) {
    throw new IllegalStateError('The messages of this channel are being iterated already');
  }
  const reader = new MessageReader(channel);
  channel.pipeline.addLast(reader);
  channel.stopKeepingInput().startEarly();
  const iterator: AsyncIterableIterator<unknown> = {
    next: () => reader.take(),
    return: () => reader.abandon(),
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
