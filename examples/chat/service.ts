// What each thread runs. A room is a topic, so it reaches the connections of both threads.
import { threadId } from 'node:worker_threads';
import { type SocketChannel, Topic } from 'millrace';
import { type HttpRequest, HttpResponse, HttpServerCodec } from 'millrace/http';
import { acceptWebSocket, type WebSocketChain, type WebSocketConnection } from 'millrace/websocket';
import { PAGE, SCRIPT } from './page';

type ChatEvent =
  | { type: 'welcome'; room: string; thread: number }
  | { type: 'joined' | 'left'; name: string }
  | { type: 'said'; name: string; text: string };

const MAX_NAME_LENGTH = 40;
const MAX_MESSAGE_SIZE = 8 * 1024;
const UNSUPPORTED_DATA = 1003;

// All connections have this one function, so an event is encoded and framed once on each thread.
const encode = (event: ChatEvent): string => JSON.stringify(event);

async function join(
  chain: WebSocketChain,
  socket: WebSocketConnection,
  room: Topic<ChatEvent>,
  name: string,
): Promise<void> {
  const peer = chain.map({ encode }).receive((text) => {
    if (typeof text === 'string') room.publish({ type: 'said', name, text });
    else socket.close(UNSUPPORTED_DATA, 'This chat takes only text');
  });
  room.subscribe(peer);
  peer.send({ type: 'welcome', room: room.name, thread: threadId });
  room.publish({ type: 'joined', name }, { except: peer });
  await socket.closed;
  room.publish({ type: 'left', name });
}

function upgrade(request: HttpRequest): HttpResponse {
  const room = request.query.get('room') || 'lobby';
  const name = request.query.get('name') || 'guest';
  if (Math.max(room.length, name.length) > MAX_NAME_LENGTH) {
    return new HttpResponse(`A name has at most ${MAX_NAME_LENGTH} characters`, { status: 400 });
  }
  return acceptWebSocket(request, (chain, socket) => join(chain, socket, new Topic(room), name), {
    maxMessageSize: MAX_MESSAGE_SIZE,
  });
}

function file(content: string, type: string): HttpResponse {
  const headers = {
    'content-type': `${type}; charset=utf-8`,
    'content-security-policy': "default-src 'self'; style-src 'unsafe-inline'",
  };
  return new HttpResponse(content, { headers });
}

function route(request: HttpRequest): HttpResponse {
  if (request.path === '/') return file(PAGE, 'text/html');
  if (request.path === '/chat.js') return file(SCRIPT, 'text/javascript');
  if (request.path === '/socket') return upgrade(request);
  return new HttpResponse('Not found', { status: 404 });
}

export default function initialize(channel: SocketChannel): void {
  channel.chain().add(new HttpServerCodec()).respond(route);
}
