// What connections and large transfers cost in memory.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Bootstrap, type ByteBuf, type ChannelHandlerContext, ServerBootstrap } from 'millrace';
import { megabytes } from '../sockets/compare';
import { commands, Contestant } from '../sockets/race';
import { atMost, count, printTable } from '../support/report';

export const CONNECTIONS = 10_000;
const FRAME = Buffer.alloc(64);

/** The growth of a server's resident memory for each connection that has had one exchange. */
export async function costOfConnection(
  command: string[],
  wrap = (socket: Socket): Socket => socket,
): Promise<number> {
  await using server = await Contestant.start(command);
  const sockets: Socket[] = [];
  const open = async (): Promise<void> => {
    const socket = connect(server.port, '127.0.0.1');
    sockets.push(socket);
    const stream = wrap(socket);
    stream.write(FRAME);
    await once(stream, 'data');
  };
  const before = await server.residentBytes();
  while (sockets.length < CONNECTIONS) await Promise.all(Array.from({ length: 100 }, open));
  const after = await server.residentBytes();
  for (const socket of sockets) socket.resetAndDestroy();
  return (after - before) / CONNECTIONS;
}

export async function idle(): Promise<void> {
  const net = await costOfConnection(commands.node('tcp-echo'));
  const handlers = await costOfConnection(commands.millrace('tcp-echo'));
  const chain = await costOfConnection(commands.millrace('tcp-respond'));
  printTable(
    `${count(CONNECTIONS)} idle connections: resident bytes for each`,
    ['node:net', 'Handlers', 'Chain', 'Handlers to net', 'Chain to net'],
    [[...[net, handlers, chain].map(count), atMost(handlers / net, 1), atMost(chain / net, 1)]],
  );
}

const GIGABYTE = 2 ** 30;
const BLOCK = 16 * 1024;

/** Sends 1 GiB while the channel is writable, to a reader that rests after each megabyte. */
export async function bulk(): Promise<void> {
  let sent = 0;
  const pump = (ctx: ChannelHandlerContext): void => {
    while (ctx.channel.isWritable && sent < GIGABYTE) {
      const written = ctx.write(ctx.alloc.buffer(BLOCK).writeZero(BLOCK));
      if ((sent += BLOCK) === GIGABYTE) written.addListener(() => ctx.close());
    }
    ctx.flush();
  };
  await using listener = await new ServerBootstrap({
    initializer: ({ pipeline }) =>
      pipeline.addLast({ channelActive: pump, channelWritabilityChanged: pump }),
  }).bind({ host: '127.0.0.1', port: 0 });

  let received = 0;
  const peaks = [0, 0];
  const channelRead = ({ channel }: ChannelHandlerContext, bytes: ByteBuf): void => {
    const megabyte = received >> 20;
    received += bytes.readableBytes;
    bytes.release();
    if (received >> 20 === megabyte) return;
    const part = received <= GIGABYTE / 4 ? 0 : 1;
    peaks[part] = Math.max(peaks[part], process.memoryUsage.rss());
    channel.setOption('autoRead', false);
    setTimeout(() => channel.setOption('autoRead', true), 2);
  };
  const reader = await new Bootstrap({
    initializer: ({ pipeline }) => pipeline.addLast({ channelRead }),
  }).connect(listener.localAddress!);
  await reader.closeFuture;
  if (received !== GIGABYTE) throw new Error(`Only ${received} bytes arrived`);
  printTable(
    '1 GiB to a slow reader: peak resident memory of both ends',
    ['In the first quarter', 'In the rest', 'Ratio'],
    [[...peaks.map(megabytes), atMost(peaks[1] / peaks[0], 1.05)]],
  );
}
