const { createHash, randomBytes } = require('node:crypto');
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { Hono } = require('hono');
const { bodyLimit } = require('hono/body-limit');
const { setCookie } = require('hono/cookie');
const { streamSSE } = require('hono/streaming');
const { FileRegion } = require('millrace');
const { fromFetch, HttpResponse } = require('millrace/http');
const { certs, serve } = require('../http/support');
const { deferred, until } = require('../support/helpers');
const { startProgram, stopPrograms } = require('../support/programs');
const { HOST } = require('../support/stream-peers');
const { run } = require('../support/tools');

const content = randomBytes(3 * 2 ** 20);
const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');
let folder;
const file = (name) => path.join(folder, name);

beforeAll(async () => {
  folder = fs.mkdtempSync(path.join(tmpdir(), 'millrace-'));
  fs.writeFileSync(file('content'), content);
  fs.writeFileSync(file('ca.pem'), (await certs()).ca);
});
afterAll(() => fs.rmSync(folder, { recursive: true }));

async function answer(request) {
  const { path, body, headers } = request;
  if (path === '/file') return new HttpResponse(new FileRegion(file('content')));
  if (path === '/echo') return new HttpResponse(body);
  if (path === '/json') return HttpResponse.json(await request.json());
  if (path === '/forwarded') return headers.get('x-forwarded-for');
  if (path !== '/digest') return path;
  const hash = createHash('sha256');
  for await (const piece of body) hash.update(piece);
  return hash.digest('hex');
}

const curl = (...args) =>
  run(['curl', '-q', '-sS', '--noproxy', '*', '--cacert', file('ca.pem'), ...args]);

/** What curl can do with a server, whatever stands in front of that. */
async function checkWithCurl(url) {
  const upload = ['-T', file('content'), '--expect100-timeout', '100'];
  const status = ['-o', '/dev/null', '-w', '%{http_code}'];
  expect(await curl('-w', ' %{num_connects};', `${url}/a`, `${url}/b`)).toBe('/a 1;/b 0;');
  expect(await curl('--http1.0', `${url}/old`)).toBe('/old');
  expect(await curl('-I', `${url}/file`)).toMatch(`ength: ${content.length}\r\n`);
  expect(await curl(...upload, `${url}/digest`)).toBe(digest(content));
  expect(await curl(...upload, '-H', 'Transfer-Encoding: chunked', `${url}/digest`)).toBe(
    digest(content),
  );
  for (const args of [[`${url}/file`], [...upload, `${url}/echo`]]) {
    fs.rmSync(file('got'), { force: true });
    await curl('-o', file('got'), ...args);
    expect(digest(fs.readFileSync(file('got')))).toBe(digest(content));
  }
  expect(await curl('-d', '{ "a": "é" }', `${url}/json`)).toBe('{"a":"é"}');
  expect(await curl(...status, '-d', '{', `${url}/json`)).toBe('400');
  expect(await curl(...status, ...upload, `${url}/json`)).toBe('413');
}

describe('curl', () => {
  test.each([false, true])('downloads and uploads, with TLS: %s', async (isSecure) => {
    await checkWithCurl((await serve(answer, { isSecure })).url);
  });

  test('stays on HTTP/1.1 when it asks for HTTP/2, and sees a broken body', async () => {
    async function* broken() {
      yield 'a';
      throw new Error('broken');
    }
    const reply = (request) =>
      request.path === '/' ? new HttpResponse(broken()) : answer(request);
    const { url } = await serve(reply, { onError() {} });
    expect(await curl('--http2', '-d', '[1]', `${url}/json`, `${url}/json`)).toBe('[1][1]');
    await expect(curl('--http1.0', url)).rejects.toThrow(/reset/);
  });
});

describe('undici', () => {
  // The release that node-gyp brings. Unlike the one inside Node, it can pipeline.
  const undici = require(require.resolve('undici', { paths: [require.resolve('node-gyp')] }));

  test.each([false, true])('pipelines requests with bodies, with TLS: %s', async (isSecure) => {
    const { url, ca, channels } = await serve(answer, { isSecure, concurrency: 3 });
    const client = new undici.Client(url, { pipelining: 10, connect: ca ? { ca } : {} });
    const bodies = Array.from({ length: 60 }, (_, i) => content.subarray(0, 1 + i ** 3));
    const replies = bodies.map(async (body, i) => {
      const path = i % 2 ? '/echo' : '/digest';
      const response = await client.request({ path, method: 'PUT', body, idempotent: true });
      const bytes = Buffer.from(await response.body.arrayBuffer());
      return i % 2 ? digest(bytes) : String(bytes);
    });
    expect(await Promise.all(replies)).toEqual(bodies.map(digest));
    expect(channels).toHaveLength(1);
    await client.close();
  });

  test('gets the 413 for a body that it is still sending', async () => {
    const client = new undici.Client((await serve(answer)).url);
    const response = await client.request({ path: '/json', method: 'POST', body: content });
    expect([response.statusCode, await response.body.text()]).toEqual([
      413,
      'The body is longer than the limit of 1048576 bytes',
    ]);
    await client.destroy();
  });
});

describe('HAProxy in front', () => {
  afterEach(stopPrograms);

  async function startProxy(SERVER_PORT) {
    const probe = net.createServer().listen(0, HOST);
    await once(probe, 'listening');
    const { port } = probe.address();
    await once(probe.close(), 'close');
    const env = { PATH: `${process.env.PATH}:/usr/sbin`, PORT: port, SERVER_PORT };
    const proxy = startProgram(['haproxy', '-db', '-f', 'test/interop/http-proxy.cfg'], env);
    const url = `http://${HOST}:${port}`;
    await until(() => proxy.checkRunning() ?? curl(url).catch(() => false));
    return url;
  }

  test('passes all that curl does', async () => {
    const url = await startProxy((await serve(answer)).port);
    await checkWithCurl(url);
    expect(await curl(`${url}/forwarded`)).toBe(HOST);
  });

  test('gives each client its own response over shared connections', async () => {
    const { port, channels } = await serve(answer);
    const url = await startProxy(port);
    const clients = Array.from({ length: 4 }, async (_, client) => {
      const paths = Array.from({ length: 50 }, (_, i) => `/${client}-${i}`);
      // The server leaves this body unread.
      const body = ['--data-binary', 'GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n'];
      expect(await curl(...body, ...paths.map((each) => url + each))).toBe(paths.join(''));
    });
    await Promise.all(clients);
    expect(channels.length).toBeLessThan(200);
  });
});

describe('Hono through fromFetch', () => {
  test('has routes, cookies, forms, middleware and streams, and changes no global', async () => {
    const globals = [Request, Response, Headers, fetch];
    const app = new Hono()
      .get('/users/:id', (c) => {
        for (const name of ['a', 'b']) setCookie(c, name, '1');
        const { host } = c.env.context.remoteAddress;
        return c.json({ id: c.req.param('id'), q: c.req.query('q'), host });
      })
      .post('/form', async (c) => {
        const { note, upload } = await c.req.parseBody();
        return c.text(`${note} ${await upload.text()}`);
      })
      .post('/json', async (c) => c.json(await c.req.json()))
      .post('/limited', bodyLimit({ maxSize: 4 }), async (c) => c.text(await c.req.text()))
      .put('/echo', (c) => c.body(c.req.raw.body))
      .delete('/none', (c) => c.body(null, 204))
      .mount('/inner', async (request) => new Response(await request.text()))
      .onError((error, c) => error.getResponse?.() ?? c.text('failed', 500));
    const { url } = await serve(fromFetch(app.fetch));
    const status = ['-o', '/dev/null', '-w', '%{http_code}'];
    const inChunks = ['-H', 'Transfer-Encoding: chunked'];

    const user = await curl('-i', `${url}/users/%C3%A9?q=x`);
    expect(user.match(/^set-cookie: /gm)).toHaveLength(2);
    expect(user).toMatch(`\r\n\r\n{"id":"é","q":"x","host":"${HOST}"}`);
    expect(await curl('-F', 'note=é', '-F', 'upload=b;filename=c', `${url}/form`)).toBe('é b');
    expect(await curl(...inChunks, '-d', 'abcd', `${url}/limited`)).toBe('abcd');
    expect(await curl('-d', 'mounted', `${url}/inner/a`)).toBe('mounted');
    await curl('-T', file('content'), '-o', file('echoed'), `${url}/echo`);
    expect(digest(fs.readFileSync(file('echoed')))).toBe(digest(content));
    for (const [expected, ...args] of [
      ['413', ...inChunks, '-d', 'abcde', `${url}/limited`],
      ['413', '--data-binary', `@${file('content')}`, `${url}/json`],
      ['204', '-X', 'DELETE', `${url}/none`],
      ['200', '-I', `${url}/users/1`],
      ['404', `${url}/nothing`],
    ]) {
      expect(await curl(...status, ...args)).toBe(expected);
    }
    expect([Request, Response, Headers, fetch]).toEqual(globals);
  });

  test('sends events as they are written, and hears when the client leaves', async () => {
    const left = deferred();
    const app = new Hono().get('/', (c) =>
      streamSSE(c, async (stream) => {
        stream.onAbort(left.resolve);
        await stream.writeSSE({ data: 'first' });
        await left;
      }),
    );
    const { url } = await serve(fromFetch(app.fetch));
    const client = startProgram(['curl', '-q', '-sN', '--noproxy', '*', url]);
    await client.waitFor(/data: first\n\n/);
    await client.stop();
    await left;
  });
});
