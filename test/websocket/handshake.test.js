// The opening handshake in both roles, and `ws` as a peer.
const { once } = require('node:events');
const { HttpResponse } = require('millrace/http');
const { acceptWebSocket, connectWebSocket } = require('millrace/websocket');
const { WebSocket, WebSocketServer } = require('ws');
const { closing } = require('../support/closing');
const { deferred, nextTurn, until } = require('../support/helpers');
const support = require('./support');

const { CLOSE, dial, host, listenRaw, PING, serve, status, TEXT } = support;
const { upgradeRequest, upgradeResponse } = support;
const echo = (chain) => chain.respond((message) => message);

afterEach(() => jest.useRealTimers());

describe('a server', () => {
  async function answerTo(request, options) {
    const raw = dial(await serve((each) => acceptWebSocket(each, echo, options))).send(request);
    const { line, headers } = await raw.head();
    const size = Number(headers['content-length'] ?? 0);
    const { body } = await raw.take((bytes) => bytes.length >= size && { body: `${bytes}`, size });
    return { status: Number(line.split(' ')[1]), headers, body };
  }

  test("accepts the RFC's example, in any case and among other tokens", async () => {
    const request = upgradeRequest({ Upgrade: 'WebSocket', Connection: 'keep-alive, UPGRADE' });
    expect(await answerTo(request, { headers: { 'set-cookie': 'a=1' } })).toMatchObject({
      status: 101,
      headers: {
        upgrade: 'websocket',
        connection: expect.stringMatching(/^upgrade$/i),
        'sec-websocket-accept': 's3pPLMBiTxaQ9kYGzzhZRbK+xOo=',
        'set-cookie': 'a=1',
      },
    });
  });

  test.each([
    [426, /Upgrade/, { Upgrade: undefined }, undefined, { upgrade: 'websocket' }],
    [426, /Upgrade/, { Upgrade: 'h2c' }],
    [400, /Connection/, { Connection: 'keep-alive' }],
    [405, /GET/, {}, 'POST / HTTP/1.1', { allow: 'GET' }],
    [400, /HTTP\/1.1/, {}, 'GET / HTTP/1.0'],
    [400, /Key/, { 'Sec-WebSocket-Key': undefined }],
    [400, /Key/, { 'Sec-WebSocket-Key': 'c2hvcnQ=' }],
    [400, /Key/, { 'sec-websocket-key': 'dGhlIHNhbXBsZSBub25jZQ==' }],
    [426, /13/, { 'Sec-WebSocket-Version': 8 }, undefined, { 'sec-websocket-version': '13' }],
    [400, /Version/, { 'Sec-WebSocket-Version': undefined }],
    [400, /Protocol/, { 'Sec-WebSocket-Protocol': 'a b' }],
  ])('refuses with %i and %s for %j', async (...[code, cause, fields, line, headers = {}]) => {
    const answer = await answerTo(upgradeRequest(fields, line));
    expect(answer).toMatchObject({ status: code, headers, body: expect.stringMatching(cause) });
  });

  const listed = ['https://App.example:443/', 'capacitor://localhost'];
  test.each([
    ['http://example.test', undefined, 101],
    ['https://EXAMPLE.test:443', undefined, 101],
    ['http://example.test:81', undefined, 403],
    ['http://example.test.other.test', undefined, 403],
    ['http://other.test@example.test', undefined, 403],
    ['null', undefined, 403],
    ['null', '*', 101],
    ['https://app.example', listed, 101],
    ['capacitor://localhost', listed, 101],
    ['http://app.example', listed, 403],
    ['http://example.test', listed, 403],
    [undefined, listed, 101],
  ])('answers the origin %j, under %j, with %i', async (Origin, origins, code) => {
    expect((await answerTo(upgradeRequest({ Origin }), { origins })).status).toBe(code);
  });

  test.each([
    ['v1, v2', 'v2'],
    ['v1', 'v1'],
    ['V1, v3', undefined],
    [undefined, undefined],
  ])('chooses from the subprotocols %j: %j', async (offer, chosen) => {
    const request = upgradeRequest({ 'Sec-WebSocket-Protocol': offer });
    const { headers } = await answerTo(request, { protocols: ['v2', 'v1'] });
    expect(headers['sec-websocket-protocol']).toBe(chosen);
  });

  test('keeps the frames that come with the handshake, through two awaits', async () => {
    const setUp = async (chain, socket) => {
      const upper = chain.map({ decode: (text) => text.toUpperCase() });
      await nextTurn().then(nextTurn).then(nextTurn);
      echo(upper);
      await socket.closed;
    };
    const server = await serve(async (request) => acceptWebSocket(await nextTurn(request), setUp));
    const raw = dial(server).send(
      upgradeRequest(),
      [TEXT, 'a'],
      [TEXT, 'b'],
      [CLOSE, status(1000)],
    );
    raw.socket.end();
    await raw.head();
    expect(await raw.rest()).toEqual(['text A', 'text B', 'close 1000']);
  });

  test('lets an async setUp read the channel with for await', async () => {
    const setUp = async ({ channel }) => {
      await nextTurn();
      for await (const message of channel) channel.writeAndFlush(message);
    };
    const raw = dial(await serve((request) => acceptWebSocket(request, setUp)));
    await raw.send(upgradeRequest(), [TEXT, 'a']).head();
    expect(await raw.nextLine()).toBe('text a');
    expect(await raw.send([CLOSE, status(1000)]).rest()).toEqual(['close 1000']);
  });

  test("keeps an early step's error for onError, and then leaves no handler behind", async () => {
    const [failed, built] = [deferred(), deferred()];
    const decode = (text) => {
      if (text === 'bad') throw (failed.resolve(), new Error('Bad'));
      return text;
    };
    const setUp = async (chain, socket) => {
      const checked = chain.map({ decode });
      await failed;
      checked.respond((text) => text, { onError: (error, { send }) => void send(error.message) });
      built.resolve({ pipeline: chain.channel.pipeline, last: chain.channel.pipeline.last() });
      await socket.closed;
    };
    const raw = dial(await serve((request) => acceptWebSocket(request, setUp)));
    await raw.send(upgradeRequest(), [TEXT, 'bad'], [TEXT, 'good']).head();
    expect([await raw.nextLine(), await raw.nextLine()]).toEqual(['text Bad', 'text good']);
    const { pipeline, last } = await built;
    expect(pipeline.last()).toBe(last);
    expect(pipeline.names).toHaveLength(4);
  });

  test('answers the messages that wait for an async setUp when it closes', async () => {
    const [started, ready] = [deferred(), deferred()];
    const setUp = async (chain) => {
      started.resolve({ channel: chain.channel });
      await ready;
      echo(chain);
    };
    const server = await serve((request) => acceptWebSocket(request, setUp));
    const raw = dial(server).send(upgradeRequest(), [TEXT, 'a'], [TEXT, 'b']);
    const { channel } = await started;
    await raw.head();
    void server.close();
    await until(() => channel.isEnding);
    await nextTurn().then(nextTurn).then(ready.resolve);
    const lines = [await raw.nextLine(), await raw.nextLine(), await raw.nextLine()];
    expect(lines).toEqual(['text a', 'text b', 'close 1001']);
  });

  test('upgrades a connection that has served requests, a refused upgrade among them', async () => {
    const raw = dial(await serve((request) => acceptWebSocket(request, echo)));
    raw.send(upgradeRequest({ Upgrade: undefined }, 'HEAD / HTTP/1.1'), upgradeRequest(), [
      TEXT,
      'a',
    ]);
    expect([(await raw.head()).line, (await raw.head()).line].join()).toMatch(/ 405 .* 101 /);
    expect(await raw.nextLine()).toBe('text a');
  });

  test.each([
    [{ protocol: 'a' }, 'protocol'],
    [{ protocols: ['a b'] }, 'protocols'],
    [{ origins: ['example.com'] }, 'origins'],
    [{ maxMessageSize: 0 }, 'maxMessageSize'],
    [{ compression: { level: 10 } }, 'level'],
    [{ headers: { Upgrade: 'x' } }, 'headers'],
  ])('throws for the options %j', async (options, option) => {
    const thrown = deferred();
    const server = await serve((request) => {
      try {
        return acceptWebSocket(request, echo, options);
      } catch (error) {
        return (thrown.resolve(error), 'thrown');
      }
    });
    dial(server).send(upgradeRequest());
    expect(await thrown).toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
  });
});

describe('a client', () => {
  async function start(options, change = (url) => url) {
    const { url, accepted } = await listenRaw();
    const outcome = connectWebSocket(change(url), options).then(
      (client) => (closing({ close: () => client.chain.channel.abort() }), client),
      (error) => error,
    );
    return { outcome, url, ...(await accepted) };
  }

  test("sends the URL's target and credentials, and the caller's headers", async () => {
    const options = { protocols: ['a', 'b'], headers: { Origin: 'http://a.test' } };
    const change = (url) => `${url.replace('//', '//me:p%40ss@')}é?q=a b`;
    const { raw, request, outcome, url } = await start(options, change);
    expect(request.line).toBe('GET /%C3%A9?q=a%20b HTTP/1.1');
    expect(request.headers).toMatchObject({
      host: new URL(url).host,
      authorization: `Basic ${btoa('me:p@ss')}`,
      origin: 'http://a.test',
      'sec-websocket-protocol': 'a, b',
      'sec-websocket-version': '13',
    });
    raw.send(upgradeResponse(request, { 'Sec-WebSocket-Protocol': 'b', 'Set-Cookie': 'a=1' }));
    const { socket, headers } = await outcome;
    expect([socket.protocol, headers.get('set-cookie')]).toEqual(['b', 'a=1']);
  });

  test('keeps early messages until its chain has an end, and answers a ping meanwhile', async () => {
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request), [PING], [TEXT, 'a'], [TEXT, 'b'], [CLOSE, status(4000)]);
    const { chain, socket } = await outcome;
    const upper = chain.map({ decode: (text) => text.toUpperCase() });
    expect(await raw.nextLine()).toBe('pong ');
    await nextTurn().then(nextTurn);
    const peer = upper.receive((text) => peer.send(text));
    expect(await raw.rest()).toEqual(['text A', 'text B', 'close 4000']);
    expect((await socket.closed).code).toBe(4000);
  });

  test('keeps early messages behind an added handler too', async () => {
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request), [TEXT, 'a'], [CLOSE, status(1000)]);
    const seen = deferred();
    const channelRead = (ctx, text) => seen.resolve(void ctx.fireChannelRead(text));
    const chain = (await outcome).chain.add({ channelRead });
    await seen;
    echo(chain);
    expect(await raw.rest()).toEqual(['text a', 'close 1000']);
  });

  test('tells onError of a bad frame that comes with the response', async () => {
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request), [3]);
    const failed = deferred();
    (await outcome).chain.receive(() => {}, { onError: failed.resolve });
    expect([(await failed).closeCode, await raw.rest()]).toEqual([1002, ['close 1002']]);
  });

  test('can be read with for await', async () => {
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request), [TEXT, 'a'], [TEXT, 'b'], [CLOSE, status(1000)]).rest();
    const got = [];
    for await (const message of (await outcome).chain.channel) got.push(message);
    expect(got).toEqual(['a', 'b']);
  });

  test('closes although nothing has taken its messages', async () => {
    support.fakeTimers();
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request), [support.BINARY, 'unread']);
    const { chain, socket } = await outcome;
    await until(() => chain.channel.isReadingPaused);
    socket.close();
    expect(await raw.nextLine()).toBe('close 1000');
    await raw.send([CLOSE, status(1000)]).rest();
    expect((await socket.closed).code).toBe(1000);
  });

  test('reads a response that comes a byte at a time, behind an interim one', async () => {
    const { raw, request, outcome } = await start();
    const interim = Buffer.from('HTTP/1.1 103 Early Hints\r\n\r\n');
    for (const byte of [...interim, ...upgradeResponse(request)]) {
      await nextTurn(raw.send(Buffer.of(byte)));
    }
    echo((await outcome).chain);
    expect(await raw.send([TEXT, 'a']).nextLine()).toBe('text a');
  });

  test.each([
    [/302/, { Location: '/other' }, 'HTTP/1.1 302 Found'],
    [/not HTTP/, {}, 'SSH-2.0'],
    [/Upgrade/, { Upgrade: 'h2c' }],
    [/Connection/, { Connection: undefined }],
    [/Accept/, { 'Sec-WebSocket-Accept': 's3pPLMBiTxaQ9kYGzzhZRbK+xOo=' }],
    [/Protocol/, { 'Sec-WebSocket-Protocol': 'unasked' }],
    [/malformed/, { 'Bad Name': 'x' }],
    [/16384 bytes/, { Long: 'x'.repeat(17_000) }],
  ])('rejects with %s', async (...[cause, headers, line]) => {
    const { raw, request, outcome } = await start();
    raw.send(upgradeResponse(request, headers, line));
    const message = expect.stringMatching(cause);
    expect(await outcome).toMatchObject({ code: 'ERR_MILLRACE_WEBSOCKET_HANDSHAKE', message });
  });

  test("has a refusal's status and cause", async () => {
    const { url } = await serve(() => new HttpResponse('Sign in\nfirst', { status: 401 }));
    await expect(connectWebSocket(url)).rejects.toMatchObject({
      status: 401,
      message: expect.stringMatching(/401.*Sign in\\nfirst/),
    });
  });

  test('rejects if the server leaves, is silent, or the signal aborts', async () => {
    const left = await start();
    left.raw.socket.end('HTTP/1.1 101');
    expect((await left.outcome).message).toMatch(/closed/);

    const aborter = new AbortController();
    const aborted = await start({ signal: aborter.signal });
    aborter.abort();
    expect((await aborted.outcome).name).toBe('AbortError');

    support.fakeTimers();
    const silent = await start();
    jest.advanceTimersByTime(30_000);
    expect((await silent.outcome).message).toMatch(/handshakeTimeout/);
  });

  test.each([
    ['ftp://127.0.0.1/', {}, /^url/],
    ['ws://127.0.0.1/#part', {}, /^url/],
    ['127.0.0.1', {}, /^url/],
    ['ws://127.0.0.1/', { tls: {} }, /"tls"/],
    ['ws://127.0.0.1/', { origins: '*' }, /origins/],
    ['ws://127.0.0.1/', { headers: { a: 'b\r\nc: d' } }, /header/i],
    ['ws://127.0.0.1/', { headers: { 'Sec-WebSocket-Key': 'a' } }, /"headers"/],
  ])('refuses %s with %j before it connects', async (url, options, cause) => {
    await expect(connectWebSocket(url, options)).rejects.toThrow(cause);
  });
});

describe.each([false, true])('with compression %s', (compression) => {
  const text = 'naïve 😀 '.repeat(20_000);

  test('ws is a client', async () => {
    const setUp = (chain, socket) => chain.respond((message) => `${socket.protocol} ${message}`);
    const { url } = await serve((request) =>
      acceptWebSocket(request, setUp, { compression, protocols: ['chat'] }),
    );
    const client = new WebSocket(url, 'chat');
    await once(client, 'open');
    client.send(text, { fin: false });
    client.send('!');
    expect(String((await once(client, 'message'))[0])).toBe(`chat ${text}!`);
    expect(client.extensions).toBe(compression ? 'permessage-deflate' : '');
    client.close(4000, 'bye');
    expect((await once(client, 'close')).map(String)).toEqual(['4000', 'bye']);
  });

  test('ws is a server', async () => {
    const server = new WebSocketServer({ host, port: 0, perMessageDeflate: true });
    closing({ close: () => new Promise((done) => server.close(done)) });
    server.on('connection', (peer) =>
      peer.on('message', (data, binary) => peer.send(data, { binary })),
    );
    await once(server, 'listening');
    const url = `ws://${host}:${server.address().port}`;
    const { chain, socket } = await connectWebSocket(url, { compression });
    const { request } = chain.requester();
    const [first, second, bytes] = await Promise.all(
      [text, text, Buffer.of(1)].map((m) => request(m)),
    );
    expect([first, second, bytes.toString('hex'), bytes.release()]).toEqual([
      text,
      text,
      '01',
      true,
    ]);
    socket.close(4000, 'bye');
    expect(await socket.closed).toEqual({ code: 4000, reason: 'bye' });
  });
});
