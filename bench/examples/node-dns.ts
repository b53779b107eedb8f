// The DNS example's logic on node:dgram.
import { createSocket } from 'node:dgram';
import { answer } from '../../examples/dns/answer';

const socket = createSocket({ type: 'udp4', recvBufferSize: 1024 * 1024 });
socket.on('message', (query, { port, address }) => {
  void answer(query, 'udp').then((reply) => reply && socket.send(reply, port, address));
});
socket.bind(0, '127.0.0.1', () => console.log(`port ${socket.address().port}`));
