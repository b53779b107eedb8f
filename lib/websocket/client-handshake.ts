// The client's side of the opening handshake: RFC 6455, section 4.1.
import { randomBytes } from 'node:crypto';
import { describe, toError } from '../common';
import type { HttpHeaders } from '../http';
import { formatFields, hasToken, LineScanner, parseFields } from '../http/internal';
import {
  type ByteBuf,
  ByteToMessageDecoder,
  type ChannelHandlerContext,
  handOver,
  type StreamWritable,
} from '../index';
import type { WebSocketClient } from './connect';
import { makeOffer, readAnswer } from './deflate-negotiation';
import { WebSocketHandshakeError } from './errors';
import { acceptFor, VERSION } from './handshake';
import { type CompressionOptions, settingsOf, type WebSocketOptions } from './options';
import { Connection } from './socket';

/** For all heads of the response, the interim ones included. */
const MAX_HEAD_SIZE = 16 * 1024;
const STATUS_LINE = /^HTTP\/1\.[01] (\d{3})(?: .*)?\r\n/;

/** What `connectWebSocket` asks for. */
export interface Request {
  readonly target: string;
  readonly headers: HttpHeaders;
  readonly options: WebSocketOptions;
  readonly compression: CompressionOptions | undefined;
}

/** Sends the request, checks the response, and hands the connection over to the protocol's handlers. */
export class ClientHandshake extends ByteToMessageDecoder<never> {
  private readonly key = randomBytes(16).toString('base64');
  private readonly scanner = new LineScanner();
  private room = MAX_HEAD_SIZE;

  constructor(
    private readonly request: Request,
    private readonly succeed: (client: WebSocketClient) => void,
    private readonly fail: (error: Error) => void,
  ) {
    super();
  }

  channelActive(ctx: ChannelHandlerContext): void {
    const { target, headers, options, compression } = this.request;
    headers.append('Sec-WebSocket-Key', this.key).append('Sec-WebSocket-Version', VERSION);
    if (options.protocols?.length) {
      headers.append('Sec-WebSocket-Protocol', options.protocols.join(', '));
    }
    if (compression) headers.append('Sec-WebSocket-Extensions', makeOffer(compression));
    const head = `GET ${target} HTTP/1.1\r\n${formatFields(headers)}\r\n`;
    ctx.writeAndFlush(Buffer.from(head, 'latin1'));
    ctx.fireChannelActive();
  }

  exceptionCaught(_ctx: ChannelHandlerContext, error: Error): void {
    this.fail(error);
  }

  override channelInactive(ctx: ChannelHandlerContext): void {
    const cause = ctx.channel.closedError?.cause as Error | undefined;
    super.channelInactive(ctx);
    this.fail(cause ?? new WebSocketHandshakeError('the server has closed the connection'));
  }

  protected override decodeLast(_ctx: ChannelHandlerContext, input: ByteBuf): void {
    input.skipBytes(input.readableBytes);
  }

  protected decode(ctx: ChannelHandlerContext, input: ByteBuf): void {
    try {
      const head = this.takeHead(input);
      if (head === undefined) return;
      const { status, headers } = head;
      if (status === 101) this.open(ctx, headers);
      else if (status >= 200 || status < 100) throw refusal(status, headers, input);
    } catch (error) {
      input.skipBytes(input.readableBytes);
      this.fail(toError(error));
    }
  }

  private takeHead(input: ByteBuf): { status: number; headers: HttpHeaders } | undefined {
    try {
      const text = this.scanner.take(input, '\r\n\r\n', this.room);
      if (text === undefined && input.readableBytes < this.room) return undefined;
      if (text === undefined) throw new Error(`Its head is longer than ${MAX_HEAD_SIZE} bytes`);
      this.room -= text.length;
      const line = STATUS_LINE.exec(text);
      if (line === null) throw new Error('It is not HTTP/1.1');
      return { status: Number(line[1]), headers: parseFields(text, line[0].length) };
    } catch (error) {
      throw new WebSocketHandshakeError(`the response is malformed. ${toError(error).message}`);
    }
  }

  private open(ctx: ChannelHandlerContext, headers: HttpHeaders): void {
    const { options, compression } = this.request;
    const check = (name: string, isRight: (value: string | undefined) => unknown): string => {
      const value = headers.get(name);
      if (isRight(value)) return value ?? '';
      const fault = value === undefined ? 'is missing' : `must not be ${describe(value)}`;
      throw new WebSocketHandshakeError(`the response's ${name} ${fault}`, 101, headers);
    };
    const extensions = headers.get('sec-websocket-extensions');
    const deflate = compression && extensions ? readAnswer(extensions, compression) : undefined;
    check('Upgrade', (value) => value?.toLowerCase() === 'websocket');
    check('Connection', (value) => hasToken(value, 'upgrade'));
    check('Sec-WebSocket-Accept', (value) => value === acceptFor(this.key));
    check('Sec-WebSocket-Extensions', (value) => !value || deflate);
    const protocol = check(
      'Sec-WebSocket-Protocol',
      (value) => !value || options.protocols?.includes(value),
    );
    const settings = settingsOf(false, options, deflate?.settings);
    handOver<string | ByteBuf, StreamWritable>(ctx, (chain) => {
      const socket = new Connection(chain.channel, settings, protocol, deflate?.header ?? '');
      this.succeed({ chain, socket, headers });
      // The set-up is the caller's from here on, and input waits until it has ended the chain.
      return socket.closed;
    });
  }
}

/** Servers say why in the body, so the error quotes as much of a plain one as has come. */
function refusal(status: number, headers: HttpHeaders, body: ByteBuf): Error {
  const isPlain = !headers.has('transfer-encoding') && !headers.has('content-encoding');
  const text = isPlain ? body.toString().trim() : '';
  const quote = text === '' ? '' : `, and ${describe(text)}`;
  return new WebSocketHandshakeError(`the server answered with ${status}${quote}`, status, headers);
}
