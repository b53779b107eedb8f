import { ByteBuf } from '../../buffer';
import {
  Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ScheduledTask,
  ServerClosingEvent,
} from '../../channel';
import { afterWaitingInput, checkOptions, InvalidArgumentError, milliseconds } from '../../common';
import { type ClientHello, ClientHelloReader } from './client-hello';
import { HANDSHAKE_TIMEOUT } from './connection';
import { TlsHandshakeTimeoutError } from './errors';

/** Options for {@link peekClientHello}. */
export interface PeekClientHelloOptions {
  /** How long to wait for the whole ClientHello, in ms. 10,000 by default; 0 is no limit. */
  readonly timeout?: number;
}

/** Collects input until the reader is done, and passes all of it on as it leaves the pipeline. */
class HelloPeeker implements ChannelHandler {
  private readonly reader = new ClientHelloReader();
  private timer: ScheduledTask | undefined = undefined;

  constructor(
    private readonly timeout: number,
    private readonly resolve: (hello: ClientHello | undefined) => void,
    private readonly reject: (error: Error) => void,
  ) {}

  private get hasBegun(): boolean {
    return this.reader.bytes.length > 0;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    if (this.timeout > 0) this.timer = ctx.schedule(this.timeout, () => this.expire(ctx));
    if (ctx.channel.isActive) this.ask(ctx);
  }

  channelActive(ctx: ChannelHandlerContext): void {
    this.ask(ctx.fireChannelActive());
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf)) {
      // A message such as a PROXY header waits behind this handler, and must not stop the reading.
      return void ctx.expectInput(true).fireChannelRead(message);
    }
    const bytes = message.toBuffer();
    message.release();
    if (this.reader.add(bytes)) this.leave(ctx);
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.ask(ctx.fireChannelReadComplete());
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.leave(ctx);
    ctx.fireChannelInputClosed(cause);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    ctx.fireUserEventTriggered(event);
    if (!(event instanceof ServerClosingEvent)) return;
    // A hello that has reached the kernel is still served.
    afterWaitingInput(() => ctx.run(() => ctx.isRemoved || this.hasBegun || ctx.channel.end()));
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    const { bytes, result } = this.reader;
    this.timer?.cancel();
    this.resolve(result?.hello);
    if (bytes.length === 0 || !ctx.channel.isOpen) return;
    ctx.fireChannelRead(ctx.alloc.buffer(bytes.length, bytes.length).writeBytes(bytes));
  }

  private ask(ctx: ChannelHandlerContext): void {
    if (!ctx.isRemoved && !ctx.channel.getOption('autoRead')) ctx.read();
  }

  /** A silent client may be waiting for the server to speak first, so it counts as other traffic. */
  private expire(ctx: ChannelHandlerContext): void {
    if (this.hasBegun) this.reject(new TlsHandshakeTimeoutError(this.timeout));
    this.leave(ctx);
  }

  private leave(ctx: ChannelHandlerContext): void {
    if (!ctx.isRemoved) ctx.pipeline.remove(this);
  }
}

/**
 * Reads the start of a connection, and gives what its TLS ClientHello asks for. It gives `undefined`
 * for other traffic, and for a client that leaves or stays silent. It rejects with a
 * `TlsHandshakeTimeoutError` if a hello has begun and is not complete within `timeout`.
 *
 * It can be awaited in an initializer. It consumes nothing: the input waits for the next handler or
 * `relay`, as after `channel.keepInput()`.
 *
 * Handlers that you add after a peek get no `channelActive`, because the channel is active already.
 * A client that finishes without sending any data waits only 1 s for the initializer, unless
 * `allowHalfOpen` is set.
 */
export function peekClientHello(
  channel: Channel,
  options: PeekClientHelloOptions = {},
): Promise<ClientHello | undefined> {
  return new Promise((resolve, reject) => {
    if (!(channel instanceof Channel) || !channel.capabilities.stream) {
      throw new InvalidArgumentError('channel', 'a TCP or Unix connection', channel);
    }
    checkOptions('peekClientHello', options, { timeout: milliseconds });
    if (channel.isInputShutdown) return resolve(undefined);
    channel.pipeline.addLast(
      new HelloPeeker(options.timeout ?? HANDSHAKE_TIMEOUT, resolve, reject),
    );
    channel.keepInput();
    if (!channel.isActive) channel.startEarly();
  });
}
