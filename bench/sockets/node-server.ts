// The servers on Node's own sockets, or on the module that stands in for `node:dgram`.
// usage: node-server.js udp-echo|udp-sink|udp-async|tcp-echo|tcp-rpc|tcp-async|tls-echo|tls-async [DGRAM_MODULE]
import type * as Dgram from 'node:dgram';
import { createRequire } from 'node:module';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { readIdentity } from '../support/identity';
import { reportIn } from './report-in';

const [service, dgramModule = 'node:dgram'] = process.argv.slice(2);
const CACHED = Promise.resolve();

function serveUdp(): void {
  const dgram = createRequire(__filename)(dgramModule) as typeof Dgram;
  const socket = dgram.createSocket({ type: 'udp4', recvBufferSize: 4 << 20 });
  let total = 0;
  socket.on('message', (message, { port, address }) => {
    if (service === 'udp-echo') socket.send(message, port, address);
    else if (service === 'udp-async') void CACHED.then(() => socket.send(message, port, address));
    else if (message.length === 1) socket.send(String(total), port, address);
    else total++;
  });
  socket.bind(0, '127.0.0.1', () => reportIn(socket.address().port));
}

/** Builds a reply for each frame, and sends those of one read with one system call. */
function answerCalls(socket: Socket): void {
  let rest: Buffer | undefined;
  socket.on('data', (chunk: Buffer) => {
    const input = rest ? Buffer.concat([rest, chunk]) : chunk;
    let at = 0;
    socket.cork();
    while (at + 4 <= input.length) {
      const length = input.readUInt32BE(at);
      if (length > 65536) return void socket.destroy();
      if (at + 4 + length > input.length) break;
      const reply = Buffer.allocUnsafe(4 + length);
      reply.writeUInt32BE(length, 0);
      reply.writeInt32BE(input.readInt32BE(at + 4), 4);
      input.copy(reply, 8, at + 8, at + 4 + length);
      socket.write(reply);
      at += 4 + length;
    }
    socket.uncork();
    rest = at < input.length ? input.subarray(at) : undefined;
  });
}

const FRAME_LENGTH = 64;

/** Answers each frame after an await, and sends the replies of one read with one system call. */
function answerLater(socket: Socket): void {
  let rest: Buffer | undefined;
  let unanswered = 0;
  const answer = async (frame: Buffer): Promise<void> => {
    if (unanswered++ === 0) socket.cork();
    await CACHED;
    socket.write(frame);
    if (--unanswered === 0) socket.uncork();
  };
  socket.on('data', (chunk: Buffer) => {
    const input = rest ? Buffer.concat([rest, chunk]) : chunk;
    let at = 0;
    while (at + FRAME_LENGTH <= input.length) void answer(input.subarray(at, (at += FRAME_LENGTH)));
    rest = at < input.length ? input.subarray(at) : undefined;
  });
}

function serveTcp(): void {
  const serve = (socket: Socket): void => {
    socket.on('error', () => socket.destroy());
    if (service === 'tcp-rpc') answerCalls(socket);
    else if (service.endsWith('-async')) answerLater(socket);
    else socket.on('data', (chunk) => socket.write(chunk));
  };
  const server = service.startsWith('tls')
    ? createTlsServer({ ...readIdentity(), noDelay: true }, serve)
    : createServer({ noDelay: true }, serve);
  server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => {
    reportIn((server.address() as AddressInfo).port);
  });
}

if (service.startsWith('udp')) serveUdp();
else serveTcp();
