import { isUint8Array } from 'node:util/types';
import { IllegalStateError, sizeOf } from '../common';
import {
  ByteBuf,
  type ChannelFuture,
  type ChannelHandlerContext,
  type ChannelPromise,
  ChunkedWriteHandler,
  FileRegion,
  type StreamWritable,
} from '../index';
import type { Exchange } from './exchange';
import { FramedBody, type Framing, joined, lengthMismatch, MAX_WHOLE } from './framed-body';
import { discard, type HttpBody, type HttpResponse } from './response';
import { fieldsOf, formatHead, lengthLine, type OwnFields } from './response-head';
import { encodeIfShort } from './short-response';

/** Up to this many bytes, a body is copied behind its head. */
const MAX_JOINED = 16 * 1024;

const CONTINUE = 'HTTP/1.1 100 Continue\r\n\r\n';
const CLOSE = 'Connection: close\r\n';
const KEEP_ALIVE = 'Connection: keep-alive\r\n';
const CHUNKED = 'Transfer-Encoding: chunked\r\n';

/** What the writer needs of its connection. */
export interface WriterOwner {
  /** Whether the responses come from a chain's `respond`. */
  readonly hasOrderedReplies: boolean;
  /** Whether the connection may stay open behind the response to `exchange`. */
  mayKeepAlive(exchange: Exchange): boolean;
  /** A streamed body has been sent, or has failed. */
  streamEnded(isAnswered: boolean): void;
}

/** Frames one connection's responses, and writes them. */
export class ResponseWriter {
  /** The body that is being streamed. No other response may be written meanwhile. */
  stream: FramedBody | undefined = undefined;
  /** Whether the latest head has told the client that the connection ends. */
  hasSaidClose = false;
  /** The place of the `ChunkedWriteHandler` that pulls bodies, once one is needed. */
  private pump: ChannelHandlerContext | undefined = undefined;
  private hasAddedPump = false;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly owner: WriterOwner,
  ) {}

  /**
   * Takes ownership of the response. If it throws, nothing has been written. A streamed body is
   * still being sent on return, and `stream` is then set.
   */
  write(
    exchange: Exchange,
    response: HttpResponse,
    promise: ChannelPromise,
    mayBeShort = false,
  ): void {
    if (this.tryWriteShort(exchange, response, promise)) return;
    const body = response.takeBody();
    try {
      const fields = fieldsOf(response);
      const { status } = response;
      if (status === 101 || status === 204 || status === 205 || status === 304) {
        this.writeBodiless(exchange, response, fields, promise);
      } else if (typeof body === 'string' || body === null) {
        this.writeWhole(exchange, response, fields, body ?? '', promise);
      } else if (body instanceof ByteBuf || isUint8Array(body)) {
        this.writeWhole(exchange, response, fields, body, promise);
      } else if (body instanceof FileRegion) {
        return this.writeFile(exchange, response, fields, body, promise);
      } else if (exchange.head?.method === 'HEAD') {
        const framing = framingLine(exchange, fields.length);
        this.writeHead(this.head(exchange, response, fields, framing), promise);
      } else {
        const start = mayBeShort ? 'measured if short' : 'with a chunk';
        return this.writeStream(exchange, response, fields, body, fields.length, start, promise);
      }
    } catch (error) {
      discard(body);
      throw error;
    }
    if (typeof body !== 'string') discard(body);
  }

  private tryWriteShort(
    exchange: Exchange,
    response: HttpResponse,
    promise: ChannelPromise,
  ): boolean {
    const { ctx, owner } = this;
    const { head } = exchange;
    if (head === undefined || head.isHttp10 || head.method === 'HEAD') return false;
    const bytes = encodeIfShort(response);
    if (bytes === undefined || !owner.mayKeepAlive(exchange)) return false;
    this.hasSaidClose = false;
    // A chain does not wait for its short replies, so they can share the write of an earlier one.
    if (owner.hasOrderedReplies && ctx.tryJoinWrite(bytes)) promise.trySuccess();
    else ctx.write(ctx.alloc.buffer(bytes.length).writeBytes(bytes), promise);
    return true;
  }

  writeContinue(): void {
    // The pump would keep it behind a body that may be waiting for the request's.
    const ctx = (this.stream && this.pump) ?? this.ctx;
    ctx.writeAndFlush(CONTINUE).addListener(ignore);
  }

  /** Takes away what the writer has added to the pipeline. */
  leave(): void {
    const { pump, ctx } = this;
    if (this.hasAddedPump && !pump!.isRemoved) ctx.pipeline.remove(pump!.name);
  }

  private head(
    exchange: Exchange,
    response: HttpResponse,
    fields: OwnFields,
    framing: string,
    endsWithClose = false,
  ): string {
    if (response.status === 101) return formatHead(response, fields, '', '');
    this.hasSaidClose = endsWithClose || fields.closes || !this.owner.mayKeepAlive(exchange);
    const connection = this.hasSaidClose ? CLOSE : exchange.head!.isHttp10 ? KEEP_ALIVE : '';
    return formatHead(response, fields, framing, connection);
  }

  private writeHead(head: string, promise?: ChannelPromise): void {
    const written = this.ctx.write(joined(this.ctx.alloc, head, '', 0), promise);
    // The write of the body fails with the same error.
    if (promise === undefined) written.addListener(ignore);
  }

  /** These statuses have no body, whatever the program has given. */
  private writeBodiless(
    exchange: Exchange,
    response: HttpResponse,
    fields: OwnFields,
    promise: ChannelPromise,
  ): void {
    const { status } = response;
    if (status === 101 && !exchange.head?.asksForUpgrade) {
      throw new IllegalStateError('A 101 response needs a request that asks for an upgrade');
    }
    if (status === 101 && exchange.body?.isComplete === false) {
      throw new IllegalStateError('A 101 response must wait for the whole body of its request');
    }
    const length = status === 205 ? 0 : status === 304 ? fields.length : undefined;
    const framing = length === undefined ? '' : lengthLine(length);
    this.writeHead(this.head(exchange, response, fields, framing), promise);
  }

  /** The caller still owns `body`. */
  private writeWhole(
    exchange: Exchange,
    response: HttpResponse,
    fields: OwnFields,
    body: StreamWritable,
    promise: ChannelPromise,
  ): void {
    const { ctx } = this;
    const isHead = exchange.head?.method === 'HEAD';
    const size = sizeOf(body);
    // A reply to HEAD may state the length of a body that it has not made.
    const length = fields.length ?? size;
    if (length !== size && !(isHead && size === 0)) throw lengthMismatch(length, size);
    if (size > MAX_WHOLE && !isHead && !(body instanceof ByteBuf)) {
      const source = oneChunk(body);
      return this.writeStream(exchange, response, fields, source, size, 'with a chunk', promise);
    }
    const isUnknown = isHead && response.body === null && fields.length === undefined;
    const head = this.head(exchange, response, fields, isUnknown ? '' : lengthLine(length));
    if (isHead) return this.writeHead(head, promise);
    if (size <= MAX_JOINED) return void ctx.write(joined(ctx.alloc, head, body, size), promise);
    const content = body instanceof ByteBuf ? body.retainedSlice() : body;
    this.writeHead(head);
    ctx.write(content, promise);
  }

  private writeFile(
    exchange: Exchange,
    response: HttpResponse,
    fields: OwnFields,
    body: FileRegion,
    promise: ChannelPromise,
  ): void {
    const { ctx } = this;
    // A file that cannot be sent throws here, while no head has been written.
    const { region, length, close } = body.open();
    let written: ChannelFuture | undefined;
    try {
      if (length !== (fields.length ?? length)) throw lengthMismatch(fields.length!, length);
      const head = this.head(exchange, response, fields, lengthLine(length));
      if (exchange.head?.method === 'HEAD') return this.writeHead(head, promise);
      this.ensurePump();
      this.writeHead(head);
      written = ctx.write(region);
    } finally {
      if (written === undefined) close();
    }
    written.addListener(({ cause }) => {
      close();
      // The head has promised bytes that will not come.
      if (cause !== undefined) ctx.channel.reset(cause);
    });
    promise.follow(written);
  }

  private writeStream(
    exchange: Exchange,
    response: HttpResponse,
    fields: OwnFields,
    source: HttpBody,
    length: number | undefined,
    start: Framing['start'],
    promise: ChannelPromise,
  ): void {
    const { ctx } = this;
    if (response.trailers !== undefined && length !== undefined) {
      throw new IllegalStateError('A response with trailers cannot have a Content-Length');
    }
    const framing: Framing = {
      length,
      mayChunk: !exchange.head!.isHttp10,
      start: fields.isEventStream ? 'at once' : start,
      trailers: response.trailers,
      head: (known) => {
        const line = framingLine(exchange, known);
        // The source may yet read the request's body, and this is the last chance to ask for that.
        const continues = exchange.awaitsContinue && response.status < 300;
        if (continues) exchange.awaitsContinue = false;
        return (continues ? CONTINUE : '') + this.head(exchange, response, fields, line, !line);
      },
    };
    const stream = new FramedBody(source as AsyncIterable<unknown>, framing, ctx.alloc);
    this.stream = stream;
    if (framing.start === 'measured if short') void this.writeIfShort(stream, promise);
    else this.pumpStream(stream, promise);
  }

  /** Most standard responses are one short chunk, which does not need the pump. */
  private async writeIfShort(stream: FramedBody, promise: ChannelPromise): Promise<void> {
    const { ctx } = this;
    ctx.beginWork('write');
    const whole = await stream.takeIfWhole();
    ctx.run(() => {
      ctx.endWork('write');
      if (whole === undefined) {
        this.pumpStream(stream, promise);
        ctx.flush();
        return;
      }
      this.stream = undefined;
      ctx.write(whole, promise);
      ctx.flushSoon();
      this.owner.streamEnded(true);
    });
  }

  private pumpStream(stream: FramedBody, promise: ChannelPromise): void {
    const { ctx } = this;
    // Once the codec has left a closed channel, the write just fails and frees the body.
    if (!ctx.isRemoved) this.ensurePump();
    ctx.write(stream).addListener(async ({ cause }) => {
      // Deferred, because the write may have failed at once, and the caller looks at `stream`.
      await Promise.resolve();
      this.stream = undefined;
      if (cause !== undefined && stream.hasBegun) ctx.channel.reset(cause);
      this.owner.streamEnded(stream.hasBegun);
      if (cause === undefined) promise.trySuccess();
      else promise.tryFailure(cause);
    });
  }

  /** It is added only when it is needed, so that short responses do not pass one more handler. */
  private ensurePump(): void {
    if (this.pump !== undefined) return;
    const { pipeline, name } = this.ctx;
    const { names } = pipeline;
    let pump = pipeline.get(names[names.indexOf(name) - 1] ?? name)!;
    this.hasAddedPump = !(pump instanceof ChunkedWriteHandler);
    if (this.hasAddedPump) pipeline.addBefore(name, (pump = new ChunkedWriteHandler()));
    this.pump = pipeline.context(pump);
  }
}

function ignore(): void {}

/** For a streamed body. It is empty for HTTP/1.0, where only the close can end a body of no length. */
function framingLine({ head }: Exchange, length: number | undefined): string {
  if (length !== undefined) return lengthLine(length);
  return head!.isHttp10 ? '' : CHUNKED;
}

// eslint-disable-next-line @typescript-eslint/require-await -- A body must be an async iterable.
async function* oneChunk(chunk: StreamWritable): AsyncIterable<StreamWritable> {
  yield chunk;
}
