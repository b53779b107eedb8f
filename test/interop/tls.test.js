const { execFile } = require('node:child_process');
const { createHash, randomBytes } = require('node:crypto');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const http = require('node:http');
const { tmpdir } = require('node:os');
const path = require('node:path');
const tls = require('node:tls');
const { TlsHandler, toDuplex } = require('millrace');
const { buildJava } = require('../../out/bench/support/peers');
const { certs, dial, echo, serve } = require('../handler/tls/support');
const { until } = require('../support/helpers');
const { startProgram, startServer, stopPrograms } = require('../support/programs');
const { HOST, listen, readAll } = require('../support/stream-peers');

const BODY = randomBytes(3 * 1024 * 1024);
const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');
let cwd;

beforeAll(() => {
  cwd = mkdtempSync(path.join(tmpdir(), 'millrace-tls-'));
  const files = {
    'ca.pem': certs.ca,
    'client.pem': `${certs.client.key}\n${certs.client.cert}`,
    'server.pem': `${certs.server.key}\n${certs.server.cert}`,
    body: BODY,
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(path.join(cwd, name), content);
});

afterAll(() => rmSync(cwd, { recursive: true }));

function run(command, args, input = '') {
  return new Promise((resolve) => {
    const child = execFile(command, args, { cwd, timeout: 20_000 }, (error, stdout, stderr) =>
      resolve({ status: error ? error.code : 0, stdout, stderr }),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}

describe.each(['native', 'node'])('on the %s engine', (engine) => {
  beforeAll(() => (process.env.MILLRACE_TLS_ENGINE = engine));
  afterAll(() => delete process.env.MILLRACE_TLS_ENGINE);
  afterEach(stopPrograms);

  describe('curl', () => {
    async function curl(options, args, paths = ['/']) {
      const server = http.createServer(async (request, response) => {
        const handler = request.socket.channel.pipeline.get(TlsHandler);
        const name = handler.getPeerCertificate()?.subject.CN;
        const facts = [handler.getProtocol(), handler.alpnProtocol, handler.servername, name];
        response.end(`${facts.join(' ')} ${digest(await readAll(request))}\n`);
      });
      const { port } = await listen((channel) => {
        const all = { isServer: true, ...certs.server, ALPNProtocols: ['http/1.1'], ...options };
        channel.pipeline.addLast(new TlsHandler(all));
        server.emit('connection', toDuplex(channel));
      });
      const common = ['-sS', '--noproxy', '*', '--resolve', `localhost:${port}:${HOST}`];
      return run('curl', [
        ...common,
        ...args,
        ...paths.map((p) => `https://localhost:${port}${p}`),
      ]);
    }

    test.each(['1.2', '1.3'])('uploads twice on one connection in TLS %s', async (version) => {
      const args = ['--cacert', 'ca.pem', '--tls-max', version, '--data-binary', '@body'];
      const result = await curl({}, [...args, '-w', '%{num_connects}\n'], ['/a', '/b']);
      const line = `TLSv${version} http/1.1 localhost  ${digest(BODY)}\n`;
      expect(result).toEqual({ status: 0, stdout: `${line}1\n${line}0\n`, stderr: '' });
    });

    test('gets in with a client certificate, and not without', async () => {
      const options = { requestCert: true, ca: certs.ca };
      const trusted = await curl(options, ['--cacert', 'ca.pem', '--cert', 'client.pem']);
      expect(trusted.stdout).toContain(' client.test ');
      const anonymous = await curl(options, ['--cacert', 'ca.pem', '--tls-max', '1.2']);
      expect([anonymous.stdout, anonymous.stderr]).toEqual(['', expect.stringMatching(/alert/)]);
    });
  });

  describe('openssl s_client', () => {
    const answer = {
      sharable: true,
      channelRead: (ctx, message) => ctx.write('got ') && ctx.write(message) && ctx.close(),
    };

    function sClient(port, ...args) {
      const common = ['-connect', `${HOST}:${port}`, '-CAfile', 'ca.pem', '-verify_return_error'];
      return run('openssl', ['s_client', ...common, '-ign_eof', ...args], 'hello\n');
    }

    test.each(['-tls1_2', '-tls1_3'])(
      'with %s sees SNI, ALPN and close_notify work',
      async (flag) => {
        const SNICallback = (name, done) => done(null, tls.createSecureContext(certs.other));
        const { port } = await serve({ SNICallback, ALPNProtocols: ['b'] }, [answer]);
        const name = ['-servername', 'other.test', '-verify_hostname', 'other.test'];
        const { status, stdout } = await sClient(port, flag, ...name, '-alpn', 'a,b', '-msg');
        expect(status).toBe(0);
        expect(stdout).toContain('ALPN protocol: b');
        expect(stdout).toMatch(/got hello\n[^]*<<< .*Alert.*close_notify/);
      },
    );

    test('gets records of 512 bytes if it asks for them', async () => {
      const long = { sharable: true, channelActive: (ctx) => ctx.write('x'.repeat(50_000)) };
      const { port } = await serve({}, [long, answer]);
      const { status, stdout } = await sClient(port, '-maxfraglen', '512', '-quiet');
      expect(status).toBe(0);
      expect(stdout).toBe(`${'x'.repeat(50_000)}got hello\n`);
    });

    test('resumes a session on a later connection', async () => {
      const { port } = await serve({}, [answer]);
      expect((await sClient(port, '-sess_out', 'session')).stdout).toMatch(/^New, TLSv1.3/m);
      expect((await sClient(port, '-sess_in', 'session')).stdout).toMatch(/^Reused, TLSv1.3/m);
    });

    test('trusts a server whose key and certificate came in a PKCS#12 file', async () => {
      const packing = [
        '-export',
        '-in',
        'server.pem',
        '-out',
        'server.p12',
        '-passout',
        'pass:open',
      ];
      await run('openssl', ['pkcs12', ...packing]);
      const pfx = readFileSync(path.join(cwd, 'server.p12'));
      const { port } = await serve({ key: undefined, cert: undefined, pfx, passphrase: 'open' }, [
        answer,
      ]);
      expect((await sClient(port)).stdout).toContain('got hello');
      expect(() => new TlsHandler({ isServer: true, pfx, passphrase: 'shut' })).toThrow(
        /mac verify/,
      );
    });

    test('is asked for another key share', async () => {
      const { port } = await serve({ ecdhCurve: 'P-384' }, [answer]);
      const { stdout } = await sClient(port, '-groups', 'X25519:P-384', '-msg');
      expect(stdout.match(/ClientHello/g)).toHaveLength(2);
      expect(stdout).toContain('got hello');
    });

    test('gets the alert of a failed handshake', async () => {
      const { port } = await serve({ minVersion: 'TLSv1.3' });
      expect((await sClient(port, '-tls1_2')).stderr).toMatch(/alert protocol version/);
    });
  });

  describe('openssl s_server', () => {
    test.each(['-tls1_2', '-tls1_3'])(
      'with %s verifies our client, and resumes it',
      async (flag) => {
        const files = ['-cert', path.join(cwd, 'server.pem'), '-CAfile', path.join(cwd, 'ca.pem')];
        const rules = [flag, '-Verify', '1', '-verify_return_error', '-alpn', 'b', '-www'];
        const server = startProgram([
          'openssl',
          's_server',
          '-accept',
          `${HOST}:0`,
          ...files,
          ...rules,
        ]);
        const port = Number((await server.waitFor(/ACCEPT .*:(\d+)\n/))[1]);
        const get = async (session) => {
          const seen = await dial(port, {
            ca: certs.ca,
            ...certs.client,
            ALPNProtocols: ['b'],
            session,
          });
          seen.channel.writeAndFlush('GET / HTTP/1.0\r\n\r\n');
          await seen.removed;
          expect([seen.tls.engine, seen.tls.alpnProtocol, seen.errors]).toEqual([engine, 'b', []]);
          return seen;
        };
        const first = await get();
        expect(first.text()).toMatch(/^New, TLS[^]*client\.test/m);
        expect((await get(first.tls.getSession())).text()).toMatch(/^Reused, TLS/m);
      },
    );
  });

  describe.each(['TLSv1.2', 'TLSv1.3'])("Java's own TLS in %s", (version) => {
    const java = (...args) => [
      ...buildJava('test/interop/TlsPeer.java', []),
      cwd,
      version,
      ...args,
    ];

    test('gets its bytes back from our server, with a client certificate, and resumes', async () => {
      const options = { requestCert: true, ca: certs.ca, ALPNProtocols: ['echo'] };
      const handlers = [];
      const note = {
        sharable: true,
        channelActive: (ctx) => handlers.push(ctx.pipeline.get(TlsHandler)),
      };
      const { port } = await serve(options, [note, echo]);
      const [command, ...args] = java('client', String(port));
      const line = `${version} echo ${digest(BODY)}`;
      expect(await run(command, args)).toEqual({
        status: 0,
        stdout: `${line} new\n${line} resumed\n`,
        stderr: '',
      });
      expect(handlers.map((each) => [each.engine, each.authorized])).toEqual([
        [engine, true],
        [engine, true],
      ]);
    });

    test('gives our client its bytes back', async () => {
      const { address } = await startServer(java('server'));
      const seen = await dial(address.port, {
        ca: certs.ca,
        ...certs.client,
        ALPNProtocols: ['echo'],
      });
      seen.channel.writeAndFlush(BODY);
      await until(() => seen.chunks.reduce((sum, { length }) => sum + length, 0) === BODY.length);
      expect(digest(Buffer.concat(seen.chunks))).toBe(digest(BODY));
      expect([seen.tls.getProtocol(), seen.tls.alpnProtocol]).toEqual([version, 'echo']);
    });
  });
});
