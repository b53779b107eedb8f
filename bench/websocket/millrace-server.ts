// Echoes at /echo through an async `respond`, and relays at /chat through a topic.
import { bindTcp, Topic } from 'millrace';
import { HttpServerCodec } from 'millrace/http';
import { acceptWebSocket, type WebSocketChain } from 'millrace/websocket';
import { reportIn } from '../sockets/report-in';

const room = new Topic<string>('room');

// eslint-disable-next-line @typescript-eslint/require-await -- Servers are written so.
const echo = (chain: WebSocketChain): unknown => chain.respond(async (message) => message);
const chat = (chain: WebSocketChain): void =>
  room.subscribe(chain.receive((message) => room.publish(message.toString())));

void bindTcp({
  host: '127.0.0.1',
  initializer: (channel) =>
    channel
      .chain()
      .add(new HttpServerCodec())
      .respond((request) => acceptWebSocket(request, request.path === '/chat' ? chat : echo)),
}).then((server) => reportIn(server.address.port));
