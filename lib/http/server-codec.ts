import { IllegalStateError, warn } from '../common';
import {
  type ByteBuf,
  ByteToMessageDecoder,
  type ChannelHandlerContext,
  type ChannelPromise,
  type Decodes,
  type Encodes,
  ServerClosingEvent,
} from '../index';
import { Connection } from './connection';
import { HttpError } from './errors';
import { type HttpServerCodecOptions, type Settings, settingsOf } from './options';
import type { HttpRequest } from './request';
import type { HttpResponse } from './response';
import { UnhandledErrors } from './unhandled-errors';

/** What answers a request. A string is a 200 response of plain text. */
export type HttpReply = string | HttpResponse | Response;

/**
 * The server's side of HTTP/1.1. It reads `HttpRequest`s, and each write answers the oldest of them.
 * It sees to framing, `Date`, HEAD, `100 Continue` and keep-alive, and answers bad requests itself.
 * Each connection needs its own codec.
 */
export class HttpServerCodec extends ByteToMessageDecoder<HttpRequest> {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<ByteBuf, HttpRequest, 'passed'> &
    Encodes<HttpReply, ByteBuf, 'refused'>;

  readonly #settings: Settings;
  #connection: Connection | undefined = undefined;
  #hasOrderedReplies = false;
  #unhandled: UnhandledErrors | undefined = undefined;

  /** Throws if an option is unknown or invalid. */
  constructor(options: HttpServerCodecOptions = {}) {
    super();
    this.#settings = settingsOf(options);
  }

  /** Starts the time limit for the first request. */
  override handlerAdded(ctx: ChannelHandlerContext): void {
    super.handlerAdded(ctx);
    this.#connection = new Connection(ctx, this.#settings, () => this.actualReadableBytes > 0);
    this.#connection.hasOrderedReplies = this.#hasOrderedReplies;
  }

  /** Decodes the bytes. */
  override channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#connection!.noteRead();
    super.channelRead(ctx, message);
  }

  /** Passes a request on as soon as its head has come. */
  protected decode(ctx: ChannelHandlerContext, input: ByteBuf, out: HttpRequest[]): void {
    const connection = this.#connection!;
    const request = connection.read(input);
    if (request === undefined) return;
    out.push(request);
    if (!this.#hasOrderedReplies && this.#unhandled === undefined) this.#catchErrors(ctx);
  }

  /** By the first request, the program has added its own handlers. */
  #catchErrors({ pipeline }: ChannelHandlerContext): void {
    this.#unhandled = new UnhandledErrors((error) => this.#connection!.giveUpOnHandler(error));
    pipeline.addLast(this.#unhandled);
  }

  /** Answers a request that the end of the input has cut short. */
  protected override decodeLast(ctx: ChannelHandlerContext, input: ByteBuf): void {
    input.skipBytes(input.readableBytes);
    if (ctx.channel.isOpen) this.#connection!.inputEnded();
  }

  /** Fails the body that is arriving, and aborts the signals of unanswered requests. */
  override channelInactive(ctx: ChannelHandlerContext): void {
    this.#connection!.leave();
    super.channelInactive(ctx);
  }

  /** Stops the timers. */
  protected override decoderRemoved({ pipeline }: ChannelHandlerContext): void {
    this.#connection!.removed();
    if (this.#unhandled && pipeline.get(this.#unhandled)) pipeline.remove(this.#unhandled);
  }

  /** Takes no further request while the client does not read its responses. */
  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    this.#connection!.writabilityChanged();
    ctx.fireChannelWritabilityChanged();
  }

  /** Goes on reading while a later handler is busy, so as to see the client leave. */
  channelReadingChanged(ctx: ChannelHandlerContext): void {
    ctx.fireChannelReadingChanged();
    this.#connection!.readingChanged();
  }

  /** At a server's close, ends the connection behind the requests that have begun. */
  override userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (event instanceof ServerClosingEvent) this.#connection!.serverIsClosing();
    super.userEventTriggered(ctx, event);
  }

  /** Passes an earlier handler's error on. The connection ends behind the requests that have begun. */
  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    // A chain may reply to the error, and a later request would take that for its response.
    this.#connection!.takeNoMoreRequests(() => ctx.fireExceptionCaught(error));
  }

  /** Answers the oldest request. A write that fails before its first byte leaves that unanswered. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.#connection!.write(message, promise);
  }

  /** For a chain: lets several requests be handled at once. */
  repliesAreOrdered(): void {
    this.#hasOrderedReplies = true;
    if (this.#connection !== undefined) this.#connection.hasOrderedReplies = true;
  }

  /** For a chain: has the last response say `Connection: close`. */
  repliesEndAfter(count: number): void {
    this.#connection!.responseLimit = count;
  }

  /** For a chain: whether the body of the last response is still being streamed. */
  get isSendingReply(): boolean {
    return this.#connection?.isStreaming === true;
  }

  /** Answers the oldest request with an `HttpError`'s status and message, or else with a bare 500. */
  writeDefaultReply(ctx: ChannelHandlerContext, error: Error | undefined): void {
    const connection = this.#connection!;
    if (error === undefined && connection.awaitsResponse && !ctx.channel.isEnding) {
      const mistake = new IllegalStateError('The function has returned no reply');
      warn('MILLRACE_UNHANDLED_ERROR', 'An HTTP request is answered with a 500', mistake);
    }
    connection.writeError(error);
  }

  /** For a chain: an `HttpError` is answered as it is, and so is an abort by a request's signal. */
  isPeerError(error: Error): boolean {
    return (error.name === 'AbortError' ? error.cause : error) instanceof HttpError;
  }
}
