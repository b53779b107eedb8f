const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const { bindTcp, serveHttp, TlsHandler } = require('millrace');
const { certs, nodeDial } = require('../handler/tls/support');
const { closing } = require('../support/closing');
const { deferred, nextTurn, thrownBy, until } = require('../support/helpers');
const { HOST, nodeConnect, owned, readAll } = require('../support/stream-peers');

// Longer than a test may take, so a close that waits for its timeout fails the test.
const PATIENT = { timeout: 600_000 };
const GET = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n';
const both = (respond) => http2.createSecureServer({ allowHTTP1: true }, respond);

async function start(nodeServer, isSecure) {
  nodeServer.keepAliveTimeout = PATIENT.timeout;
  const sockets = [];
  const server = await bindTcp({
    host: HOST,
    port: 0,
    initializer(channel) {
      const options = { isServer: true, ...certs.server, ALPNProtocols: ['h2', 'http/1.1'] };
      if (isSecure) channel.pipeline.addLast(new TlsHandler(options));
      sockets.push(serveHttp(channel, nodeServer));
    },
  });
  closing({ close: () => server.close({ timeout: 0 }) });
  return { server, port: server.address.port, sockets };
}

async function turns() {
  for (let i = 0; i < 10; i++) await nextTurn();
}

describe.each([
  ['node:http', http.createServer, false],
  ['node:http behind TLS', http.createServer, true],
  ['node:https', https.createServer, true],
  ['the fallback of node:http2', both, true],
])('HTTP/1 on %s', (_, create, isSecure) => {
  const dial = (port) =>
    isSecure ? nodeDial(port, { ALPNProtocols: ['http/1.1'] }) : nodeConnect(port);

  test('is answered, and a close ends the idle connections at once', async () => {
    const { server, port, sockets } = await start(
      create((_, response) => response.end('hi')),
      isSecure,
    );
    const [used, unused] = [dial(port), dial(port)];
    used.write(GET);
    expect(String(await once(used, 'data'))).toMatch(/^HTTP\/1.1 200.*keep-alive.*hi$/s);
    if (isSecure)
      await until(() => sockets.length === 2 && sockets.every((each) => each.alpnProtocol));
    await Promise.all([server.close(PATIENT), readAll(used), readAll(unused)]);
  });

  test.each([
    ['has not begun', () => {}, /Connection: close/],
    ['has begun', (response) => response.flushHeaders(), /keep-alive/],
  ])('a close waits for a response that %s', async (_, begin, header) => {
    const asked = deferred();
    const { server, port } = await start(
      create((_, response) => asked.resolve(response)),
      isSecure,
    );
    const client = dial(port);
    client.write(GET);
    const response = await asked;
    begin(response);
    const closed = server.close(PATIENT);
    await turns();
    response.end('late');
    const text = String(await readAll(client));
    expect(text).toMatch(header);
    expect(text).toContain('late');
    await closed;
  });

  test('a close waits for a request that has begun to arrive', async () => {
    const { server, port, sockets } = await start(
      create((_, response) => response.end('hi')),
      isSecure,
    );
    const client = dial(port);
    client.write(GET.slice(0, 5));
    await until(() => sockets[0]?.bytesRead);
    const closed = server.close(PATIENT);
    await turns();
    client.write(GET.slice(5));
    expect(String(await readAll(client))).toMatch(/Connection: close.*hi$/s);
    await closed;
  });
});

test.each([
  ['https', both],
  ['http', http2.createServer],
])('a close lets an HTTP/2 stream over %s finish, and ends its session', async (scheme, create) => {
  const asked = deferred();
  const { server, port } = await start(
    create((_, response) => asked.resolve(response)),
    scheme === 'https',
  );
  const session = owned(http2.connect(`${scheme}://${HOST}:${port}`, { ca: certs.ca }));
  const body = readAll(session.request());
  const response = await asked;
  const closed = server.close(PATIENT);
  await once(session, 'goaway');
  response.end('late');
  expect(String(await body)).toBe('late');
  await closed;
});

test("a failed handshake is the server's tlsClientError", async () => {
  const nodeServer = both(() => {});
  const { port } = await start(nodeServer, true);
  nodeConnect(port)
    .on('error', () => {})
    .resume()
    .write(GET);
  const [error] = await once(nodeServer, 'tlsClientError');
  expect(error.code).toBe('ERR_SSL_HTTP_REQUEST');
});

test('a request listener in place of a server is refused', () => {
  expect(thrownBy(() => serveHttp(undefined, () => {})).message).toMatch('server must be a server');
});
