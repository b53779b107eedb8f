// WebSockets over TLS with `ws` in both roles, behind HAProxy, and from Chromium.
const { createHash, randomBytes, X509Certificate } = require('node:crypto');
const { on, once } = require('node:events');
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs');
const https = require('node:https');
const net = require('node:net');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { HAProxyMessageDecoder, TlsContext, TlsHandler } = require('millrace');
const { acceptWebSocket, connectWebSocket } = require('millrace/websocket');
const ws = require('ws');
const { makeCertificates } = require('../support/certificates');
const { closing } = require('../support/closing');
const { until } = require('../support/helpers');
const { startProgram } = require('../support/programs');
const { host, serve } = require('../websocket/support');
const { startChromium } = require('./websocket-chromium');

const MESSAGES = ['', 'naïve 😀', 'text '.repeat(100_000), randomBytes(300_000), Buffer.alloc(0)];

let certificates;
beforeAll(async () => {
  certificates = await makeCertificates();
});

/** Echoes, closes when it is told to, and gathers each `socket.closed` in `closes`. */
async function serveEcho(first, options) {
  const closes = [];
  const setUp = (chain, socket) => {
    closes.push(socket.closed);
    chain.respond(async (message) => (message === 'close' ? socket.close(4001, 'told') : message));
  };
  const respond = (request) =>
    request.path === '/page' ? 'A page' : acceptWebSocket(request, setUp, options);
  return Object.assign(await serve(respond, { first }), { closes });
}

const withTls = (engine) => () =>
  new TlsHandler({ isServer: true, engine, ...certificates.server });

async function echoWithWs(url) {
  const client = new ws.WebSocket(url, { ca: certificates.ca });
  const echoes = on(client, 'message');
  await once(client, 'open');
  for (const message of MESSAGES) client.send(message);
  for (const message of MESSAGES) {
    const [data, isBinary] = (await echoes.next()).value;
    expect([isBinary, data.equals(Buffer.from(message))]).toEqual([
      typeof message !== 'string',
      true,
    ]);
  }
  client.ping('beat');
  expect(String(await once(client, 'pong'))).toBe('beat');
  return client;
}

async function echoWithOurs(url, options) {
  const { chain, socket } = await connectWebSocket(url, options);
  const { request } = chain.requester();
  const echoes = await Promise.all(MESSAGES.map((message) => request(message)));
  for (const [index, echo] of echoes.entries()) {
    const isText = typeof echo === 'string';
    expect(isText ? echo === MESSAGES[index] : echo.toBuffer().equals(MESSAGES[index])).toBe(true);
    if (!isText) echo.release();
  }
  return socket;
}

describe.each([
  ['native', false],
  ['native', true],
  ['node', true],
])("on TLS's %s engine, with compression %s", (engine, compression) => {
  test('ws is a client, which closes, is closed, and sees the server stop', async () => {
    const server = await serveEcho(withTls(engine), { compression });
    const ends = [
      (client) => client.close(4000),
      (client) => client.send('close'),
      () => server.close(),
    ];
    const codes = [];
    for (const end of ends) {
      const client = await echoWithWs(`wss://localhost:${server.address.port}`);
      const [[code]] = await Promise.all([once(client, 'close'), end(client)]);
      codes.push(code);
    }
    expect(codes).toEqual([4000, 4001, 1001]);
    expect((await Promise.all(server.closes)).map(({ code }) => code)).toEqual(codes);
  });

  test('ws is a server', async () => {
    const server = https.createServer(certificates.server).listen(0, host);
    closing({ close: () => once(server.close(), 'close') });
    const peers = [];
    new ws.WebSocketServer({ server, perMessageDeflate: true }).on('connection', (peer) => {
      peers.push(peer.on('message', (data, binary) => peer.send(data, { binary })));
    });
    await once(server, 'listening');
    const url = `wss://localhost:${server.address().port}`;
    await expect(connectWebSocket(url, { tls: { engine } })).rejects.toThrow(/certificate/);

    const tls = { ca: certificates.ca, engine };
    const first = await echoWithOurs(url, { compression, tls });
    first.close(4000, 'ours');
    expect((await once(peers[0], 'close')).map(String)).toEqual(['4000', 'ours']);
    expect((await first.closed).code).toBe(4000);

    const second = await echoWithOurs(url, { compression, tls: new TlsContext(tls) });
    peers[1].close(4001, 'theirs');
    expect(await second.closed).toEqual({ code: 4001, reason: 'theirs' });
  });
});

test('HAProxy is in front, ends TLS and sends a PROXY header', async () => {
  const sources = [];
  const takeHeader = {
    sharable: true,
    channelRead(ctx, message) {
      if (message.sourceAddress === undefined) return void ctx.fireChannelRead(message);
      sources.push(message.sourceAddress);
      message.release?.();
    },
  };
  const first = () => ({
    handlerAdded: ({ pipeline }) => pipeline.addLast(new HAProxyMessageDecoder(), takeHeader),
  });
  const server = await serveEcho(first, { compression: true });

  const folder = mkdtempSync(path.join(tmpdir(), 'millrace-haproxy-'));
  closing({ close: () => rmSync(folder, { recursive: true }) });
  const PEM_FILE = path.join(folder, 'server.pem');
  writeFileSync(PEM_FILE, `${certificates.server.cert}\n${certificates.server.key}`);
  // HAProxy cannot be asked to pick its own port.
  const probe = net.createServer().listen(0, host);
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const haproxy = startProgram(['haproxy', '-db', '-f', 'test/interop/websocket-haproxy.cfg'], {
    PATH: `${process.env.PATH}:/usr/sbin`,
    FRONT_PORT: port,
    BACK_PORT: server.address.port,
    PEM_FILE,
  });
  closing({ close: () => haproxy.stop() });

  const url = `wss://${host}:${port}`;
  const tls = { ca: certificates.ca };
  const socket = await until(() =>
    echoWithOurs(url, { tls, compression: true }).catch((error) => {
      if (error.code !== 'ECONNREFUSED') throw error;
      haproxy.checkRunning();
    }),
  );
  socket.close(4000, 'bye');
  expect(await socket.closed).toEqual({ code: 4000, reason: 'bye' });

  const client = await echoWithWs(url);
  const [[code]] = await Promise.all([once(client, 'close'), server.close()]);
  expect([code, sources]).toEqual([1001, [host, host]]);
});

test('Chromium echoes over TLS with compression, closes cleanly, and is held to its origin', async () => {
  const options = { compression: true, protocols: ['v2'], maxMessageSize: 2 ** 19 };
  const server = await serveEcho(withTls(), options);
  const key = new X509Certificate(certificates.server.cert).publicKey;
  const pin = createHash('sha256').update(key.export({ type: 'spki', format: 'der' }));
  const browser = await startChromium(
    `--ignore-certificate-errors-spki-list=${pin.digest('base64')}`,
  );
  const tab = await browser.openTab(`https://${host}:${server.address.port}/page`);

  // This runs in the page.
  async function talk(url, ending) {
    const socket = Object.assign(new WebSocket(url, ['v1', 'v2']), { binaryType: 'arraybuffer' });
    const next = (type) =>
      new Promise((done) => socket.addEventListener(type, done, { once: true }));
    const closed = next('close');
    const echoes = [];
    if ((await Promise.race([next('open'), closed])).type === 'open') {
      const bytes = Uint8Array.from({ length: 400_000 }, () => Math.random() * 256);
      for (const message of ['', 'é😀'.repeat(50_000), 'é😀'.repeat(50_000), bytes]) {
        socket.send(message);
        const { data } = await next('message');
        echoes.push(String(message === bytes ? new Uint8Array(data) : data) === String(message));
      }
      if (ending === 'own') socket.close(4000, 'own');
      else socket.send(ending === 'long' ? 'x'.repeat(2 ** 20) : 'close');
    }
    const { code, wasClean } = await closed;
    return { echoes, code, wasClean, protocol: socket.protocol, extensions: socket.extensions };
  }

  const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  closing({ close: () => warnings.mockRestore() });
  for (const [ending, code] of Object.entries({ own: 4000, told: 4001, long: 1009 })) {
    expect(await tab.run(talk, `wss://${host}:${server.address.port}`, ending)).toEqual({
      echoes: [true, true, true, true],
      code,
      wasClean: true,
      protocol: 'v2',
      extensions: expect.stringMatching(/^permessage-deflate/),
    });
  }
  const foreign = await tab.run(talk, `wss://localhost:${server.address.port}`);
  expect([foreign.code, foreign.echoes, server.closes.length]).toEqual([1006, [], 3]);
});
