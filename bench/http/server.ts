// One small service on each of the servers that run on Node. usage: server.js KIND
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import { bindTcp, type MessageContext } from 'millrace';
import { fromFetch, type HttpReply, type HttpRequest } from 'millrace/http';
import { HttpResponse, HttpServerCodec } from 'millrace/http';
import { reportIn } from '../sockets/report-in';

const HOST = '127.0.0.1';
const HELLO = 'Hello, World!';

/** Each handler awaits something, as one that asks a cache or a database does. */
const READY = Promise.resolve();

async function onMillrace(
  respond: (request: HttpRequest, context: MessageContext) => Promise<HttpReply>,
): Promise<number> {
  const server = await bindTcp({
    host: HOST,
    port: 0,
    initializer: (channel) => channel.chain().add(new HttpServerCodec()).respond(respond),
  });
  return server.address.port;
}

async function portOf(server: Pick<Server, 'address'> & NodeJS.EventEmitter): Promise<number> {
  await once(server, 'listening');
  return (server.address() as AddressInfo).port;
}

function readText(request: IncomingMessage): Promise<string> {
  let text = '';
  request.setEncoding('utf8').on('data', (piece: string) => (text += piece));
  return new Promise((resolve) => request.on('end', () => resolve(text)));
}

function onNode(): Promise<number> {
  const answer = async (request: IncomingMessage): Promise<[type: string, body: string]> => {
    if (request.method === 'POST') {
      return ['application/json', JSON.stringify(JSON.parse(await readText(request)))];
    }
    await READY;
    return ['text/plain; charset=utf-8', HELLO];
  };
  const server = createServer((request, response) => {
    void answer(request).then(([type, body]) => response.setHeader('content-type', type).end(body));
  });
  return portOf(server.listen(0, HOST));
}

const app = new Hono()
  .post('/echo', async (c) => c.json(await c.req.json<object>()))
  .get('/hello', async (c) => {
    await READY;
    return c.text(HELLO);
  });

const onAdapter = (overrideGlobalObjects: boolean): Promise<number> =>
  portOf(serve({ fetch: app.fetch, hostname: HOST, port: 0, overrideGlobalObjects }));

const SERVERS = {
  millrace: () =>
    onMillrace(async (request) => {
      if (request.method === 'POST') return HttpResponse.json(await request.json());
      await READY;
      return HELLO;
    }),
  node: onNode,
  'from-fetch': () => onMillrace(fromFetch(app.fetch)),
  adapter: () => onAdapter(false),
  'adapter-default': () => onAdapter(true),
};

export type Kind = keyof typeof SERVERS;

void SERVERS[process.argv[2] as Kind]().then(reportIn);
