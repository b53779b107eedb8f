// What libraries that take a socket ask of a Duplex before they use it.
const { once } = require('node:events');
const http2 = require('node:http2');
const net = require('node:net');
const { pipeline } = require('node:stream/promises');
const tls = require('node:tls');
const { ServerBootstrap, SocketChannel, TlsHandler, toDuplex } = require('millrace');
const { certs } = require('../handler/tls/support');
const { scratch } = require('../server/support');
const { deferred, nextTurn } = require('../support/helpers');
const peers = require('../support/stream-peers');

const { connect, HOST, nodeConnect, nodeListen, owned, readAll } = peers;
const echoServer = () => net.createServer((socket) => socket.on('error', () => {}).pipe(socket));
const unconnected = () => owned(toDuplex(new SocketChannel()));

describe('alpnProtocol', () => {
  test.each([
    [['h2'], 'h2'],
    [undefined, false],
  ])('with an offer of %j is %j, as on a TLSSocket', async (ALPNProtocols, expected) => {
    const server = tls.createServer({ ...certs.server, ALPNProtocols: ['h2'] }, (socket) =>
      socket.end(String(socket.alpnProtocol)),
    );
    const handler = new TlsHandler({ ca: certs.ca, ALPNProtocols });
    const initializer = (channel) => channel.pipeline.addLast(handler);
    const duplex = toDuplex(await connect(await nodeListen(server), { initializer }));
    expect(String(await readAll(duplex))).toBe(String(expected));
    expect(duplex.alpnProtocol).toBe(expected);
  });

  test('lets a server that offers no protocol speak HTTP/2 after its handshake', async () => {
    const server = http2.createServer((_, response) => response.end('served'));
    const { port } = await peers.listen((channel) => {
      const handler = new TlsHandler({ isServer: true, ...certs.server });
      channel.pipeline.addLast(handler);
      const duplex = toDuplex(channel);
      handler.handshakeFuture.addListener(() => server.emit('connection', duplex));
    });
    const session = owned(http2.connect(`https://${HOST}:${port}`, { ca: certs.ca }));
    expect(String(await readAll(session.request()))).toBe('served');
  });

  test('is undefined without TLS, and can be set', () => {
    const duplex = unconnected();
    expect(duplex.alpnProtocol).toBeUndefined();
    expect(Object.assign(duplex, { alpnProtocol: 'h2' }).alpnProtocol).toBe('h2');
  });
});

describe('connect', () => {
  test.each([
    ['a port and a host', (port) => [port, HOST]],
    ['a port as text', (port) => [String(port), HOST]],
    ['a port alone', (port) => [port]],
    ['options', (port) => [{ host: HOST, port, family: 4 }]],
  ])('takes %s, and sends what was written before', async (_, argumentsFor) => {
    const connected = jest.fn();
    const duplex = unconnected().end('early');
    duplex.connect(...argumentsFor(await nodeListen(echoServer())), connected);
    expect(String(await readAll(duplex))).toBe('early');
    expect(connected).toHaveBeenCalledTimes(1);
  });

  test('takes a path', async () => {
    const path = scratch('socket');
    await once(owned(echoServer()).listen(path), 'listening');
    expect(String(await readAll(unconnected().connect(path).end('hi')))).toBe('hi');
  });

  test.each(['connected', 'connecting'])(
    'keeps the peer of a channel that is %s',
    async (state) => {
      const port = await nodeListen(echoServer());
      const channel = owned(new SocketChannel());
      const connected = channel.connect({ host: HOST, port });
      if (state === 'connected') await connected;
      const duplex = toDuplex(channel).connect(port, HOST);
      await once(duplex, 'connect');
      expect(String(await readAll(duplex.end('hi')))).toBe('hi');
    },
  );

  test('fails with an error event', async () => {
    const server = echoServer();
    const port = await nodeListen(server);
    await once(server.close(), 'close');
    const [refused] = await once(unconnected().connect(port, HOST), 'error');
    expect(refused.code).toBe('ECONNREFUSED');
    const [invalid] = await once(unconnected().connect(70_000, HOST), 'error');
    expect(invalid.message).toMatch(/port/);
  });
});

test('end() is no error when a peer that has left resets the last write', async () => {
  const { channel, peer } = await peers.pair({ options: { autoRead: false } });
  const duplex = toDuplex(channel);
  await once(peer.destroy(), 'close');
  await new Promise((resolve) => duplex.write('goodbye', resolve));
  await once(duplex.end(), 'finish');
  await once(duplex.resume(), 'end');
});

describe('an async initializer', () => {
  async function serve(initializer) {
    const bootstrap = new ServerBootstrap({ initializer, childOptions: { allowHalfOpen: true } });
    return owned(await bootstrap.bind({ host: HOST, port: 0 })).localAddress.port;
  }

  test.each([
    ['a pipeline', (duplex) => pipeline(duplex, duplex)],
    ['a loop', async (duplex) => duplex.end((await duplex[Symbol.asyncIterator]().next()).value)],
    ['a write', (duplex) => new Promise((resolve) => duplex.end('hi', resolve))],
    ["'connect'", (duplex) => once(duplex, 'connect').then(() => duplex.pipe(duplex))],
    ['a later pipeline', (duplex) => nextTurn().then(() => pipeline(duplex, duplex))],
  ])('can await %s on its own Duplex', async (_, use) => {
    const done = deferred();
    const port = await serve((channel) => use(toDuplex(owned(channel))).then(done.resolve));
    expect(String(await readAll(nodeConnect(port).end('hi')))).toBe('hi');
    await done;
  });

  test('of a client can too', async () => {
    const reply = deferred();
    const initializer = (channel) => readAll(toDuplex(channel).end('hi')).then(reply.resolve);
    await connect(await nodeListen(echoServer()), { initializer });
    expect(String(await reply)).toBe('hi');
  });

  test('that has not used its Duplex still holds the channel back', async () => {
    const wasActive = deferred();
    const port = await serve(async (channel) => {
      toDuplex(owned(channel)).on('error', () => {});
      await nextTurn();
      wasActive.resolve(channel.isActive);
    });
    nodeConnect(port).on('error', () => {});
    expect(await wasActive).toBe(false);
  });
});
