const { once } = require('node:events');
const http = require('node:http');
const tls = require('node:tls');
const millrace = require('millrace');
const { closing } = require('../../support/closing');
const { deferred, nextTurn, thrownBy, until } = require('../../support/helpers');
const { listen, nodeConnect, readAll } = require('../../support/stream-peers');
const { failureOf, Recorder } = require('../../support/streams');
const { alpn, helloMessage, inRecords, padding, serverName } = require('./scripted-client');
const { certs, echo, nodeDial } = require('./support');

const { bindTcp, peekClientHello, SniHandler, TlsContext, TlsHandler } = millrace;
const HELLO = inRecords(helloMessage(serverName('A.test'), alpn('h2'), padding(3000)), 1000);
const alert = (description) => Buffer.of(21, 3, 3, 0, 2, 2, description);
const contextOf = (name, more) => new TlsContext({ isServer: true, ...certs[name], ...more });
const fakeTimers = () => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
afterEach(() => jest.useRealTimers());

/** A server with `sni` first. `accepted` has the `handler` that took its place, and what was `seen`. */
function serve(sni, ...handlers) {
  return listen((channel) => {
    const seen = new Recorder();
    channel.pipeline.addLast(sni, ...handlers, seen);
    return { channel, seen, handler: channel.pipeline.get(TlsHandler) };
  });
}

/** Resolves to the name on the server's certificate, or to the client's error. */
function shownTo(port, servername) {
  const socket = nodeDial(port, { servername, checkServerIdentity() {} });
  return once(socket, 'secureConnect').then(
    () => socket.getPeerCertificate().subject.CN,
    ({ code }) => code,
  );
}

describe('SniHandler', () => {
  test('matches names in any case, and wildcards for one label', async () => {
    const contexts = {
      'A.example': contextOf('server'),
      '*.b.example': contextOf('other'),
      'exact.b.example': contextOf('server'),
      'bücher.example': contextOf('other'),
    };
    const { port } = await serve(SniHandler.from(contexts));
    contexts['late.example'] = contexts['A.example'];
    const refused = 'ERR_SSL_TLSV1_UNRECOGNIZED_NAME';
    const expected = {
      'a.EXAMPLE': 'localhost',
      'X.b.example': 'other.test',
      'exact.b.example': 'localhost',
      'xn--bcher-kva.example': 'other.test',
      'late.example': 'localhost',
      'b.example': refused,
      'x.y.b.example': refused,
      constructor: refused,
      '': refused,
    };
    const actual = {};
    for (const name of Object.keys(expected)) actual[name] = await shownTo(port, name);
    expect(actual).toEqual(expected);
  });

  test('gives other names, and clients without one, the fallback', async () => {
    const { port } = await serve(SniHandler.from({ a: contextOf('server') }, contextOf('other')));
    expect([await shownTo(port, 'b'), await shownTo(port, '')]).toEqual([
      'other.test',
      'other.test',
    ]);
  });

  test('awaits the lookup, and encrypts what was written meanwhile', async () => {
    const lookup = jest.fn(() => nextTurn(contextOf('other', { ALPNProtocols: ['b'] })));
    const greeter = { channelActive: (ctx) => ctx.writeAndFlush('hello ') };
    const { port, accepted } = await serve(new SniHandler(lookup), greeter, echo);
    const socket = nodeDial(port, { servername: 'Other.test', ALPNProtocols: ['a', 'b'] });
    const { handler, channel } = await accepted;
    await handler.handshakeFuture;
    expect(channel.pipeline.names[0]).toBe('TlsHandler#0');
    expect(String(await readAll(socket.end('there')))).toBe('hello there');
    const hello = { servername: 'other.test', alpnProtocols: ['a', 'b'] };
    expect(lookup.mock.calls).toEqual([['other.test', hello]]);
    const { engine } = new TlsHandler();
    expect(handler).toMatchObject({ servername: 'other.test', alpnProtocol: 'b', engine });
  });

  const failure = new Error('No database');
  test.each([
    ['no context', () => undefined, HELLO, alert(112), 'there is no context for "a.test"'],
    ['a rejection', () => Promise.reject(failure), HELLO, alert(80), 'No database'],
    ['options for a context', () => certs.server, HELLO, alert(80), 'must be a TlsContext'],
    ["a client's context", async () => new TlsContext(), HELLO, alert(80), 'isServer: true'],
    ['HTTP', () => {}, 'GET / HTTP/1.1\r\n', Buffer.of(), 'did not begin with a ClientHello'],
    ['a huge hello', () => {}, inRecords(Buffer.of(1, 9, 0, 0)), alert(50), 'is longer than'],
  ])('closes and reports the cause after %s', async (_, lookup, input, answer, message) => {
    const { port, accepted } = await serve(new SniHandler(lookup));
    const socket = nodeConnect(port);
    socket.write(input);
    expect(await readAll(socket)).toEqual(answer);
    const { seen } = await accepted;
    await seen.saw('handlerRemoved');
    expect(seen.errors.map((error) => error.message)).toEqual([expect.stringContaining(message)]);
  });

  test('limits the lookup, and ignores a context that comes later', async () => {
    fakeTimers();
    const [asked, context] = [deferred(), deferred()];
    const lookup = () => (asked.resolve(), context);
    const { port, accepted } = await serve(new SniHandler(lookup, { handshakeTimeout: 500 }));
    nodeConnect(port).write(HELLO);
    const [{ handler, seen }] = await Promise.all([accepted, asked]);
    jest.advanceTimersByTime(500);
    context.resolve(contextOf('server'));
    await seen.saw('handlerRemoved');
    expect(handler.handshakeFuture.cause.code).toBe('ERR_MILLRACE_TLS_HANDSHAKE_TIMEOUT');
  });

  test('stops reading during the lookup', async () => {
    const { port, accepted } = await serve(new SniHandler(() => deferred()));
    nodeConnect(port)
      .on('error', () => {})
      .write(Buffer.concat([HELLO, Buffer.alloc(1 << 20)]));
    const { channel } = await accepted;
    expect(await until(() => channel.isReadingPaused)).toBe(true);
  });

  test("applies the chosen context's requireCloseNotify", async () => {
    const context = contextOf('server', { requireCloseNotify: true });
    const { port, accepted } = await serve(new SniHandler(() => context));
    const raw = nodeConnect(port);
    nodeDial(port, { socket: raw }).resume();
    const { handler, seen } = await accepted;
    await handler.handshakeFuture;
    raw.end();
    await seen.saw('handlerRemoved');
    expect(seen.errors.map(({ code }) => code)).toEqual(['ERR_MILLRACE_TLS_TRUNCATED']);
  });

  test('shakes hands behind a PROXY header that waits for the initializer', async () => {
    const header = deferred();
    const initializer = async (channel) => {
      const { pipeline } = channel;
      const notice = {
        channelRead: (ctx, message) => header.resolve(ctx.fireChannelRead(message)),
      };
      const sni = SniHandler.from({ localhost: contextOf('server') });
      pipeline.addLast(new millrace.HAProxyMessageDecoder(), notice, sni);
      channel.keepInput().startEarly();
      await pipeline.get(TlsHandler).handshakeFuture;
      channel.chain().respond((message) => message.sourceAddress ?? message);
    };
    const server = closing(await bindTcp({ host: '127.0.0.1', port: 0, initializer }));
    const socket = nodeConnect(server.address.port);
    socket.write('PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n');
    await header;
    const secure = nodeDial(server.address.port, { socket, servername: 'localhost' });
    expect(String(await readAll(secure.end(' says hello')))).toBe('192.0.2.1 says hello');
  });

  test('works before serveHttp', async () => {
    const web = http.createServer((request, response) =>
      response.end(`${request.socket.encrypted}`),
    );
    const sni = SniHandler.from({ localhost: contextOf('server') });
    const { port } = await listen((channel) => {
      channel.pipeline.addLast('tls', sni);
      expect(channel.pipeline.get('tls')).toBeInstanceOf(TlsHandler);
      millrace.serveHttp(channel, web);
    });
    const socket = nodeDial(port, { servername: 'localhost' });
    socket.write('GET / HTTP/1.0\r\n\r\n');
    expect(String(await readAll(socket))).toMatch(/\r\n\r\ntrue$/);
    web.close();
  });

  test.each([
    [() => new SniHandler({}), 'lookup'],
    [() => new SniHandler(() => {}, { timeout: 1 }), '"timeout"'],
    [() => SniHandler.from(new Map()), 'contexts'],
    [() => SniHandler.from({ 'a*.example': contextOf('server') }), 'a*.example'],
    [() => SniHandler.from({ a: contextOf('server'), A: contextOf('other') }), 'differs from'],
    [() => SniHandler.from({ a: certs.server }), 'must be a TlsContext'],
    [() => SniHandler.from({}, new TlsContext()), 'fallback'],
  ])('refuses %s', (make, text) => {
    expect(thrownBy(make).message.replaceAll("'", '"')).toContain(text);
  });
});

describe('peekClientHello', () => {
  /** A server whose initializer peeks and then awaits `next`. `peeked` has the channel and its hello. */
  async function peeking(next, { before = [], timeout, autoRead } = {}) {
    const [began, peeked] = [deferred(), deferred()];
    const initializer = async (channel) => {
      channel.pipeline.addLast(...before);
      began.resolve(channel);
      const hello = await peekClientHello(channel, { timeout }).catch((error) => error);
      peeked.resolve({ channel, hello });
      await next?.(channel);
    };
    const childOptions = { autoRead };
    const server = await bindTcp({ host: '127.0.0.1', port: 0, childOptions, initializer });
    closing({ close: () => server.close() });
    return { server, port: server.address.port, began, peeked };
  }

  const echoLater = async (channel) => {
    for (let turn = 0; turn < 5; turn++) await nextTurn();
    channel
      .setOption('autoRead', true)
      .chain()
      .respond((bytes) => bytes);
  };

  test.each([
    ['a hello', HELLO, { servername: 'a.test', alpnProtocols: ['h2'] }],
    ['other traffic', Buffer.from('SSH-2.0-test\r\n'), undefined],
    ['half a hello', HELLO.subarray(0, 1500), undefined],
  ])('leaves %s and its end for a later handler', async (_, input, expected) => {
    for (const autoRead of [true, false]) {
      const { port, peeked } = await peeking(echoLater, { autoRead });
      const socket = nodeConnect(port, { noDelay: true });
      await new Promise((resolve) => socket.write(input.subarray(0, 3), resolve));
      await nextTurn();
      expect(await readAll(socket.end(input.subarray(3)))).toEqual(input);
      expect((await peeked).hello).toEqual(expected);
    }
  });

  test.each(['addLast', 'addFirst'])(
    'keeps the plaintext of a TlsHandler from %s until the initializer is done',
    async (add) => {
      const { port } = await peeking(async (channel) => {
        const handler = new TlsHandler(contextOf('server'));
        channel.pipeline[add](handler);
        await handler.handshakeFuture;
        await until(() => channel.isReadingPaused);
        await echoLater(channel);
      });
      expect(String(await readAll(nodeDial(port).end('early')))).toBe('early');
    },
  );

  test('keeps the end of a TLS client that has sent no data for the handlers that follow', async () => {
    fakeTimers();
    const { port } = await peeking(async (channel) => {
      await new Promise((resolve) =>
        channel.pipeline.addLast(new TlsHandler(contextOf('server')), {
          channelInputClosed: (ctx) => resolve(void ctx.fireChannelInputClosed()),
        }),
      );
      for (let turn = 0; turn < 5; turn++) await nextTurn();
      channel.writeAndFlush('banner');
    });
    const socket = nodeDial(port);
    await once(socket, 'secureConnect');
    expect(String(await readAll(socket.end()))).toBe('banner');
  });

  test.each([
    [
      'iterates',
      async (channel) => {
        for await (const bytes of channel) channel.writeAndFlush(bytes);
      },
    ],
    ['awaits the close', (channel) => channel.pipeline.addLast(echo).channel.closeFuture],
  ])('lets the channel close while its initializer %s', async (_, next) => {
    const { port } = await peeking(next);
    expect(String(await readAll(nodeConnect(port).end('text')))).toBe('text');
  });

  test('reads behind a PROXY header, which waits too', async () => {
    const seen = new Recorder();
    const before = [new millrace.HAProxyMessageDecoder()];
    const { port, began, peeked } = await peeking((each) => each.pipeline.addLast(seen), {
      before,
    });
    const socket = nodeConnect(port);
    socket.write('PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n');
    const { pipeline } = await began;
    await until(() => !pipeline.get(before[0]));
    socket.end(HELLO);
    expect((await peeked).hello.servername).toBe('a.test');
    await seen.saw('handlerRemoved');
    const [header, ...rest] = seen.messages;
    expect([header.sourceAddress, Buffer.concat(rest)]).toEqual(['192.0.2.1', HELLO]);
    header.release();
  });

  test('takes silence for other traffic, and rejects a hello that stalls', async () => {
    fakeTimers();
    const outcomes = [];
    for (const input of [[], HELLO.subarray(0, 9)]) {
      const { server, port, began, peeked } = await peeking((each) => each.close(), {
        timeout: 50,
      });
      nodeConnect(port).write(Buffer.from(input));
      await began;
      await until(() => server.stats().then(([stats]) => stats.receivedBytes === input.length));
      jest.advanceTimersByTime(50);
      outcomes.push((await peeked).hello?.code);
    }
    expect(outcomes).toEqual([undefined, 'ERR_MILLRACE_TLS_HANDSHAKE_TIMEOUT']);
  });

  test.each([
    ['at once', ''],
    ['inside its hello', HELLO.subarray(0, 9)],
  ])('closes behind a client that leaves %s, though no handler is added', async (_, input) => {
    const { port, peeked } = await peeking();
    nodeConnect(port).end(input);
    const { channel, hello } = await peeked;
    await channel.closeFuture;
    expect(hello).toBeUndefined();
  });

  test('lets the initializer answer and end without reading the rest', async () => {
    const { port } = await peeking((channel) => (channel.write('no'), channel.end()));
    const socket = nodeConnect(port);
    socket.write(Buffer.alloc(100_000));
    expect(String(await readAll(socket))).toBe('no');
  });

  test("ends a silent client at its server's close, and tells a later chain of that close", async () => {
    const resume = deferred();
    const next = (channel) => resume.then(() => channel.chain().respond((bytes) => bytes));
    const { server, port, peeked } = await peeking(next);
    const [silent, talker] = [nodeConnect(port), nodeConnect(port)];
    talker.write('ping');
    await peeked;
    const closed = server.close({ timeout: 60_000 });
    expect(String(await readAll(silent))).toBe('');
    resume.resolve();
    expect(String(await readAll(talker))).toBe('ping');
    await closed;
  });

  test('rejects bad arguments', async () => {
    const channel = closing(new millrace.EmbeddedChannel());
    expect((await failureOf(peekClientHello(channel, { timeout: -1 }))).option).toBe('timeout');
    expect((await failureOf(peekClientHello(tls))).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
  });
});
