const fs = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { Readable } = require('node:stream');
const { inspect } = require('node:util');
const { gzipSync } = require('node:zlib');
const { bindTcp, FileRegion, Unpooled } = require('millrace');
const { fromFetch, HttpError, HttpHeaders } = require('millrace/http');
const { HttpResponse, HttpServerCodec } = require('millrace/http');
const { closing } = require('../support/closing');
const { deferred, inChild, nextTurn, sleep, thrownBy, until } = require('../support/helpers');
const { HOST, nodeConnect, readAll, stalled } = require('../support/stream-peers');
const { allClosed, chunked, get, post, request, serve, warnings } = require('./support');

const MIB = 2 ** 20;
const LAYERS = [
  ['TCP', false],
  ['TLS', true],
];
const EVENTS = { headers: { 'Content-Type': 'text/event-stream' } };
const EXPECT = 'Expect: 100-continue\r\n';
const UPGRADE = 'Connection: Upgrade\r\nUpgrade: echo\r\n';

const headOf = (target, length, lines = '') =>
  request(`POST ${target}`, `${lines}Content-Length: ${length}\r\n\r\n`);
const warned = () => warnings.splice(0).map(({ message }) => message);
const echo = async (incoming) => `${incoming.path}${await incoming.text()}`;

async function* chunksOf(...chunks) {
  for (const chunk of chunks) {
    await nextTurn();
    if (chunk instanceof Error) throw chunk;
    yield chunk;
  }
}

/** A stream that gives only what the test pushes, and a promise of its destruction. */
function openSource() {
  const source = new Readable({ read() {} });
  return [source, new Promise((resolve) => source.on('close', resolve))];
}

describe('a request', () => {
  test('has its parts, also after its response', async () => {
    const seen = [];
    const { connect } = await serve((incoming) => (seen.push(incoming), ''));
    const lines = 'Cookie: a=1\r\nX-A: 1\r\ncookie: b=2\r\nx-a: 2\r\n';
    const client = connect().send(
      post('/a%20b?q=m+r&q=%C3%A9', '\xef\xbb\xbf{"a":"\xc3\xa9"}', lines),
      get('http://other:81?x=1'),
    );
    await client.take(2);
    const [first, second] = seen;
    expect(first).toMatchObject({ method: 'POST', path: '/a%20b', version: '1.1', host: 'test' });
    expect(first.query.getAll('q')).toEqual(['m r', 'é']);
    const { headers } = first;
    expect([headers.get('COOKIE'), headers.get('x-a')]).toEqual(['a=1; b=2', '1, 2']);
    expect([headers.getAll('X-a'), headers.has('Host')]).toEqual([['1', '2'], true]);
    expect([headers.get('constructor'), headers.has('x')]).toEqual([undefined, false]);
    expect([await first.json(), await first.text()]).toEqual([{ a: 'é' }, '{"a":"é"}']);
    expect(() => first.body[Symbol.asyncIterator]()).toThrow(/read already/);
    expect(second).toMatchObject({ url: 'http://other:81?x=1', path: '/', host: 'other:81' });
    expect([second.query.get('x'), await second.text()]).toEqual(['1', '']);
    expect(inspect(second)).toBe("<HttpRequest GET http://other:81?x=1 { host: 'test' }>");
  });

  test.each([1, 2, undefined])('is answered in order at concurrency %s', async (concurrency) => {
    const reply = async (incoming) => {
      const index = Number(incoming.query.get('i'));
      if (index % 7 === 0) await sleep(1);
      if (index % 5 === 0) return new HttpResponse(incoming.body);
      return index % 5 === 1 ? 'unread' : incoming.text();
    };
    const { connect } = await serve(reply, { concurrency });
    const bodies = Array.from({ length: 300 }, (_, i) => `${i}`.repeat(i % 43 ? 1 : 70_000));
    const texts = bodies.map((body, i) =>
      i % 2
        ? post(`/?i=${i}`, body)
        : chunked(`/?i=${i}`, `${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`),
    );
    const client = connect().send(...texts);
    client.socket.end();
    const expected = bodies.map((body, i) => `200 ${i % 5 === 1 ? 'unread' : body}`);
    expect((await client.take(300)).filter((each, i) => each !== expected[i])).toEqual([]);
    expect(await client.ended()).toBe('');
  });

  test.each(['end', 'resetAndDestroy'])('is aborted by %s() at concurrency 1', async (leave) => {
    const began = deferred();
    const reply = ({ signal }) => (began.resolve(), sleep(60_000, undefined, { signal }));
    const served = await serve(reply, { concurrency: 1 });
    const client = served.connect().send(get());
    await began;
    client.socket[leave]();
    await allClosed(served);
    expect(served.channels.map(({ isOpen }) => isOpen)).toEqual([false]);
  });

  test.each([1, 3])('says close after context.close(), at concurrency %s', async (concurrency) => {
    const reply = async ({ path }, context) => {
      await nextTurn();
      if (path === '/last') context.close();
      return path;
    };
    const { connect } = await serve(reply, { concurrency });
    const client = connect().send(get('/first'), get('/last'), get('/behind'));
    expect((await client.next()).headers.connection).toBeUndefined();
    expect(await client.next()).toMatchObject({ body: '/last', headers: { connection: 'close' } });
    expect(await client.ended()).toBe('');
  });

  test('waits as bytes behind 128 that are unanswered', async () => {
    const go = deferred();
    let calls = 0;
    const { connect } = await serve(() => (calls++, go));
    const client = connect().send(get().repeat(200));
    await until(() => calls >= 128);
    expect(await stalled(() => calls)).toBe(128);
    go.resolve('done');
    expect(await client.take(200)).toEqual(Array(200).fill('200 done'));
  });

  test('ends the connection as its version and its Connection header say', async () => {
    const { connect } = await serve(({ path }) =>
      path === '/stream' ? new HttpResponse(chunksOf('a', 'b')) : 'ab',
    );
    const kept = 'HTTP/1.0\r\nConnection: keep-alive\r\n\r\n';
    for (const last of ['GET / HTTP/1.0\r\n\r\n', get('/', 'Connection: a, Close\r\n')].concat(
      `GET /stream ${kept}`,
    )) {
      const client = connect().send(`GET / ${kept}`, last, get());
      expect((await client.next()).headers.connection).toBe('keep-alive');
      const { headers, body } = await client.next();
      expect([headers.connection, headers['transfer-encoding']]).toEqual(['close', undefined]);
      expect([body, await client.ended()]).toEqual(['ab', '']);
    }
  });
});

describe("a request's body", () => {
  test.each(LAYERS)("arrives at its reader's pace, over %s", async (_, isSecure) => {
    const [go, size] = [deferred(), 48 * MIB];
    const reply = async ({ body }) => {
      let total = 0;
      for await (const piece of body) total += (await go, piece.length);
      return `${total}`;
    };
    const { connect } = await serve(reply, { isSecure, concurrency: 1 });
    const client = connect().send(headOf('/', size));
    const block = Buffer.alloc(MIB);
    let sent = 0;
    const sending = (async () => {
      for (; sent < size; sent += MIB)
        await new Promise((done) => client.socket.write(block, done));
    })();
    expect(await stalled(() => sent + 1)).toBeLessThan(size);
    go.resolve();
    await sending;
    expect(await client.take(1)).toEqual([`200 ${size}`]);
  });

  test('is skipped if it is left unread, or else ends the connection', async () => {
    const seen = [];
    const reply = async (incoming) => {
      seen.push(incoming);
      if (incoming.path === '/part') for await (const piece of incoming.body) if (piece) break;
      return incoming.path;
    };
    const { connect } = await serve(reply, { codec: { maxBodySize: 100 } });
    const hidden = get('/hidden');
    const client = connect();
    for (const target of ['/none', '/part']) {
      client.send(headOf(target, hidden.length + 1), ' ');
      expect(await client.take(1)).toEqual([`200 ${target}`]);
      client.send(hidden);
    }
    client.send(headOf('/long', 101));
    expect(await client.next()).toMatchObject({ body: '/long', headers: { connection: 'close' } });
    await expect(seen[0].text()).rejects.toThrow(/discarded/);

    const endless = connect().send(chunked('/chunks'));
    await endless.next();
    endless.send('1\r\na\r\n'.repeat(50));
    expect(await endless.ended()).toBe('');
    expect(seen.map(({ path }) => path)).toEqual(['/none', '/part', '/long', '/chunks']);
  });

  test('goes on to a reader that began before the response', async () => {
    const texts = [];
    const { connect } = await serve((incoming) => (texts.push(incoming.text()), 'early'));
    const client = connect().send(headOf('/', 4, 'Connection: close\r\n'), 'ab');
    expect(await client.take(1)).toEqual(['200 early']);
    client.send('cd');
    expect([await texts[0], await client.ended()]).toEqual(['abcd', '']);
  });

  test('is asked for with 100 Continue only when it is read, and in its turn', async () => {
    const go = deferred();
    const replies = {
      '/slow': () => go,
      '/read': echo,
      '/pipe': ({ body }) => new HttpResponse(body),
      '/events': ({ body }) => new HttpResponse(body, EVENTS),
      '/refuse': () => new HttpResponse(null, { status: 401 }),
    };
    const paths = [];
    const reply = (incoming) => (paths.push(incoming.path), replies[incoming.path](incoming));
    const { connect } = await serve(reply);
    const client = connect().send(get('/slow'), headOf('/read', 2, EXPECT));
    await until(() => paths.length === 2);
    go.resolve('slow');
    expect(await client.take(2)).toEqual(['200 slow', '100 ']);
    expect(await client.send('ab').take(1)).toEqual(['200 /readab']);
    for (const target of ['/pipe', '/events']) {
      expect(await client.send(headOf(target, 2, EXPECT)).take(1)).toEqual(['100 ']);
      expect(await client.send('cd').take(1)).toEqual(['200 cd']);
    }
    const refusal = await client.send(headOf('/refuse', 2, EXPECT)).next();
    expect(refusal).toMatchObject({ status: 401, headers: { connection: 'close' } });
    const tooLong = connect().send(headOf('/read', MIB + 1, EXPECT));
    expect((await tooLong.next()).status).toBe(413);
  });

  test('gives 400 for bad JSON and 413 above maxBodySize, without onError', async () => {
    const onError = jest.fn();
    const reply = async (incoming) => HttpResponse.json(await incoming.json());
    const { connect } = await serve(reply, { onError, codec: { maxBodySize: 4 } });
    const client = connect().send(post('/', '{'), post('/', '1234'), chunked('/', '3\r\n123\r\n'));
    expect(await client.take(2)).toEqual([expect.stringMatching(/^400 .*JSON/), '200 1234']);
    client.send('2\r\n45\r\n');
    expect(await client.take(1)).toEqual(['413 The body is longer than the limit of 4 bytes']);
    expect([await client.ended(), onError.mock.calls]).toEqual(['', []]);
  });

  test.each(LAYERS)(
    'has its refusal reach a client that still sends, on %s',
    async (_, isSecure) => {
      const { connect } = await serve(echo, { isSecure });
      const client = connect({ allowHalfOpen: true }).send(headOf('/', 16 * MIB));
      client.socket.pause();
      for (const pause of [150, 0]) {
        await sleep(pause);
        await new Promise((done) => client.socket.write(Buffer.alloc(8 * MIB), done));
      }
      client.socket.resume();
      expect([(await client.next()).status, await client.ended()]).toEqual([413, '']);
    },
  );

  test.each(['end', 'resetAndDestroy'])('fails, and aborts the signal, at %s()', async (leave) => {
    const began = deferred();
    const served = await serve((incoming) => {
      began.resolve({ signal: incoming.signal, text: incoming.text() });
      return echo(incoming);
    });
    const client = served.connect().send(headOf('/', 10), 'half');
    const { signal, text } = await began;
    client.socket[leave]();
    await expect(text).rejects.toMatchObject({ code: 'ERR_MILLRACE_HTTP', status: 400 });
    await allClosed(served);
    expect(signal.aborted).toBe(true);
  });
});

describe("a request's text", () => {
  const JSON_TEXT = '{"a":"é"}';
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const typed = (charset) => `content-TYPE: application/json; Charset=${charset}\r\n`;
  const [latin1, read] = [Buffer.from(JSON_TEXT, 'latin1'), /^200 \xc3\xa9$/];

  test.each([
    ['a quoted charset', typed('"UTF-8"'), Buffer.from(`\ufeff${JSON_TEXT}\r\n`), read],
    ['Latin-1', typed('ISO-8859-1'), latin1, read],
    ['windows-1252', typed('cp1252'), Buffer.from('{"a":"\x80"}', 'latin1'), /^200 \xe2\x82\xac$/],
    ['UTF-16 from Windows', typed('utf-16'), utf16(`\ufeff${JSON_TEXT}`), read],
    ['UTF-16 from Java', typed('UTF-16'), utf16(`\ufeff${JSON_TEXT}`).swap16(), read],
    ['a charset of another header', 'Accept: a/b; charset=latin1\r\n', latin1, /^400 .*utf-8/],
    ['UTF-16 with no charset', '', utf16(`\ufeff${JSON_TEXT}`), /^400 .*utf-8.*charset/],
    ['an unknown charset', typed('runes'), latin1, /^415 .*runes/],
    ['compression', 'Content-Encoding: gzip\r\n', gzipSync(JSON_TEXT), /^415 .*gzip/],
  ])('with %s is read, or refused with the cause', async (_, lines, bytes, expected) => {
    const { connect } = await serve(async (incoming) =>
      incoming.path === '/json' ? (await incoming.json()).a : JSON.parse(await incoming.text()).a,
    );
    const requests = ['/json', '/text'].map((each) => post(each, bytes.toString('latin1'), lines));
    for (const reply of await connect()
      .send(...requests)
      .take(2))
      expect(reply).toMatch(expected);
  });
});

describe('a response', () => {
  let file;
  const content = 'abcdefghij'.repeat(20_000);
  beforeAll(() => {
    file = path.join(fs.mkdtempSync(path.join(tmpdir(), 'millrace-')), 'file');
    fs.writeFileSync(file, content);
  });
  afterAll(() => fs.rmSync(path.dirname(file), { recursive: true }));

  const buffer = (text) => Unpooled.copiedBuffer(Buffer.from(text));
  const long = content.repeat(6);
  /** How to make each kind of body, its text, and whether its length is known. */
  const BODIES = [
    [() => 'é€', Buffer.from('é€').toString('latin1'), true],
    [() => content, content, true],
    [() => long, long, true],
    [() => new Uint8Array([104, 105]), 'hi', true],
    [() => buffer('short'), 'short', true],
    [() => buffer(content), content, true],
    [() => new FileRegion(file), content, true],
    [() => new FileRegion(file, { start: 3, length: 2 }), 'de', true],
    [() => fs.createReadStream(file), content, false],
    [() => chunksOf('a', '', Buffer.from('b'), buffer('c')), 'abc', false],
    [() => chunksOf(), '', false],
    [() => Readable.toWeb(Readable.from([Buffer.from('web')])), 'web', false],
  ];

  test.each(LAYERS)('carries each kind of body over %s, and none for HEAD', async (_, isSecure) => {
    const reply = ({ path }) => new HttpResponse(BODIES[path.slice(1)][0]());
    const { connect } = await serve(reply, { isSecure });
    const client = connect().send(...BODIES.map((_, i) => request(`HEAD /${i}`) + get(`/${i}`)));
    for (const [, text, isMeasured] of BODIES) {
      const [head, whole] = [await client.next({ isHead: true }), await client.next()];
      expect(whole.body === text).toBe(true);
      expect(whole.headers['content-length']).toBe(isMeasured ? `${text.length}` : undefined);
      expect({ ...head.headers, date: 0 }).toEqual({ ...whole.headers, date: 0 });
    }
  });

  test.each([
    ['a standard Response', () => new Response(long.repeat(4)), `${4 * long.length}`],
    ['a stream', () => new HttpResponse(chunksOf(long, Buffer.from(long.repeat(3)))), undefined],
  ])('does not queue a long chunk of %s at once', async (_, reply, length) => {
    const { connect } = await serve(reply, { childOptions: { maxPendingBytes: MIB } });
    const { headers, body } = await connect().send(get()).next();
    expect([headers['content-length'], body === long.repeat(4)]).toEqual([length, true]);
  });

  test('has its status and headers, and those that the codec owns', async () => {
    const headers = { 'Set-Cookie': ['a=1', 'b=2'], 'X-Name': 'é', 'X-None': undefined, Age: 1 };
    const shared = new HttpResponse('a', { status: 418, statusText: 'Tea', headers });
    const own = { Date: 'then', 'Content-Type': 'a/b', 'Transfer-Encoding': 'chunked' };
    const replies = [
      () => shared,
      () => (shared.headers.set('age', 2).delete('Content-Type'), shared),
      () => HttpResponse.json(null, { headers: own }),
      () => new HttpResponse(buffer('dropped'), { status: 204, headers: { 'Content-Length': 7 } }),
      () => new HttpResponse(chunksOf('x'), { status: 304, headers: { 'Content-Length': 9 } }),
      () => new HttpResponse(chunksOf('x'), { trailers: () => ({ Sum: 1 }) }),
      () => new Response('standard', { status: 201, headers: [['set-cookie', 'c=3']] }),
      () => new HttpResponse(null, { headers: { Connection: 'close' } }),
    ];
    const { connect } = await serve(() => replies.shift()(), { concurrency: 1 });
    const client = connect().send(get().repeat(8));
    const date = expect.stringMatching(/^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT$/);
    const common = { date, 'set-cookie': 'a=1|b=2', 'x-name': 'é', 'content-length': '1' };
    const first = await client.next();
    expect([first.line, first.headers]).toEqual([
      'HTTP/1.1 418 Tea',
      { ...common, age: '1', 'content-type': 'text/plain; charset=utf-8' },
    ]);
    for (const expected of [
      { ...common, age: '2' },
      { date: 'then', 'content-type': 'a/b', 'content-length': '4' },
      { date },
      { date, 'content-length': '9' },
    ]) {
      expect((await client.next()).headers).toEqual(expected);
    }
    expect(await client.next()).toMatchObject({ body: 'x', trailers: 'Sum: 1' });
    expect(await client.next()).toMatchObject({
      status: 201,
      body: 'standard',
      headers: { 'content-length': '8', 'set-cookie': 'c=3' },
    });
    const closes = { date, connection: 'close', 'content-length': '0' };
    expect([(await client.next()).headers, await client.ended()]).toEqual([closes, '']);
  });

  test('refuses text that could split it, and what is not an option or a body', () => {
    const makers = [
      ...['a\r\nB: c', 'a\n', 'a\0', 'a\u010a', ['a', 'b\r'], null, NaN].flatMap((value) => [
        () => new HttpResponse(buffer('freed'), { headers: { A: value } }),
        () => new HttpResponse().headers.set('A', value),
      ]),
      ...['', 'a b', 'a:', 'a\r\n'].map((name) => () => new HttpHeaders([[name, 'b']])),
      () => new HttpHeaders(['ab', 'cd']),
      () => new HttpResponse({}),
      () => HttpResponse.json(undefined),
      () => fromFetch({}),
    ];
    expect(Reflect.set(new HttpResponse(), 'statusText', 'OK\r\nA: b')).toBe(false);
    for (const make of makers) expect(thrownBy(make).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
    for (const [option, make] of [
      ['statusText', () => new HttpResponse('', { statusText: 'OK\r\nA: b' })],
      ['status', () => new HttpResponse('', { status: 101 })],
      ['header', () => new HttpResponse('', { header: {} })],
      ['trailers', () => new HttpResponse('', { trailers: () => ({}) })],
      ['headers', () => HttpResponse.switchingProtocols({ headers: {} }, () => {})],
      ['maxHeadSize', () => new HttpServerCodec({ maxHeadSize: 0 })],
    ]) {
      expect(thrownBy(make)).toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
    }
  });

  const stating = (length, body) =>
    new HttpResponse(body, { headers: { 'Content-Length': length } });
  const FAILURES = [
    [/secret/, () => Promise.reject(new Error('secret'))],
    [/secret/, () => new HttpResponse(chunksOf(new Error('secret')))],
    [/ENOENT/, () => new HttpResponse(new FileRegion(`${file}.none`))],
    [/ENOENT/, () => new HttpResponse(fs.createReadStream(`${file}.none`))],
    [/regular file/, () => new HttpResponse(new FileRegion(path.dirname(file)))],
    [/is 3, but the body has 2/, () => stating(3, buffer('ab'))],
    [/is 1, but the body has at least 2/, () => stating(1, chunksOf('a', 'b'))],
    [/is 70000, but the body has at least 200000/, () => stating(70_000, chunksOf(content))],
    [/is 1, but the body has 200000/, () => stating(1, new FileRegion(file))],
    [/A chunk of a body/, () => new HttpResponse(chunksOf(5))],
    [/A reply must be/, () => buffer('bare')],
    [
      /asks for an upgrade/,
      () => HttpResponse.switchingProtocols({ headers: { Upgrade: 'a' } }, echo),
    ],
  ];

  test('that fails before its first byte is replaced by that of onError, in its place', async () => {
    const reply = ({ path }) => (path === '/' ? 'next' : FAILURES[path.slice(1)][1]());
    const onError = async ({ message }) => new HttpResponse(message, { status: 503 });
    const { connect } = await serve(reply, { onError });
    const client = connect().send(...FAILURES.map((_, i) => get(`/${i}`) + get()));
    for (const [message] of FAILURES) {
      expect(await client.next()).toMatchObject({
        status: 503,
        body: expect.stringMatching(message),
      });
      expect(await client.take(1)).toEqual(['200 next']);
    }
  });

  test.each(LAYERS)(
    'is the file that was measured, if that is replaced, over %s',
    async (_, isSecure) => {
      const page = `${file}.page`;
      fs.writeFileSync(page, 'old');
      const replace = {
        write(ctx, message, promise) {
          fs.writeFileSync(`${page}.new`, 'a longer one');
          fs.renameSync(`${page}.new`, page);
          ctx.write(message, promise);
          ctx.pipeline.remove(this);
        },
      };
      const reply = (_, { channel }) => {
        channel.pipeline.addBefore(HttpServerCodec, replace);
        return new HttpResponse(new FileRegion(page));
      };
      const { connect } = await serve(reply, { isSecure });
      expect(await connect().send(get()).take(1)).toEqual(['200 old']);
    },
  );

  test('to HEAD throws nothing for a body from Readable.toWeb', async () => {
    const main = async ({ bindTcp }) => {
      const { HttpResponse, HttpServerCodec } = require('millrace/http');
      const { PassThrough, Readable } = require('node:stream');
      const reply = async () => new HttpResponse(Readable.toWeb(new PassThrough().end('hello')));
      const initializer = (channel) => channel.chain().add(new HttpServerCodec()).respond(reply);
      const server = await bindTcp({ host: '127.0.0.1', initializer });
      const { status } = await fetch(`http://127.0.0.1:${server.address.port}`, { method: 'HEAD' });
      await server.close();
      return status;
    };
    expect(await inChild(main)).toBe(200);
  });

  test('may leave while a loop that has just begun reads the upload', async () => {
    const got = deferred();
    const count = async (body, size = 0) => {
      for await (const { length } of body) size += length;
      return size;
    };
    const { connect } = await serve(({ body }) => (got.resolve(count(body)), 'accepted'));
    expect(await connect().send(post('/', content)).take(1)).toEqual(['200 accepted']);
    expect(await got).toBe(content.length);
  });

  test('is that of onError if no descriptor is left for its file', async () => {
    const onError = ({ code }) => new HttpResponse(code, { status: 503 });
    const { connect } = await serve(() => new HttpResponse(new FileRegion(file)), { onError });
    const open = jest.spyOn(fs, 'openSync').mockImplementation(() => {
      throw Object.assign(new Error('too many open files'), { code: 'EMFILE' });
    });
    const taken = connect().send(get()).take(1);
    expect(await taken.finally(() => open.mockRestore())).toEqual(['503 EMFILE']);
  });

  test('is a bare 500 without onError, or what an HttpError says', async () => {
    const replies = [
      ...FAILURES.slice(0, 2).map(([, make]) => make),
      () => undefined,
      () => Promise.reject(new HttpError(404, 'No such mill')),
    ];
    const { connect } = await serve(() => replies.shift()());
    expect(await connect().send(get().repeat(4)).take(4)).toEqual([
      ...Array(3).fill('500 Internal Server Error'),
      '404 No such mill',
    ]);
    expect(warned().sort().join()).toMatch(/no reply.*secret.*secret/);
  });

  test.each([
    ['fails', /broken/, () => new HttpResponse(chunksOf('a', new Error('broken')))],
    ['is too short', /is 3, but/, () => stating(3, chunksOf('a', 'b'))],
    ['is too long', /is 2, but/, () => stating(2, chunksOf('a', 'b', 'c'))],
  ])('resets the connection if its body %s midway', async (_, message, reply) => {
    const failed = deferred();
    const { connect } = await serve(reply, { onError: (error) => void failed.resolve(error) });
    const client = connect().send(get());
    // Node may take a reset that comes with data for the end. Either way the response is incomplete.
    await expect(client.next()).rejects.toThrow(/ECONNRESET|has closed/);
    expect((await failed).message).toMatch(message);
  });

  test("is pulled at the client's pace, and its source ends when the client leaves", async () => {
    const [block, ended] = [Buffer.alloc(64 * 1024), deferred()];
    let pulled = 0;
    async function* endless() {
      try {
        for (; ; pulled += block.length) yield block;
      } finally {
        ended.resolve();
      }
    }
    const { connect } = await serve(() => new HttpResponse(endless()));
    const client = connect().send(get());
    client.socket.pause();
    expect(await stalled(() => pulled)).toBeLessThan(32 * MIB);
    client.socket.destroy();
    await ended;
  });

  test('is not made while the client does not read the earlier ones', async () => {
    let calls = 0;
    const { connect } = await serve(() => (calls++, content));
    const client = connect().send(get().repeat(1000));
    client.socket.pause();
    expect(await stalled(() => calls)).toBeLessThan(300);
  });

  test.each(LAYERS)(
    'sends events as they come over %s, until the client leaves',
    async (_, isSecure) => {
      const [source, ended] = openSource();
      const reply = () => new HttpResponse(source, EVENTS);
      const { connect } = await serve(reply, { isSecure, concurrency: 1 });
      const client = connect().send(get());
      await client.sees('\r\n\r\n');
      for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
        source.push(event);
        await client.sees(event);
      }
      client.socket.end();
      await ended;
    },
  );

  test('frees its body if the client has gone before it was made', async () => {
    const [go, cancelled, [source, ended]] = [deferred(), deferred(), openSource()];
    const replies = [
      new HttpResponse(source),
      new HttpResponse(buffer('freed')),
      new Response(new ReadableStream({ cancel: cancelled.resolve })),
    ];
    let calls = 0;
    const served = await serve(() =>
      go.then(
        (
          (reply) => () =>
            reply
        )(replies[calls++]),
      ),
    );
    const client = served.connect().send(get().repeat(3));
    await until(() => calls === 3);
    client.socket.resetAndDestroy();
    await allClosed(served);
    go.resolve();
    await Promise.all([ended, cancelled]);
  });
});

describe('a switch of protocols', () => {
  const reply = async ({ path }) => {
    await nextTurn();
    if (path === '/stream') return new HttpResponse(chunksOf('a'));
    if (path !== '/switch') return path;
    const headers = { Upgrade: 'echo' };
    return HttpResponse.switchingProtocols({ headers }, (chain) => chain.respond((bytes) => bytes));
  };

  test.each(LAYERS)(
    'gives the next chain the bytes behind the request, on %s',
    async (_, isSecure) => {
      const { connect, channels } = await serve(reply, { isSecure });
      const client = connect().send(get('/stream'), get('/switch', UPGRADE), get('/bytes'));
      await client.next();
      expect(await client.next()).toMatchObject({
        status: 101,
        headers: { connection: 'Upgrade' },
      });
      await client.send('\0more').sees('more');
      expect(client.text).toBe(`${get('/bytes')}\0more`);
      expect(channels[0].pipeline.names.join()).not.toMatch(/Http|Chunked/);
    },
  );

  test('does not happen for an ordinary reply', async () => {
    const { connect } = await serve(reply);
    const client = connect().send(post('/stay', 'ab', UPGRADE), get('/next'));
    expect(await client.take(2)).toEqual(['200 /stay', '200 /next']);
  });
});

describe('with a fake clock', () => {
  beforeEach(() =>
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] }),
  );
  afterEach(() => jest.useRealTimers());

  /** A client whose `send` resolves once the server has read the text. */
  async function start(reply = echo) {
    const { connect, channels } = await serve(reply);
    const client = connect();
    let reads = 0;
    await until(() => channels.length > 0);
    channels[0].pipeline.addFirst({
      channelRead: (ctx, bytes) => void (reads++, ctx.fireChannelRead(bytes)),
    });
    const send = (text, before = reads) => (client.send(text), until(() => reads > before));
    const endsAfter = (time) => {
      jest.advanceTimersByTime(time - 1);
      expect(channels[0].isEnding).toBe(false);
      jest.advanceTimersByTime(1);
      expect(channels[0].isEnding).toBe(true);
    };
    return { client, send, endsAfter, channel: channels[0] };
  }

  test('a silent connection and a slow head get 408 after headTimeout', async () => {
    const silent = await start();
    silent.endsAfter(60_000);
    expect(await silent.client.take(1)).toEqual([expect.stringMatching(/^408 .*60000 ms/)]);

    const { client, send, endsAfter } = await start();
    await client.send(get()).next();
    jest.advanceTimersByTime(70_000);
    await send('GET / HT');
    jest.advanceTimersByTime(30_000);
    await send('TP/1.1\r\n');
    endsAfter(30_000);
    expect([(await client.next()).status, await client.ended()]).toEqual([408, '']);
  });

  test('a slow body gets 408 after requestTimeout', async () => {
    const { client, send, endsAfter } = await start();
    await send(headOf('/', 3));
    jest.advanceTimersByTime(200_000);
    await send('a');
    endsAfter(100_000);
    expect([(await client.next()).status, await client.ended()]).toEqual([408, '']);
  });

  /** Two looks of keepAliveTimeout each, and then drainTimeout. */
  const passStallLimit = () => jest.advanceTimersByTime(2 * 75_000 + 30_000);

  test.each([
    ['a stream', 1, () => new HttpResponse(Readable.from(Array(1000).fill('a'.repeat(MIB / 16))))],
    ['pipelined responses', 100, async () => 'a'.repeat(MIB / 2)],
  ])('a client that stops reading %s is dropped', async (_, count, reply) => {
    const { client, send, channel } = await start(reply);
    client.socket.pause();
    await send(get().repeat(count));
    await stalled(() => channel.sentBytes);
    expect(channel.isOpen).toBe(true);
    // The kernel may take a few more bytes late, which starts the time anew.
    await until(() => (passStallLimit(), !channel.isOpen));
    expect(channel.closedError.cause.message).toMatch(/drainTimeout/);
  });

  test.each([
    ['with it', (send) => send(get().repeat(2))],
    ['later', (send) => send(get()).then(() => send(get()))],
  ])('a silent stream is given up if a request has come %s', async (_, ask) => {
    const [source, ended] = openSource();
    const replies = [new HttpResponse(source, EVENTS), 'behind'];
    const { client, send, channel } = await start(() => replies.shift());
    await ask(send);
    await client.sees('\r\n\r\n');
    await until(() => (passStallLimit(), !channel.isOpen));
    await ended;
    expect(channel.closedError.cause.message).toMatch(/drainTimeout/);
  });

  test('a silent stream has no limit while nothing waits behind it', async () => {
    const [source] = openSource();
    const { client, send, channel } = await start(() => new HttpResponse(source, EVENTS));
    await send(get());
    await client.sees('\r\n\r\n');
    jest.advanceTimersByTime(1_000_000);
    expect(channel.isEnding).toBe(false);
    source.push(null);
    expect(await client.take(1)).toEqual(['200 ']);
  });

  test('a slow function has no limit, and empty lines do not extend keepAliveTimeout', async () => {
    const go = deferred();
    const { client, send, endsAfter } = await start(() => go);
    await send(get());
    jest.advanceTimersByTime(1_000_000);
    go.resolve('late');
    expect(await client.take(1)).toEqual(['200 late']);
    jest.advanceTimersByTime(70_000);
    await send('\r\n');
    endsAfter(5000);
    expect(await client.ended()).toBe('');
  });
});

const byHand = (reply) => ({
  channelRead(ctx, incoming) {
    // Not async, so that only the codec knows that the request is unanswered.
    Promise.resolve(reply(incoming)).then(
      (response) => void ctx.writeAndFlush(response),
      () => {},
    );
  },
});

describe.each([
  ['a chain', (reply) => reply],
  ['a hand-written handler', byHand],
])('with %s', (_, wrap) => {
  test('pipelined requests are answered in order, up to a bad one', async () => {
    const reply = async ({ path }) => {
      if (path === '/slow') await sleep(5);
      return path === '/stream' ? new HttpResponse(chunksOf('a', 'b')) : path;
    };
    const { connect } = await serve(wrap(reply));
    const client = connect().send(get('/slow'), get('/stream'), get('/fast'), 'bad\r\n\r\n');
    expect(await client.take(3)).toEqual(['200 /slow', '200 ab', '200 /fast']);
    expect([(await client.next()).status, await client.ended()]).toEqual([400, '']);
  });

  test.each(LAYERS)("a server's close over %s finishes what has begun", async (_, isSecure) => {
    const [go, [source]] = [deferred(), openSource()];
    let calls = 0;
    const reply = async (incoming) => {
      calls++;
      if (incoming.path === '/stream') return new HttpResponse(source);
      if (incoming.path === '/running') await go;
      return echo(incoming);
    };
    const { connect, server, channels } = await serve(wrap(reply), { isSecure });
    const [idle, inHead, inBody, running, streaming] = Array.from({ length: 5 }, connect);
    await Promise.all([idle.send(get()).next(), inHead.send(get(), 'GET /head HT').next()]);
    inBody.send(headOf('/body', 2), 'a');
    running.send(get('/running'));
    source.push('a');
    await streaming.send(get('/stream')).sees('1\r\na');
    await until(() => calls === 5);

    const closed = server.close();
    expect(await idle.ended()).toBe('');
    await until(() => channels.every(({ isEnding }) => isEnding));
    inHead.send('TP/1.1\r\nHost: a\r\n\r\n');
    inBody.send('b');
    go.resolve();
    source.push('b');
    source.push(null);
    for (const [client, body] of [
      [inHead, '/head'],
      [inBody, '/bodyab'],
      [running, '/running'],
    ]) {
      expect(await client.next()).toMatchObject({ body, headers: { connection: 'close' } });
      expect(await client.ended()).toBe('');
    }
    expect([await streaming.take(1), await streaming.ended()]).toEqual([['200 ab'], '']);
    await closed;
  });
});

test('a hand-written handler may replace a response that fails, or else a 500 is the last', async () => {
  const failing = () => new HttpResponse(chunksOf(new Error('early')));
  const { connect } = await serve({
    async channelRead(ctx, { path }) {
      try {
        await ctx.writeAndFlush(path === '/type' ? 5 : failing());
      } catch {
        if (path !== '/ignored') ctx.writeAndFlush(`instead of ${path}`);
      }
    },
  });
  const client = connect().send(get('/type'), get('/stream'), get('/ignored'), get('/behind'));
  expect(await client.take(3)).toEqual([
    '200 instead of /type',
    '200 instead of /stream',
    '500 Internal Server Error',
  ]);
  expect(await client.ended()).toBe('');
});

test("the reply to an earlier handler's error is not taken for that to a later request", async () => {
  const go = deferred();
  const onError = jest.fn(() => go.then(() => 'for the error'));
  const { connect, channels } = await serve(({ path }) => path, { onError });
  const client = connect();
  await client.send(get()).next();
  channels[0].pipeline.fireExceptionCaught(new Error('stray'));
  client.send(get('/later'));
  expect([await client.ended(), onError.mock.calls.length]).toEqual(['', 1]);
  go.resolve();
});

test('a hand-written handler that throws gets a 400 or a 500 sent, and may switch protocols', async () => {
  const { connect, channels } = await serve({
    async channelRead(ctx, incoming) {
      const headers = { Upgrade: (await incoming.json()).name };
      ctx.write(
        HttpResponse.switchingProtocols({ headers }, (chain) => chain.respond((bytes) => bytes)),
      );
    },
  });
  for (const [body, status] of [
    ['{', 400],
    ['null', 500],
  ]) {
    const client = connect().send(post('/', body), get());
    expect([(await client.next()).status, await client.ended()]).toEqual([status, '']);
  }
  expect(warned()).toEqual([expect.stringMatching(/null/)]);
  await connect()
    .send(post('/', '{"name":"echo"}', UPGRADE), 'echoed')
    .sees('\r\n\r\nechoed');
  expect(channels[2].pipeline.names).toHaveLength(1);
});

describe('fromFetch', () => {
  test.each(LAYERS)('gives a standard Request over %s', async (_, isSecure) => {
    const handler = async (standard, { context }) => {
      const { method, url, headers } = standard;
      const facts = [standard instanceof Request, method, url, headers.get('x-a')];
      return Response.json([...facts, await standard.text(), context.remoteAddress.host]);
    };
    const { connect } = await serve(fromFetch(handler), { isSecure });
    const client = connect().send(post('//a?b', 'ab', 'X-A: 1\r\nX-A: 2\r\n'), get('http://c:1/d'));
    const scheme = isSecure ? 'https' : 'http';
    for (const expected of [
      [true, 'POST', `${scheme}://test//a?b`, '1, 2', 'ab', HOST],
      [true, 'GET', `${scheme}://c:1/d`, null, '', HOST],
    ]) {
      expect(JSON.parse((await client.next()).body)).toEqual(expected);
    }
    client.send('GET / HTTP/1.1\r\nHost: a:99999\r\n\r\n');
    expect(await client.take(1)).toEqual([expect.stringMatching(/^400 .*valid URL/)]);
  });

  test('limits a body that is read whole, and none that is streamed', async () => {
    const handler = (standard) =>
      standard.url.endsWith('/pipe')
        ? new Response(standard.body)
        : standard.text().catch(() => new Response('oops', { status: 500 }));
    const { connect } = await serve(fromFetch(handler), { codec: { maxBodySize: 4 } });
    const client = connect().send(post('/pipe', 'abcdef'), chunked('/', '5\r\nabcde\r\n0\r\n\r\n'));
    expect(await client.take(2)).toEqual(['200 abcdef', expect.stringMatching(/^413/)]);
  });

  test('limits the body of a clone', async () => {
    const handler = async (standard) => new Response(await standard.clone().text());
    const { connect } = await serve(fromFetch(handler), { codec: { maxBodySize: 4 } });
    const client = connect().send(post('/', 'abcd'), post('/', 'abcde'));
    expect(await client.take(2)).toEqual(['200 abcd', expect.stringMatching(/^413/)]);
  });

  test('aborts the signal of only the request that the client has left', async () => {
    const signals = [];
    const handler = ({ signal }) =>
      signals.push(signal) === 1 ? new Response('') : sleep(60_000, undefined, { signal });
    const served = await serve(fromFetch(handler));
    const client = served.connect();
    await client.send(get(), get()).next();
    client.socket.destroy();
    await allClosed(served);
    expect(signals.map(({ aborted }) => aborted)).toEqual([false, true]);
  });
});

test('a server with threads answers on them', async () => {
  const initializer = require.resolve('./threads-handler');
  const server = closing(await bindTcp({ host: HOST, port: 0, threads: 2, initializer }));
  const socket = nodeConnect(server.address.port).end(post('/', 'ab'));
  expect(String(await readAll(socket))).toMatch(/^HTTP\/1.1 200 .*\r\n\r\n[1-9]\d* ab$/s);
});
