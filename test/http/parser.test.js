const { decode, VALID } = require('./samples');
const { chunked, get, post, request, serve } = require('./support');

const bytesOf = (text) => Buffer.from(text, 'latin1');
const eachByte = (text) => [...bytesOf(text)].map((byte) => Buffer.of(byte));
const withLine = (line, body = '') => request('POST /', `${line}\r\n\r\n${body}`);
const lastChunk = '0\r\n\r\n';

describe('valid requests', () => {
  const stream = bytesOf(VALID.join(''));

  test('are decoded', async () => {
    const { requests, refusal } = await decode([stream]);
    expect(refusal).toBeUndefined();
    expect(requests.map(({ method, url, body }) => [method, url, body])).toEqual([
      ['GET', '/a?b=c', ''],
      ['POST', '/length', 'hello'],
      ['POST', '/empty', ''],
      ['POST', '/hidden', get('/smuggled')],
      ['POST', '/chunks', 'hello0123456789'],
      ['POST', '/trailers', '\n'],
      ['PUT', 'http://other.test:81/x?y', 'ab'],
      ['OPTIONS', '*', ''],
      ['DELETE', '/after-empty-line', ''],
      ['GET', '/old', ''],
    ]);
    expect(requests[0].headers.slice(2).flat()).toEqual([
      ...['x-empty', ''],
      ...['x-twice', '1', 'x-twice', '2'],
    ]);
    expect(requests[5].trailers.flat()).toEqual(['sum', '1', 'other', 'é']);
    expect(requests[9].version).toBe('1.0');
  });

  test('are the same at every split of the input', async () => {
    for (const text of VALID) {
      const bytes = bytesOf(text + get('/next'));
      const whole = JSON.stringify(await decode([bytes]));
      for (let at = 1; at <= text.length + 1; at++) {
        const split = await decode([bytes.subarray(0, at), bytes.subarray(at)]);
        expect([at, JSON.stringify(split)]).toEqual([at, whole]);
      }
    }
    expect(await decode(eachByte(VALID.join('')))).toEqual(await decode([stream]));
  });

  test('may have a head of exactly maxHeadSize, and no longer', async () => {
    const text = get('/', `Cookie: ${'x'.repeat(5000)}\r\n`);
    const outcome = async (maxHeadSize) => (await decode([bytesOf(text)], { maxHeadSize })).refusal;
    expect([await outcome(text.length), await outcome(text.length - 1)]).toEqual([undefined, 431]);
  });
});

const REFUSED = [
  [400, /both/, withLine('Content-Length: 5\r\nTransfer-Encoding: chunked', lastChunk)],
  [400, /more than one Content-Length/, withLine('Content-Length: 1\r\nContent-Length: 2', 'ab')],
  [400, /more than one Content-Length/, withLine('Content-Length: 1\r\nContent-Length: 1', 'a')],
  ...['+1', '-1', '1,1', '0x1', '1 1', '1.0', '1e0', '', '1\xa0', '9007199254740992'].map(
    (value) => [400, /Content-Length is not/, withLine(`Content-Length: ${value}`, 'a')],
  ),
  ...['gzip', 'chunked, gzip', 'chunked, chunked', 'chunked,', 'xchunked', 'chunked;a=b', ''].map(
    (value) => [400, /chunked once/, withLine(`Transfer-Encoding: ${value}`, lastChunk)],
  ),
  [400, /chunked once/, withLine('Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked')],
  [400, /by a tab/, withLine('Content-Length: 1\t', 'a')],
  [400, /by a tab/, withLine('Transfer-Encoding: chunked\t', lastChunk)],
  [501, /Transfer-Encoding/, withLine('Transfer-Encoding: gzip, chunked', lastChunk)],
  [400, /HTTP\/1.0 has no/, `POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n${lastChunk}`],
  [400, /bare LF/, 'GET / HTTP/1.1\nHost: a\n\n'],
  [400, /bare LF/, withLine('A: b\nContent-Length: 0')],
  [400, /bare CR/, withLine('A: b\rContent-Length: 0')],
  [400, /0x00/, withLine('A: b\0')],
  [400, /0x16/, '\x16\x03\x01'],
  [400, /folded/, withLine('A: b\r\n c')],
  [400, /before its colon/, withLine('Content-Length : 0')],
  [400, /no colon/, withLine('Nothing')],
  [400, /name of a header/, withLine(': b')],
  [400, /name of a header/, withLine('A\xe9: b')],
  [400, /Host header is missing/, 'GET / HTTP/1.1\r\n\r\n'],
  [400, /more than one Host/, withLine('Host: test')],
  ...['a b', 'a/b', 'u@a', 'a:b', '[::1'].map((host) => [
    400,
    /not a host/,
    `GET / HTTP/1.1\r\nHost: ${host}\r\n\r\n`,
  ]),
  ...['GET  /', 'GET\t/', ' GET /', 'G(T /', 'GET /a b'].map((line) => [
    400,
    /request line/,
    request(line),
  ]),
  ...['/caf\xc3\xa9', '/a#b'].map((target) => [400, /percent-encoded/, get(target)]),
  ...['a', '*', 'ftp://a/', 'http://u@a/', 'http:///a'].map((to) => [400, /neither/, get(to)]),
  [400, /version is malformed/, 'GET / http/1.1\r\nHost: a\r\n\r\n'],
  [505, /versions/, 'PRI * HTTP/2.0\r\n\r\n'],
  [501, /BREW/, request('BREW /')],
  [501, /CONNECT/, request('CONNECT a:443')],
  [417, /100-continue/, withLine('Expect: more')],
  [414, /16384/, get(`/${'a'.repeat(17_000)}`)],
  [431, /16384/, withLine(`A: ${'a'.repeat(17_000)}`)],
  ...['g', '', '-1', '0x1', ' 1', '1 ', '1;', '1;a=', '1;a="b'].map((line) => [
    400,
    /size or extension/,
    chunked('/', `${line}\r\na\r\n${lastChunk}`),
  ]),
  [400, /too large/, chunked('/', '10000000000000001\r\na\r\n')],
  [400, /bare LF/, chunked('/', `1;a="\n"\r\na\r\n${lastChunk}`)],
  [400, /not followed by CRLF/, chunked('/', `1\r\nab\r\n${lastChunk}`)],
  [400, /not followed by CRLF/, chunked('/', `1\r\na\n${lastChunk}`)],
  [400, /bare LF/, chunked('/', '0\r\n\n')],
  [400, /cannot be a trailer/, chunked('/', '0\r\nContent-Length: 5\r\n\r\n')],
  [413, /extensions/, chunked('/', `1;${'a'.repeat(5000)}\r\na\r\n${lastChunk}`)],
  [431, /trailers/, chunked('/', `0\r\nA: ${'a'.repeat(17_000)}\r\n\r\n`)],
];

// A plain GET has a path of its own through the parser.
for (const [status, cause, text] of [...REFUSED]) {
  if (text.startsWith('POST')) REFUSED.push([status, cause, text.replace('POST', 'GET')]);
}

describe('a bad request', () => {
  test('gets its status and cause behind earlier replies, and nothing behind it is served', async () => {
    const paths = [];
    const { connect } = await serve(async (incoming) => {
      paths.push(incoming.path);
      // A long request comes in several reads, and a reply must not overtake its fault.
      await incoming.bytes();
      return incoming.path;
    });
    for (const [status, cause, text] of REFUSED) {
      const client = connect().send(get('/first'), text, get('/behind'));
      const [first, refusal] = [await client.next(), await client.next()];
      expect({ text, first: first.body, ...refusal }).toMatchObject({
        text,
        first: '/first',
        status,
        headers: { connection: 'close' },
        body: expect.stringMatching(cause),
      });
      expect(await client.ended()).toBe('');
    }
    expect(paths).not.toContain('/behind');
  });

  test('gets the same status byte by byte', async () => {
    for (const [status, , text] of REFUSED.filter(([, , { length }]) => length < 200)) {
      const outcome = await decode(eachByte(text + get()));
      expect({ text, ...outcome }).toEqual({ text, requests: [], refusal: status });
    }
  });

  test('is one that the end of the input cuts short', async () => {
    for (const text of [post('/', 'ab'), chunked('/', `1\r\na\r\n0\r\nA: b\r\n\r\n`)]) {
      for (let at = 1; at < text.length; at++) {
        const outcome = await decode([bytesOf(text.slice(0, at))]);
        expect({ at, ...outcome }).toEqual({ at, requests: [], refusal: 400 });
      }
    }
  });
});
