// The pipelines that the socket benchmarks measure. Most have three handlers.
import { performance } from 'node:perf_hooks';
import {
  type ByteBuf,
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  type DatagramPacket,
  FixedLengthFrameDecoder,
  type InitializerContext,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  TlsContext,
  type TlsEngineName,
  TlsHandler,
} from 'millrace';
import { readIdentity } from '../support/identity';

/** A lookup whose answer is at hand. */
const CACHED = Promise.resolve();

class CountReads implements ChannelHandler {
  reads = 0;

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.reads++;
    ctx.fireChannelRead(message);
  }
}

class CountWrites implements ChannelHandler {
  writes = 0;

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.writes++;
    ctx.write(message, promise);
  }
}

abstract class Server implements ChannelHandler {
  /** The load generator resets its connections when its time is up. */
  exceptionCaught(ctx: ChannelHandlerContext, error: NodeJS.ErrnoException): void {
    if (error.code !== 'ECONNRESET' && error.code !== 'EPIPE') ctx.fireExceptionCaught(error);
  }
}

abstract class Responder extends Server {
  channelReadComplete(ctx: ChannelHandlerContext): void {
    ctx.flush();
  }
}

/** As most people write a server: it awaits something, and flushes each reply. */
class AsyncDatagramEcho extends Server {
  async channelRead(ctx: ChannelHandlerContext, packet: DatagramPacket): Promise<void> {
    await CACHED;
    ctx.writeAndFlush(packet.reply(packet.content));
  }
}

class AsyncStreamEcho extends Server {
  async channelRead(ctx: ChannelHandlerContext, frame: ByteBuf): Promise<void> {
    await CACHED;
    ctx.writeAndFlush(frame);
  }
}

async function echoInLoop(channel: Channel): Promise<void> {
  for await (const packet of channel as AsyncIterable<DatagramPacket>) {
    channel.writeAndFlush(packet.reply(packet.content));
  }
}

class DatagramEcho extends Responder {
  channelRead(ctx: ChannelHandlerContext, packet: DatagramPacket): void {
    ctx.write(packet.reply(packet.content));
  }
}

class SlowDatagramEcho extends DatagramEcho {
  override channelRead(ctx: ChannelHandlerContext, packet: DatagramPacket): void {
    for (const end = performance.now() + 0.05; performance.now() < end;);
    super.channelRead(ctx, packet);
  }
}

class DatagramSink extends Responder {
  private total = 0;

  channelRead(ctx: ChannelHandlerContext, packet: DatagramPacket): void {
    if (packet.content.readableBytes === 1) ctx.write(packet.reply(String(this.total)));
    else this.total++;
    packet.release();
  }
}

class StreamEcho extends Responder {
  channelRead(ctx: ChannelHandlerContext, bytes: ByteBuf): void {
    ctx.write(bytes);
  }
}

/** A request is an id and a payload, and so is its reply, which is built anew. */
class Callee extends Responder {
  channelRead(ctx: ChannelHandlerContext, request: ByteBuf): void {
    const reply = ctx.alloc.buffer(request.readableBytes);
    reply.writeInt(request.readInt()).writeBytes(request);
    request.release();
    ctx.write(reply);
  }
}

const counted = (last: ChannelHandler): ChannelHandler[] => [
  new CountReads(),
  new CountWrites(),
  last,
];

const PIPELINES: Record<string, () => ChannelHandler[]> = {
  'udp-echo': () => counted(new DatagramEcho()),
  'udp-async': () => counted(new AsyncDatagramEcho()),
  'udp-loop': () => [new CountReads(), new CountWrites()],
  'udp-slow': () => counted(new SlowDatagramEcho()),
  'udp-sink': () => counted(new DatagramSink()),
  'tcp-echo': () => counted(new StreamEcho()),
  'tcp-async': () => [new FixedLengthFrameDecoder({ frameLength: 64 }), new AsyncStreamEcho()],
  'tcp-single': () => [new StreamEcho()],
  'tcp-rpc': () => [
    new LengthFieldBasedFrameDecoder({
      maxFrameLength: 65536,
      lengthFieldLength: 4,
      initialBytesToStrip: 4,
    }),
    new LengthFieldPrepender({ lengthFieldLength: 4 }),
    new Callee(),
  ],
};

const CHAINS: Record<string, ((channel: Channel) => void) | undefined> = {
  'udp-respond': (channel) =>
    channel
      .chain<DatagramPacket>()
      .add(new CountReads())
      .add(new CountWrites())
      .respond(async (packet) => {
        await CACHED;
        return packet.content;
      }),
  'tcp-respond': (channel) =>
    channel
      .chain()
      .add(new FixedLengthFrameDecoder({ frameLength: 64 }))
      .respond(async (frame) => {
        await CACHED;
        return frame;
      }),
};

export interface ServiceData {
  readonly service: string;
  readonly engine?: TlsEngineName;
}

let tls: TlsContext | undefined;

/** A service over TLS is the one over TCP, behind a TlsHandler. */
export default function initialize(
  channel: Channel,
  { data }: InitializerContext<ServiceData>,
): void {
  let { service } = data;
  if (service.startsWith('tls')) {
    tls ??= new TlsContext({ isServer: true, engine: data.engine, ...readIdentity() });
    channel.pipeline.addLast(new TlsHandler(tls));
    service = service.replace('tls', 'tcp');
  }
  const chain = CHAINS[service];
  if (chain !== undefined) return chain(channel);
  channel.pipeline.addLast(...PIPELINES[service]());
  if (service === 'udp-loop') void echoInLoop(channel);
}
