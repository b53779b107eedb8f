const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const { finished } = require('node:stream/promises');
const { TlsHandler, toDuplex } = require('millrace');
const { certs, nodeDial } = require('../handler/tls/support');
const { nextTurn } = require('../support/helpers');
const {
  connect,
  HOST,
  listen,
  nodeConnect,
  nodeListen,
  owned,
  readAll,
} = require('../support/stream-peers');

const LARGE = randomBytes(6 * 1024 * 1024);

function respond(request, response) {
  const { url, socket } = request;
  if (url === '/echo') request.pipe(response);
  else if (url === '/large') response.end(LARGE);
  else if (url === '/peer') response.end(`${socket.remotePort} ${socket.encrypted}`);
  else setImmediate(() => response.end(`<${url}>${'.'.repeat(2000)}`));
}

describe.each([
  ['plain', false],
  ['TLS', true],
])('HTTP over a %s Duplex', (_, isSecure) => {
  const client = isSecure ? https : http;
  const dial = isSecure ? nodeDial : nodeConnect;

  async function serve(server = http.createServer(respond)) {
    const { port } = await listen((channel) => {
      if (isSecure) channel.pipeline.addLast(new TlsHandler({ isServer: true, ...certs.server }));
      server.emit('connection', toDuplex(channel));
    });
    return port;
  }

  async function fetchBody(options, body) {
    const request = client.request({ host: HOST, ca: certs.ca, method: 'POST', ...options });
    const [response] = await once(request.end(body), 'response');
    return readAll(response);
  }

  test('keeps a connection alive', async () => {
    const agent = owned(new client.Agent({ keepAlive: true, maxSockets: 1 }));
    const options = { port: await serve(), path: '/peer', agent };
    const first = String(await fetchBody(options));
    expect(first).toMatch(new RegExp(`^\\d+ ${isSecure}$`));
    expect(String(await fetchBody(options))).toBe(first);
  });

  test('carries large bodies both ways, also right before a close', async () => {
    const options = { port: await serve(), agent: false };
    expect((await fetchBody({ ...options, path: '/echo' }, LARGE)).equals(LARGE)).toBe(true);
    expect((await fetchBody({ ...options, path: '/large' })).equals(LARGE)).toBe(true);
  });

  test('answers pipelined requests in order', async () => {
    const paths = Array.from({ length: 500 }, (_, i) => `/${i}`);
    const socket = dial(await serve());
    for (const path of paths) socket.write(`GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
    socket.write('GET /last HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n');
    expect(String(await readAll(socket)).match(/(?<=<).*?(?=>)/g)).toEqual([...paths, '/last']);
  });

  test('hands over an upgraded connection with its first bytes', async () => {
    const server = http.createServer().on('upgrade', async (request, socket, head) => {
      socket.write(`HTTP/1.1 101 OK\r\n\r\n${head}`);
      await nextTurn();
      socket.pipe(socket);
    });
    const socket = dial(await serve(server));
    socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\nhead');
    expect(String(await once(socket, 'data'))).toBe('HTTP/1.1 101 OK\r\n\r\nhead');
    socket.write('tail');
    expect(String(await once(socket, 'data'))).toBe('tail');
  });

  test('answers a malformed request with 400', async () => {
    const socket = dial(await serve());
    socket.write('nonsense\r\n\r\n');
    expect(String(await readAll(socket))).toMatch(/^HTTP\/1.1 400/);
  });

  test('enforces headersTimeout once the server has had its listening event', async () => {
    const options = { headersTimeout: 20, connectionsCheckingInterval: 5 };
    const server = owned(http.createServer(options, respond));
    server.emit('listening');
    const socket = dial(await serve(server));
    socket.write('GET / HTTP/1.1\r\n');
    const [error] = await once(server, 'clientError');
    expect(error.code).toBe('ERR_HTTP_REQUEST_TIMEOUT');
  });

  test('serves HTTP/2', async () => {
    const port = await serve(http2.createServer(respond));
    const session = owned(
      http2.connect(`http://${HOST}`, {
        createConnection: () => dial(port, { ALPNProtocols: ['h2'] }),
      }),
    );
    const stream = session.request({ ':path': '/echo', ':method': 'POST' });
    const body = LARGE.subarray(0, 300_000);
    expect((await readAll(stream.end(body))).equals(body)).toBe(true);
  });

  test('is a connection for an agent of http.request', async () => {
    const port = await nodeListen(client.createServer(isSecure ? certs.server : {}, respond));
    const agent = owned(new client.Agent({ keepAlive: true, maxSockets: 1 }));
    const initializer = (c) => isSecure && c.pipeline.addLast(new TlsHandler({ ca: certs.ca }));
    let connections = 0;
    agent.createConnection = (options, done) => {
      connections++;
      connect(options.port, { initializer }).then((channel) => done(null, toDuplex(channel)), done);
    };
    for (const body of [LARGE, Buffer.from('again')]) {
      expect((await fetchBody({ port, agent, path: '/echo' }, body)).equals(body)).toBe(true);
      await nextTurn();
    }
    expect(connections).toBe(1);
  });
});

describe('a Duplex over TLS', () => {
  async function securePair(options) {
    const { port, accepted } = await listen((channel) => {
      channel.pipeline.addLast(new TlsHandler({ isServer: true, ...certs.server }));
      return toDuplex(channel, { allowHalfOpen: true });
    });
    const handler = new TlsHandler({ ca: certs.ca, requireCloseNotify: true, ...options });
    const channel = await connect(port, { initializer: (c) => c.pipeline.addLast(handler) });
    return { client: toDuplex(channel), server: (await accepted).on('error', () => {}) };
  }

  test('ends each direction with close_notify', async () => {
    const { client, server } = await securePair();
    client.end('question');
    expect(String(await readAll(server))).toBe('question');
    server.end('answer');
    const [answer] = await Promise.all([readAll(client), finished(client), finished(server)]);
    expect(String(answer)).toBe('answer');
  });

  test('sends no close_notify when it is destroyed by an error', async () => {
    const { client, server } = await securePair();
    server.write('part');
    await once(client, 'data');
    server.destroy(new Error('The source failed'));
    await expect(finished(client)).rejects.toHaveProperty('code', 'ERR_MILLRACE_TLS_TRUNCATED');
  });

  test('emits the error of a failed handshake', async () => {
    const { client } = await securePair({ servername: 'other.test' });
    await expect(finished(client)).rejects.toHaveProperty('code', 'ERR_TLS_CERT_ALTNAME_INVALID');
  });
});
