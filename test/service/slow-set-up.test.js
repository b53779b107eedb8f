// A hand-over whose setUp is still running when the peer leaves or the server closes.
const { once } = require('node:events');
const net = require('node:net');
const {
  Bootstrap,
  IdleStateHandler,
  LineBasedFrameDecoder,
  peekClientHello,
  relay,
} = require('millrace');
const { HttpResponse, HttpServerCodec } = require('millrace/http');
const { deferred, nextTurn } = require('../support/helpers');
const { owned, readAll } = require('../support/stream-peers');
const { LOOPBACK } = require('../support/streams');
const { lines, serve, TCP } = require('./support');

const DRAIN_TIMEOUT = 30_000;

afterEach(() => jest.useRealTimers());
const fakeTimers = () => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });

/** Each protocol awaits `decide`, and then switches to `setUp`. Its reply ends in an empty line. */
const PROTOCOLS = [
  {
    name: 'a chain',
    request: 'switch\n',
    build: (chain, decide, setUp) =>
      lines(chain).respond(async (_, { handOver }) => {
        handOver(LineBasedFrameDecoder, setUp);
        await decide();
        return 'ok\r\n\r\n';
      }),
  },
  {
    name: 'HTTP',
    request: 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: b\r\n\r\n',
    build: (chain, decide, setUp) =>
      chain.add(new HttpServerCodec()).respond(async () => {
        await decide();
        return HttpResponse.switchingProtocols({ headers: { Upgrade: 'b' } }, setUp);
      }),
  },
];

/** A server of Node's that answers once its client has finished, or has said "ping". */
async function upstream() {
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    owned(socket).on('data', (bytes) => socket.end(`${bytes} pong`));
    socket.on('end', () => socket.writableEnded || socket.end('bye'));
  });
  await once(owned(server).listen(LOOPBACK), 'listening');
  return { ...LOOPBACK, port: server.address().port };
}

const CASES = PROTOCOLS.flatMap((each) => [
  { ...each, first: () => {} },
  {
    ...each,
    name: `${each.name}, behind a first step`,
    first: (chain) => chain.add(new IdleStateHandler({ allIdleTime: 600_000 })),
  },
]);

describe.each(CASES)('from $name', ({ request, build, first }) => {
  /** The request has arrived. `decided` lets its call finish, and `prepared` lets `finish` run. */
  async function start(finish) {
    const [asked, decided, began, prepared] = [deferred(), deferred(), deferred(), deferred()];
    const decide = () => (asked.resolve(), decided);
    const setUp = async (chain) => {
      first(chain);
      began.resolve();
      await prepared;
      await finish(chain);
    };
    const { address, channels, server } = await serve(TCP, (chain) => build(chain, decide, setUp));
    const socket = owned(net.connect({ ...address, allowHalfOpen: true }));
    const rest = readAll(socket).then((bytes) => String(bytes).split('\r\n\r\n')[1]);
    rest.catch(() => {});
    socket.write(request);
    await asked;
    const enterSetUp = () => (decided.resolve(), began);
    return { server, channel: channels[0], socket, rest, enterSetUp, prepared };
  }

  const greet = (chain) => chain.respond((bytes) => bytes).send('hello');
  const relayTo = (address) => async (chain) => {
    const bootstrap = new Bootstrap({ options: { autoRead: false } });
    await relay(chain.channel, owned(await bootstrap.connect(address)));
  };
  const turns = async () => {
    for (let turn = 0; turn < 5; turn++) await nextTurn();
  };

  test.each(['call', 'setUp'])("a server's close during the %s awaits the setUp", async (step) => {
    const { server, socket, rest, enterSetUp, prepared } = await start(greet);
    if (step === 'setUp') await enterSetUp();
    const closed = server.close({ timeout: 600_000 });
    await turns().then(enterSetUp).then(turns);
    prepared.resolve();
    expect(await rest).toBe('hello');
    socket.end();
    await closed;
  });

  test.each(['call', 'setUp'])(
    "a server's close during the %s lets a relay answer",
    async (step) => {
      const { server, socket, rest, enterSetUp, prepared } = await start(relayTo(await upstream()));
      if (step === 'setUp') await enterSetUp();
      const closed = server.close({ timeout: 600_000 });
      await turns().then(enterSetUp);
      socket.write('ping');
      await turns();
      prepared.resolve();
      expect(await rest).toBe('ping pong');
      socket.end();
      await closed;
    },
  );

  test.each(['call', 'setUp'])('a half-close during the %s awaits a slow relay', async (step) => {
    fakeTimers();
    const { socket, rest, enterSetUp, prepared } = await start(relayTo(await upstream()));
    if (step === 'setUp') await enterSetUp();
    await once(socket.end(), 'finish');
    await turns().then(enterSetUp).then(turns);
    jest.advanceTimersByTime(DRAIN_TIMEOUT - 1000);
    await turns();
    prepared.resolve();
    expect(await rest).toBe('bye');
  });

  describe.each(['call', 'setUp'])('after an end during the %s, a setUp can await', (step) => {
    test('the close, once the peer has left', async () => {
      fakeTimers();
      const { channel, socket, rest, enterSetUp, prepared } = await start(
        (chain) => chain.channel.closeFuture,
      );
      if (step === 'setUp') await enterSetUp();
      await once(socket.end(), 'finish');
      await turns().then(enterSetUp).then(turns);
      prepared.resolve();
      jest.advanceTimersByTime(DRAIN_TIMEOUT);
      await channel.closeFuture;
      expect(await rest).toBe('');
    });

    test.each([
      ['its own end', ({ channel }) => (channel.write('no route'), channel.end()), 'no route'],
      ['a hello that never comes', ({ channel }) => peekClientHello(channel, { timeout: 0 }), ''],
    ])('%s, while the server closes', async (_, finish, text) => {
      const { server, socket, rest, enterSetUp, prepared } = await start(finish);
      if (step === 'setUp') await enterSetUp();
      const closed = server.close({ timeout: 600_000 });
      await turns().then(enterSetUp).then(turns);
      prepared.resolve();
      expect(await rest).toBe(text);
      socket.end();
      await closed;
    });
  });

  test('a reset during the setUp gives no warning', async () => {
    const finished = deferred();
    const { channel, socket, enterSetUp, prepared } = await start((chain) =>
      finished.resolve(greet(chain)),
    );
    await enterSetUp();
    socket.resetAndDestroy();
    await channel.closeFuture;
    await turns();
    prepared.resolve();
    expect(await finished).toBe(false);
    await turns();
  });
});
