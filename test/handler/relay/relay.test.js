const { randomBytes, randomUUID } = require('node:crypto');
const dgram = require('node:dgram');
const { once } = require('node:events');
const net = require('node:net');
const { tmpdir } = require('node:os');
const tls = require('node:tls');
const millrace = require('millrace');
const { closing } = require('../../support/closing');
const { deferred, nextTurn, until } = require('../../support/helpers');
const { owned, readAll, stalled } = require('../../support/stream-peers');
const { failureOf, LOOPBACK, pattern, readFrom } = require('../../support/streams');
const { nativeOnly } = require('../../support/transports');
const { certs } = require('../tls/support');

const { bindTcp, Bootstrap, DatagramChannel, peekClientHello, relay, TlsHandler } = millrace;
const fakeTimers = () => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
afterEach(() => jest.useRealTimers());

const addressFor = (kind) =>
  kind === 'Unix' ? { path: `${tmpdir()}/millrace-${randomUUID()}.sock` } : LOOPBACK;
const quiet = (socket) => owned(socket).on('error', () => {});
const codeOf = (socket) => once(socket.resume(), 'error').then(([error]) => error.code);

/** A server of Node's. `accepted` resolves to its first socket. */
async function serveUpstream(kind) {
  const accepted = deferred();
  const take = (socket) => accepted.resolve(quiet(socket));
  const options = { allowHalfOpen: true, ...certs.server };
  const server = (kind === 'TLS' ? tls : net).createServer(options, take).on('connection', owned);
  const address = addressFor(kind);
  await once(owned(server).listen(address), 'listening');
  return {
    accepted,
    address: address.path ? address : { ...address, port: server.address().port },
  };
}

/**
 * A client of Node's, a proxy, and an upstream of Node's. `prepare` is awaited before the relay
 * begins. `a` is the proxy's channel to the `client`, and `b` that to the `upstream`.
 */
async function proxied({ front = 'TCP', back = 'TCP', prepare, options, trust = certs.ca } = {}) {
  const { accepted, address } = await serveUpstream(back);
  const [joined, result, errors] = [deferred(), deferred(), []];
  const secure = (channel, kind, settings) =>
    kind === 'TLS' && channel.pipeline.addLast(new TlsHandler(settings));
  const bootstrap = new Bootstrap({
    options: { autoRead: false },
    initializer: (channel) => secure(channel, back, { ca: trust }),
  });
  const server = await bindTcp({
    ...addressFor(front),
    async initializer(a) {
      secure(owned(a), front, { isServer: true, ...certs.server });
      const b = owned(await bootstrap.connect(address));
      await prepare?.(a, b);
      const relayed = relay(a, b, options);
      for (const { pipeline } of [a, b]) {
        pipeline.addLast({ exceptionCaught: (ctx, error) => errors.push(error.code) });
      }
      joined.resolve({ a, b });
      result.resolve(await relayed);
    },
  });
  closing(server);
  const { host, port, path } = server.address;
  const target = { host, port, path, allowHalfOpen: true, ca: certs.ca };
  const client = quiet((front === 'TLS' ? tls : net).connect(target));
  const both = async () => ({ ...(await joined), upstream: await accepted });
  return { server, client, accepted, both, result, errors };
}

/** As `proxied`, once a request has been answered. */
async function established(config) {
  const proxy = await proxied(config);
  const { a, b, upstream } = await proxy.both();
  proxy.client.write('ping');
  await readFrom(upstream, 4);
  upstream.write('pong!');
  await readFrom(proxy.client, 5);
  return { ...proxy, a, b, upstream };
}

const KINDS = ['TCP', 'Unix', 'TLS'];

describe.each(KINDS.flatMap((front) => KINDS.map((back) => [front, back])))(
  '%s to %s',
  (front, back) => {
    test('carries both directions, each past the end of the other', async () => {
      const { client, both, result, errors } = await proxied({ front, back });
      const [request, reply] = [randomBytes(300_000), randomBytes(400_001)];
      client.end(request);
      const { upstream } = await both();
      expect((await readAll(upstream)).equals(request)).toBe(true);
      upstream.end(reply);
      expect((await readAll(client)).equals(reply)).toBe(true);
      expect([await result, (await result).cause, errors]).toEqual([
        { aToB: 300_000, bToA: 400_001 },
        undefined,
        [],
      ]);
    });
  },
);

test.each(['TCP', 'Unix'])(
  'holds little while a %s client stalls, and then goes on',
  async (front) => {
    const { client, upstream, a, b } = await established({ front });
    const body = randomBytes(16 << 20);
    upstream.end(body);
    await until(() => b.isReadingPaused);
    expect(await stalled(() => a.pendingBytes)).toBeLessThan(512 * 1024);
    expect((await readAll(client)).equals(body)).toBe(true);
  },
);

test('sends input that waited before it began, and its end', async () => {
  const go = deferred();
  const prepare = (a) => peekClientHello(a).then(() => go);
  const { client, accepted, result } = await proxied({ prepare });
  const upstream = await accepted;
  await Promise.all([
    once(client.end('request'), 'finish'),
    once(upstream.end('banner'), 'finish'),
  ]);
  go.resolve();
  const texts = await Promise.all([upstream, client].map(readAll));
  expect([...texts.map(String), await result]).toEqual(['request', 'banner', { aToB: 7, bToA: 6 }]);
});

describe('a reset', () => {
  nativeOnly('node:net cannot tell what the peer has acknowledged');
  test('stops an upstream that sends to a client which has finished and left', async () => {
    const { client, upstream, b, result } = await established();
    client.end();
    await readAll(upstream);
    await until(() => b.unacknowledgedBytes === 0);
    await once(client.destroy(), 'close');
    await until(() => (upstream.write('more'), !b.isOpen));
    expect([b.isEnding, (await result).cause.syscall]).toEqual([false, 'write']);
  });

  test.each([
    ['client', 'upstream'],
    ['upstream', 'client'],
  ])('passes from the %s to the %s', async (from, to) => {
    const proxy = await established();
    proxy[from].resetAndDestroy();
    expect(await codeOf(proxy[to])).toBe('ECONNRESET');
    expect([(await proxy.result).cause.code, proxy.errors]).toEqual(['ECONNRESET', []]);
    // The server has only passed the reset on, and has cut nothing off.
    expect(await proxy.server.stats()).toMatchObject([{ cutConnections: 0 }]);
  });

  test('follows the bytes that came before it, also into TLS', async () => {
    const { client, upstream, b } = await established({ front: 'TLS' });
    b.pipeline.addFirst({
      channelRead: (ctx, bytes) => ctx.fireChannelRead(bytes).channel.reset(),
    });
    upstream.write('too large');
    expect(String(await readFrom(client))).toBe('too large');
  });

  test('passes from a client that left while the initializer was waiting', async () => {
    const go = deferred();
    const { client, accepted, result } = await proxied({ prepare: () => go });
    const upstream = await accepted;
    await until(() => !client.connecting);
    await once(client.resetAndDestroy(), 'close');
    go.resolve();
    expect(await codeOf(upstream)).toBe('ECONNRESET');
    expect(await result).toEqual({ aToB: 0, bToA: 0 });
  });

  test('does not cost the client a reply that the upstream had finished', async () => {
    const { client, upstream, b, result } = await established();
    upstream.end('all');
    await until(() => b.isInputShutdown);
    b.reset();
    expect(String(await readAll(client))).toBe('all');
    expect(await result).toEqual({ aToB: 4, bToA: 8 });
  });

  test("is the answer to an upstream's bad certificate, which is reported", async () => {
    const { client, result, errors } = await proxied({ back: 'TLS', trust: certs.other.cert });
    expect(await codeOf(client)).toBe('ECONNRESET');
    const code = 'UNABLE_TO_VERIFY_LEAF_SIGNATURE';
    expect([(await result).cause.code, errors]).toEqual([code, [code]]);
  });

  test('a client that leaves inside its handshake is no error of the program', async () => {
    const { server, both, errors } = await proxied({ front: 'TLS' });
    await both();
    const leaving = quiet(net.connect(server.address));
    await once(leaving.end(Buffer.of(22, 3, 1)).resume(), 'close').catch(() => {});
    expect(errors).toEqual([]);
  });
});

test.each([
  ['close', 'end'],
  ['end', 'end'],
  ['abort', 'error'],
  ['reset', 'error'],
])(
  "after the program's %s() of one channel, the other peer gets an '%s'",
  async (method, event) => {
    const { upstream, a, result } = await established();
    a[method]();
    await once(upstream.resume(), event);
    expect(await result).toEqual({ aToB: 4, bToA: 5 });
  },
);

test('ends the other channel if one has closed already', async () => {
  const { accepted, result } = await proxied({ prepare: (a) => a[Symbol.asyncDispose]() });
  expect(String(await readAll(await accepted))).toBe('');
  expect(await result).toEqual({ aToB: 0, bToA: 0 });
});

describe('idleTimeout', () => {
  beforeEach(fakeTimers);
  const options = { idleTimeout: 1000 };

  test('counts from the last bytes of either direction', async () => {
    const { client, upstream, a, b, result } = await established({ options });
    jest.advanceTimersByTime(900);
    upstream.write('more');
    await readFrom(client, 4);
    await until(() => !a.unacknowledgedBytes && !b.unacknowledgedBytes);
    jest.advanceTimersByTime(999);
    expect(a.isEnding).toBe(false);
    jest.advanceTimersByTime(1);
    await Promise.all([client, upstream].map(readAll));
    expect((await result).cause.message).toBe('No byte has moved within idleTimeout, 1000 ms');
  });

  test('resets a peer that has stopped reading', async () => {
    const { upstream, a, b, result } = await established({ options });
    upstream.write(Buffer.alloc(24 << 20));
    await until(() => b.isReadingPaused);
    await until(() => (jest.advanceTimersByTime(1000), !a.isOpen));
    expect([(await result).cause.message, a.isEnding]).toEqual([
      expect.stringContaining('idleTimeout'),
      false,
    ]);
  });
});

describe("a server's close", () => {
  beforeEach(fakeTimers);

  /** Begins the close, and resolves once the relay has heard of it. */
  async function beginClose({ server, a, b }) {
    const heard = deferred();
    a.pipeline.addLast({ userEventTriggered: () => heard.resolve() });
    const closed = server.close({ timeout: 60_000 });
    await heard;
    await until(() => !a.unacknowledgedBytes && !b.unacknowledgedBytes);
    return { closed };
  }

  test('lets a transfer go on, and ends both peers once it is silent', async () => {
    const proxy = await established();
    const { client, upstream, a, b } = proxy;
    const { closed } = await beginClose(proxy);
    for (let piece = 0; piece < 5; piece++) {
      jest.advanceTimersByTime(400);
      upstream.write('piece');
      expect(String(await readFrom(client, 5))).toBe('piece');
    }
    const ends = [client, upstream].map(readAll);
    await until(() => (jest.advanceTimersByTime(500), a.isEnding));
    await Promise.all([...ends, closed]);
    expect([b.isOpen, (await proxy.result).cause]).toEqual([false, undefined]);
  });

  test('half-closes the upstream behind a request, and waits for its reply', async () => {
    const proxy = await established();
    const { client, upstream, b } = proxy;
    client.write('slow');
    await readFrom(upstream, 4);
    const { closed } = await beginClose(proxy);
    jest.advanceTimersByTime(999);
    expect(b.isOutputShutdown).toBe(false);
    jest.advanceTimersByTime(1);
    await readAll(upstream);
    jest.advanceTimersByTime(20_000);
    upstream.end('reply');
    expect(String(await readAll(client))).toBe('reply');
    await closed;
  });

  test('does not wait for a TLS client that has not begun its handshake', async () => {
    const prepare = (a) => a.pipeline.addLast(new TlsHandler({ isServer: true, ...certs.server }));
    const { server, client, both } = await proxied({ prepare });
    const { a, b, upstream } = await both();
    const { closed } = await beginClose({ server, a, b });
    jest.advanceTimersByTime(500);
    await readAll(upstream);
    upstream.end();
    expect(String(await readAll(client))).toBe('');
    client.end();
    await closed;
    expect(await server.stats()).toMatchObject([{ cutConnections: 0 }]);
  });

  test('reaches a relay whose handOver was still connecting', async () => {
    const { accepted, address } = await serveUpstream('TCP');
    const [began, heard, go] = [deferred(), deferred(), deferred()];
    let b;
    const setUp = async ({ channel }) => {
      began.resolve(channel);
      await go;
      b = owned(await new Bootstrap().connect(address));
      void relay(channel, b);
    };
    const initializer = (channel) =>
      channel
        .chain()
        .add(new millrace.LineBasedFrameDecoder())
        .receive((line, { handOver }) => handOver(millrace.LineBasedFrameDecoder, setUp));
    const server = closing(await bindTcp({ ...LOOPBACK, initializer }));
    const client = quiet(net.connect(server.address));
    client.write('TUNNEL\nping');
    const a = await began;
    a.pipeline.addFirst({
      userEventTriggered: (ctx, event) => heard.resolve(void ctx.fireUserEventTriggered(event)),
    });
    const closed = server.close({ timeout: 600_000 });
    await heard;
    go.resolve();
    const upstream = await accepted;
    expect(String(await readFrom(upstream, 4))).toBe('ping');
    const ended = once(upstream.resume(), 'end');
    await until(() => !b.unacknowledgedBytes);
    jest.advanceTimersByTime(2000);
    await ended;
    upstream.end('pong');
    expect(String(await readAll(client))).toBe('pong');
    await closed;
  });

  test('resets both peers at its deadline', async () => {
    const { server, client, upstream } = await established();
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const codes = Promise.all([client, upstream].map(codeOf));
    await server.close({ timeout: 0 });
    warn.mockRestore();
    expect(await codes).toEqual(['ECONNRESET', 'ECONNRESET']);
  });
});

describe('datagrams', () => {
  async function udpSocket() {
    const socket = closing(dgram.createSocket('udp4'));
    await once(socket.bind(0, LOOPBACK.host), 'listening');
    return Object.assign(socket, { target: { ...LOOPBACK, port: socket.address().port } });
  }
  const bootstrap = new Bootstrap({ channel: DatagramChannel });

  test("pass whole between each session and its own upstream socket, until the server's close", async () => {
    const upstream = await udpSocket();
    upstream.on('message', (message, { port }) => upstream.send(message, port, LOOPBACK.host));
    const results = [];
    const server = await millrace.bindUdpSessions({
      ...LOOPBACK,
      async initializer(session) {
        results.push(await relay(session, await bootstrap.connect(upstream.target)));
      },
    });
    for (const sizes of [[1, 0, 1200], [60_000]]) {
      const client = await udpSocket();
      const replies = [];
      client.on('message', (message) => replies.push(message));
      for (const size of sizes) client.send(pattern(size), server.address.port, LOOPBACK.host);
      await until(() => replies.length === sizes.length);
      expect(replies.map((reply, i) => reply.equals(pattern(sizes[i])))).not.toContain(false);
    }
    await server.close({ timeout: 60_000 });
    expect(results.sort((x, y) => x.aToB - y.aToB)).toEqual([
      { aToB: 1201, bToA: 1201 },
      { aToB: 60_000, bToA: 60_000 },
    ]);
  });

  test("get a reply that comes after the server's close has begun", async () => {
    fakeTimers();
    const [upstream, client, heard] = [await udpSocket(), await udpSocket(), deferred()];
    const server = await millrace.bindUdpSessions({
      ...LOOPBACK,
      async initializer(session) {
        void relay(session, await bootstrap.connect(upstream.target));
        session.pipeline.addLast({ userEventTriggered: () => heard.resolve() });
      },
    });
    client.send('query', server.address.port, LOOPBACK.host);
    const [, { port }] = await once(upstream, 'message');
    const closed = server.close({ timeout: 60_000 });
    await heard;
    jest.advanceTimersByTime(999);
    await nextTurn();
    upstream.send('answer', port, LOOPBACK.host);
    expect(String((await once(client, 'message'))[0])).toBe('answer');
    jest.advanceTimersByTime(1);
    await closed;
  });

  test('go on after the upstream has refused one, and end with the session', async () => {
    const absent = dgram.createSocket('udp4');
    await once(absent.bind(0, LOOPBACK.host), 'listening');
    const target = { ...LOOPBACK, port: absent.address().port };
    const b = closing(await bootstrap.connect(target));
    await once(absent.close(), 'close');
    const [refusal, started] = [deferred(), deferred()];
    const initializer = (session) => {
      started.resolve({ session, result: relay(session, b) });
      b.pipeline.addLast({ exceptionCaught: (ctx, error) => refusal.resolve(error.code) });
    };
    const server = closing(await millrace.bindUdpSessions({ ...LOOPBACK, initializer }));
    (await udpSocket()).send('lost', server.address.port, LOOPBACK.host);
    const { session, result } = await started;
    expect([await refusal, b.isOpen]).toEqual(['ECONNREFUSED', true]);
    session.close();
    expect([await result, b.isOpen]).toEqual([{ aToB: 4, bToA: 0 }, false]);
  });

  test('need a connected channel, and one of their own kind', async () => {
    const bound = closing(await bootstrap.bind(LOOPBACK));
    const connected = closing(await bootstrap.connect((await udpSocket()).target));
    const stream = closing(new millrace.SocketChannel());
    expect((await failureOf(relay(bound, connected))).message).toContain('that is connected');
    expect((await failureOf(relay(stream, connected))).message).toContain('a stream, as a is');
  });
});

test('rejects bad arguments, and changes nothing then', async () => {
  const { a, b } = await established();
  const [x, y] = [1, 2].map(() => closing(new millrace.SocketChannel()));
  expect((await failureOf(relay(a, b))).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  expect((await failureOf(relay(x, x))).message).toContain('another channel');
  expect((await failureOf(relay(x, {}))).message).toContain('b must be a channel');
  expect((await failureOf(relay(x, y, { timeout: 1 }))).option).toBe('timeout');
  await nextTurn();
  expect([x.pipeline.names, y.pipeline.names]).toEqual([[], []]);
});
