import { finished, type Writable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  Channel,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
} from '../channel';
import { DecoderError } from '../codec';
import {
  boolean,
  checkOptions,
  IllegalStateError,
  InvalidArgumentError,
  type Rules,
  toError,
} from '../common';

/** The options of {@link pipeTo}. */
export interface PipeToOptions {
  /**
   * Whether the Writable is ended with the input, and destroyed if the input fails. On by default.
   * Turn it off for a Writable that outlives the channel, such as `process.stdout`.
   */
  readonly end?: boolean;
}

const RULES: Rules<PipeToOptions> = { end: boolean };

/** The last handler of a channel whose messages go to a Writable. */
class WritableSink implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  private hasInputEnded = false;
  /** How many writes have not called back. */
  private unfinished = 0;
  /** A decoder's error, which waits until the Writable has written the data before it. */
  private badInput: Error | undefined = undefined;
  private readonly stopWatching: () => void;

  constructor(
    private readonly writable: Writable,
    private readonly ends: boolean,
    private readonly done: ChannelPromise,
  ) {
    // Watch the Writable now, because the handler may not be added until the channel starts.
    this.stopWatching = finished(writable, { readable: false }, (error) => this.finished(error));
    writable.on('drain', this.drained);
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    if (ctx.channel.isOpen && ctx.channel.isInputShutdown) this.endInput();
    else if (ctx.channel.isActive) this.askForInput();
  }

  channelActive(ctx: ChannelHandlerContext): void {
    this.askForInput();
    ctx.fireChannelActive();
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (this.done.isDone || this.hasInputEnded || this.badInput) return releaseIfLive(message);
    const chunk = owned(message);
    const written = (error?: Error | null): void => {
      this.unfinished--;
      if (!error && this.badInput && this.unfinished === 0) return this.fail(this.badInput);
      if (!error) return this.succeedIfWritten();
      releaseIfLive(chunk);
      this.fail(error);
    };
    this.unfinished++;
    try {
      if (!this.writable.write(chunk, written)) ctx.holdMessages();
    } catch (error) {
      written(toError(error));
    }
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.askForInput();
    ctx.fireChannelReadComplete();
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (this.badInput) return;
    if (cause) return this.fail(cause);
    ctx.afterCalls(() => {
      this.endInput();
      ctx.fireChannelInputClosed();
    });
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    if (this.done.isDone || this.hasInputEnded) ctx.fireExceptionCaught(error);
    else if (error instanceof DecoderError && this.unfinished > 0) this.failAfterWrites(error);
    else this.fail(error);
  }

  private failAfterWrites(error: Error): void {
    this.badInput ??= error;
    this.done.channel.core.shutdown.failReader(error);
  }

  handlerRemoved({ channel }: ChannelHandlerContext): void {
    if (this.hasInputEnded || this.badInput) return;
    const cause = channel.closedError?.cause as Error | undefined;
    const { capabilities, wasCutOff, work } = channel.core;
    // A session's sender cannot finish, so its input ends with a close that has lost nothing.
    const isWholeSession = capabilities.session && !wasCutOff && work.messages === 0;
    if ((!capabilities.socket || isWholeSession) && !cause) return this.endInput();
    this.fail(cause ?? new ClosedChannelError('The channel closed before the peer had finished'));
  }

  private readonly drained = (): void => {
    this.ctx?.run(() => void this.ctx.resumeMessages());
  };

  /** Requests more input. If messages are being held, the request takes effect after them. */
  private askForInput(): void {
    const { ctx } = this;
    if (ctx.channel.isOpen && !ctx.channel.getOption('autoRead')) ctx.read();
  }

  private endInput(): void {
    if (this.hasInputEnded || this.done.isDone) return;
    this.hasInputEnded = true;
    // The Writable may outlast the connection, and a server's close must wait for it.
    this.ctx.beginWork('call');
    this.done.observe(() => this.ctx.endWork('call'));
    if (this.ends) this.writable.end();
    else this.succeedIfWritten();
  }

  private succeedIfWritten(): void {
    if (this.ends || !this.hasInputEnded || this.unfinished > 0) return;
    this.letGo();
    this.done.trySuccess();
  }

  private finished(error: Error | null | undefined): void {
    if (error) this.fail(error);
    else if (this.hasInputEnded) this.done.trySuccess();
    else this.fail(new IllegalStateError('The Writable was ended before the input'));
  }

  /** Closes without a close_notify or trailer, which the peer could mistake for success. */
  private fail(error: Error): void {
    const { done, writable } = this;
    if (done.isDone) return;
    if (this.ends) writable.destroy(error);
    else this.letGo();
    done.channel.core.shutdown.failReader(error);
    done.tryFailure(error);
    // The peer's answer to a closing handshake may be behind the messages that wait.
    if (done.channel.isOpen) this.drained();
  }

  /** Removes our listeners, which would pile up on a Writable that many channels share. */
  private letGo(): void {
    const { writable } = this;
    writable.off('drain', this.drained);
    // A failed Writable has not emitted its 'error' yet, so that listener must stay.
    if (!writable.errored) this.stopWatching();
  }
}

/** Copies bytes, because a Writable may keep a chunk indefinitely. */
function owned(message: unknown): unknown {
  if (isUint8Array(message)) return Buffer.from(message);
  if (!(message instanceof ByteBuf)) return message;
  try {
    return message.toBuffer();
  } finally {
    releaseIfLive(message);
  }
}

/**
 * Writes the messages that pass a channel's last handler to `writable`, and stops reading while that
 * is full. Bytes arrive as `Buffer`s of their own. In object mode it owns any other message.
 *
 * The future succeeds when the peer has finished and `writable` has too. An error on either side, or
 * a close before the peer has finished, destroys `writable`, closes the channel and fails the future.
 *
 * After a decoder's error, `writable` first finishes writing the data that came before the error.
 * `server.close()` waits for `writable` to finish, up to its timeout, even after the connection has
 * closed.
 */
export function pipeTo(
  channel: Channel,
  writable: Writable,
  options: PipeToOptions = {},
): ChannelFuture {
  if (
    !(channel instanceof Channel) ||
    !(channel.capabilities.stream || channel.capabilities.datagrams || channel.capabilities.session)
  ) {
    throw new InvalidArgumentError('channel', 'a channel that reads messages', channel);
  }
  if (typeof writable?.write !== 'function' || typeof writable.on !== 'function') {
    throw new InvalidArgumentError('writable', 'a Writable of node:stream', writable);
  }
  const { end = true } = checkOptions('pipeTo', options, RULES);
  if (channel.pipeline.get(WritableSink)) {
    throw new IllegalStateError('The messages of this channel go to a Writable already');
  }
  const done = channel.newPromise();
  channel.pipeline.addLast(new WritableSink(writable, end, done));
  channel.stopKeepingInput().startEarly();
  return done.asFuture();
}
