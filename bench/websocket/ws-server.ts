// The same service on `ws`, which finds `bufferutil` by itself.
import type { AddressInfo } from 'node:net';
import { type WebSocket, WebSocketServer } from 'ws';
import { reportIn } from '../sockets/report-in';

const room = new Set<WebSocket>();
const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });

server.on('listening', () => reportIn((server.address() as AddressInfo).port));
server.on('connection', (socket, { url }) => {
  socket.on('error', () => socket.terminate());
  if (url === '/chat') {
    room.add(socket);
    socket.on('close', () => room.delete(socket));
    socket.on('message', (bytes) => {
      for (const member of room) member.send(bytes, { binary: false });
    });
  } else {
    socket.on('message', (bytes: Buffer) => socket.send(bytes.toString()));
  }
});
