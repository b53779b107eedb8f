// The pipeline of each connection to the server. Worker threads load this module.
import {
  type ChannelHandler,
  type ChannelHandlerContext,
  type HAProxyMessage,
  HAProxyMessageDecoder,
  IdleStateEvent,
  IdleStateHandler,
  type InitializerContext,
  ServerClosingEvent,
  type SocketChannel,
} from 'millrace';
import { type Request, type Response, serverCodec } from './protocol';

export interface Settings {
  readonly name: string;
  /** Whether every connection starts with a PROXY header. */
  readonly isBehindProxy: boolean;
}

interface Caller {
  readonly server: string;
  host: string | undefined;
  port: number | undefined;
  proxyVersion?: number;
}

const METHODS = new Map<string, (body: Buffer, caller: Caller) => Buffer>([
  ['echo', (body) => body],
  ['whoami', (_body, caller) => Buffer.from(JSON.stringify(caller))],
]);

function answer({ id, method, body }: Request, caller: Caller): Response {
  const result = METHODS.get(method)?.(body, caller);
  if (result) return { id, failed: false, body: result };
  return { id, failed: true, body: Buffer.from(`There is no method ${JSON.stringify(method)}`) };
}

/** Takes the first message, which is the header, and leaves. */
class HeaderReader implements ChannelHandler<HAProxyMessage> {
  constructor(private readonly caller: Caller) {}

  channelRead(ctx: ChannelHandlerContext, header: HAProxyMessage): void {
    this.caller.proxyVersion = header.protocolVersion;
    if (header.sourceAddress !== null) {
      this.caller.host = header.sourceAddress;
      this.caller.port = header.sourcePort;
    }
    header.release();
    ctx.pipeline.remove(this);
  }
}

class Responder implements ChannelHandler<Request> {
  private lastWrite: PromiseLike<void> = Promise.resolve();

  constructor(private readonly caller: Caller) {}

  channelRead(ctx: ChannelHandlerContext, request: Request): void {
    this.lastWrite = ctx.write(answer(request, this.caller));
  }

  /** One system call sends the responses to all the requests of a read. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    ctx.flush();
  }

  /** A client that does not read its responses is not read from either. */
  channelWritabilityChanged({ channel }: ChannelHandlerContext): void {
    channel.setOption('autoRead', channel.isWritable);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    const close = (): void => void ctx.close();
    if (event instanceof IdleStateEvent) close();
    else if (event instanceof ServerClosingEvent) this.lastWrite.then(close, close);
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: NodeJS.ErrnoException): void {
    // A reset is how HAProxy ends each health check.
    if (error.code !== 'ECONNRESET') console.error(`${this.caller.host}: ${error.message}`);
    ctx.close();
  }
}

export default function initialize(
  { pipeline, remoteAddress }: SocketChannel,
  { data }: InitializerContext<Settings>,
): void {
  const caller = { server: data.name, host: remoteAddress?.host, port: remoteAddress?.port };
  pipeline.addLast(new IdleStateHandler({ allIdleTime: 120_000 }));
  if (data.isBehindProxy) pipeline.addLast(new HAProxyMessageDecoder(), new HeaderReader(caller));
  pipeline.addLast(...serverCodec(), new Responder(caller));
}
