// Answers any input with a file, or with a message to every connection.
// usage: server.js node|millrace|topic [FILE]
import { createReadStream } from 'node:fs';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { reportIn } from '../sockets/report-in';

const [kind, file] = process.argv.slice(2) as [string, string?];
const MESSAGE = Buffer.from(Array.from({ length: 64 }, (_, i) => i));
const GREETING = MESSAGE.subarray(0, 1);

function serveWithNode(): void {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket);
    socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
    socket.on('data', () => {
      if (file !== undefined) createReadStream(file).pipe(socket, { end: false });
      else for (const each of sockets) each.write(MESSAGE);
    });
    socket.write(GREETING);
  });
  server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => {
    reportIn((server.address() as AddressInfo).port);
  });
}

async function serve(): Promise<void> {
  const { bindTcp, ChannelGroup, FileRegion } = await import('millrace');
  (await import('../sockets/variety.js')).useManyKinds();
  const group = new ChannelGroup();
  const server = await bindTcp({
    host: '127.0.0.1',
    initializer(channel) {
      group.add(channel);
      channel.writeAndFlush(GREETING);
      if (file !== undefined) channel.chain().respond(() => new FileRegion(file));
      else channel.chain().receive(() => void group.writeAndFlush(MESSAGE));
    },
  });
  reportIn(server.address.port);
}

async function serveTopic(): Promise<void> {
  const { bindTcp, Topic } = await import('millrace');
  (await import('../sockets/variety.js')).useManyKinds();
  const topic = new Topic<{ length: number }>('broadcast');
  const encode = ({ length }: { length: number }): Buffer => MESSAGE.subarray(0, length);
  const server = await bindTcp({
    host: '127.0.0.1',
    initializer(channel) {
      const peer = channel
        .chain()
        .map({ encode })
        .receive(() => topic.publish({ length: MESSAGE.length }));
      peer.send({ length: GREETING.length });
      topic.subscribe(peer);
    },
  });
  reportIn(server.address.port);
}

if (kind === 'node') serveWithNode();
else if (kind === 'topic') void serveTopic();
else void serve();
