const { once } = require('node:events');
const net = require('node:net');
const tls = require('node:tls');
const { Bootstrap, EmbeddedChannel, TlsHandler } = require('millrace');
const { inChild, thrownBy, until } = require('../../support/helpers');
const peers = require('../../support/stream-peers');
const {
  certs,
  dial,
  echo,
  established,
  expectFailure,
  nodeDial,
  nodeServe,
  secure,
  serve,
} = require('./support');

const { HOST, listen, nodeConnect, nodeListen, pair, readAll } = peers;
const lookup = (name, options, done) => done(null, [{ address: HOST, family: 4 }]);

describe.each(['TLSv1.2', 'TLSv1.3'])('a handshake in %s', (maxVersion) => {
  test('tells both ends what was agreed', async () => {
    const options = { maxVersion, ALPNProtocols: ['h2', 'http/1.1'] };
    const client = { servername: 'localhost', ALPNProtocols: ['spdy', 'http/1.1', 'h2'] };
    const { tls: handler, peer, log } = await established({ options, client });
    expect(log).toEqual(['TlsHandshakeCompletionEvent']);
    expect(handler).toMatchObject({ alpnProtocol: 'h2', servername: 'localhost' });
    expect(handler.authorized).toBe(false);
    expect(handler.getPeerCertificate()).toBeUndefined();
    expect(handler.getProtocol()).toBe(maxVersion);
    expect(handler.getCipher().name).toBe(peer.getCipher().name);
    expect(handler.exportKeyingMaterial(16, 'test')).toEqual(peer.exportKeyingMaterial(16, 'test'));
  });

  test('accepts a client certificate, and resumes its session', async () => {
    const options = { maxVersion, requestCert: true, ca: certs.ca };
    const { port, accepted } = await serve(options, [echo]);
    const first = await dial(port, { ca: certs.ca, ...certs.client });
    const session = await until(() => first.tls.getSession());
    await (
      await accepted
    ).tls.handshakeFuture;
    expect((await accepted).tls.authorized).toBe(true);
    expect((await accepted).tls.getPeerCertificate().subject.CN).toBe('client.test');

    const second = await dial(port, { ca: certs.ca, session });
    second.channel.writeAndFlush('again');
    await until(() => second.text() === 'again');
    expect([first.tls.isSessionReused(), second.tls.isSessionReused()]).toEqual([false, true]);
  });

  test('delivers nothing from a client whose certificate is not trusted', async () => {
    const { port, accepted } = await serve({ maxVersion, requestCert: true, ca: certs.ca });
    nodeDial(port, certs.stranger).write('secret');
    await expectFailure(await accepted, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE');
  });

  test('sends its alert to a client without a certificate', async () => {
    const { port, accepted } = await serve({ maxVersion, requestCert: true, ca: certs.ca });
    const [error] = await once(nodeDial(port).resume(), 'error');
    expect(error.code).toMatch(/ALERT_(HANDSHAKE_FAILURE|CERTIFICATE_REQUIRED)/);
    await expectFailure(await accepted, 'ERR_SSL_PEER_DID_NOT_RETURN_A_CERTIFICATE');
  });

  test('does not take a resumed session without a certificate for an authorized one', async () => {
    const secureContext = tls.createSecureContext({ ...certs.server, sessionIdContext: 'test' });
    const start = (options) =>
      listen((channel) => secure(channel, { isServer: true, secureContext, ...options }));
    const [session] = await once(
      nodeDial((await start()).port, { maxVersion }).resume(),
      'session',
    );
    const { port, accepted } = await start({ requestCert: true });
    nodeDial(port, { maxVersion, session }).write('secret');
    const seen = await accepted;
    await seen.removed;
    expect([seen.errors.length, seen.text(), seen.tls.authorized]).toEqual([1, '', false]);
  });
});

describe('a client', () => {
  test('asks for and verifies the name that it connects to', async () => {
    const { port, accepted } = await nodeServe({ ...certs.other, ALPNProtocols: ['b'] });
    const options = { ca: certs.ca, ALPNProtocols: ['a', 'b'] };
    const seen = await dial(port, options, { host: 'other.test', lookup });
    await seen.tls.handshakeFuture;
    expect(seen.tls).toMatchObject({ authorized: true, alpnProtocol: 'b' });
    expect((await accepted).servername).toBe('other.test');
  });

  test.each([[{}], [{ servername: HOST }], [{ servername: '', host: 'localhost' }]])(
    'asks for no name with %j and an IP address',
    async (options) => {
      const { port, accepted } = await nodeServe();
      await (
        await dial(port, { ca: certs.ca, ...options })
      ).tls.handshakeFuture;
      expect((await accepted).servername).toBe(false);
    },
  );

  const refuse = () => {
    throw Object.assign(new Error('Not pinned'), { code: 'PIN' });
  };

  test.each([
    ['an unknown issuer', 'stranger', {}, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
    ['a private issuer', 'server', { ca: undefined }, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
    ['another name', 'server', { servername: 'other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ['another address', 'other', {}, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ['what checkServerIdentity throws on', 'server', { checkServerIdentity: refuse }, 'PIN'],
  ])('refuses %s, and sends it nothing', async (_, identity, options, code) => {
    const { port, server } = await nodeServe(certs[identity]);
    const received = [];
    server.on('secureConnection', (socket) => socket.on('data', (data) => received.push(data)));
    const closed = once(server, 'connection').then(([raw]) => once(raw, 'close'));
    const seen = await dial(port, { ca: certs.ca, rejectUnauthorized: undefined, ...options });
    const writes = ['one', 'two'].map((text) => seen.channel.alloc.buffer().writeString(text));
    const futures = writes.map((buffer) => seen.channel.writeAndFlush(buffer));
    await expectFailure(seen, code);
    await closed;
    expect(futures.map(({ cause }) => cause.code)).toEqual([code, code]);
    expect(received).toEqual([]);
  });

  test('goes on with rejectUnauthorized off, and says what is wrong', async () => {
    const { port } = await nodeServe(certs.stranger);
    const { tls: handler } = await dial(port, { rejectUnauthorized: false });
    await handler.handshakeFuture;
    expect(handler.authorized).toBe(false);
    expect(handler.authorizationError).toBe('UNABLE_TO_VERIFY_LEAF_SIGNATURE');
  });

  test('gives a failure to whoever awaits the handshake, and not to exceptionCaught', async () => {
    const seen = await dial((await nodeServe()).port, {});
    await expect(seen.tls.handshakeFuture).rejects.toThrow(/verify/);
    await seen.removed;
    expect(seen.errors).toEqual([]);
  });

  test('fails when the server hangs up', async () => {
    const port = await nodeListen(net.createServer((socket) => socket.resume().end()));
    await expectFailure(await dial(port, {}), 'ERR_MILLRACE_TLS_HANDSHAKE');
  });

  test('fails the handshake with the error of a refused connection', async () => {
    const server = net.createServer();
    const port = await nodeListen(server);
    await once(server.close(), 'close');
    const handler = new TlsHandler();
    const bootstrap = new Bootstrap({ initializer: ({ pipeline }) => pipeline.addLast(handler) });
    await expect(bootstrap.connect({ host: HOST, port })).rejects.toThrow(/ECONNREFUSED/);
    expect(handler.handshakeFuture.cause.code).toBe('ECONNREFUSED');
  });
});

describe('a server', () => {
  test('picks a certificate by name, with an async SNICallback', async () => {
    const context = tls.createSecureContext(certs.other);
    const SNICallback = (name, done) => setTimeout(done, 5, null, name === 'other.test' && context);
    const client = { servername: 'other.test' };
    const { peer } = await established({ options: { SNICallback }, client });
    expect(peer.getPeerCertificate().subject.CN).toBe('other.test');
  });

  test('bounds what it takes in while the SNICallback runs', async () => {
    let raw;
    const SNICallback = () => raw.write(Buffer.alloc(4 << 20));
    const { port, accepted } = await serve({ SNICallback, handshakeTimeout: 0 });
    raw = nodeConnect(port).on('error', () => {});
    const client = new EmbeddedChannel(new TlsHandler({ servername: 'localhost' }));
    const hello = await until(() => client.readOutbound());
    raw.write(hello.toBuffer());
    hello.release();
    await expectFailure(await accepted, 'ERR_MILLRACE_TLS_HANDSHAKE');
    client.finishAndReleaseAll();
  });

  test.each([
    [{ minVersion: 'TLSv1.3' }, { maxVersion: 'TLSv1.2' }, /ALERT_PROTOCOL_VERSION/],
    [{ ALPNProtocols: ['a'] }, { ALPNProtocols: ['b'] }, /ALERT_NO_APPLICATION_PROTOCOL/],
  ])('with %j sends its alert to %j, and reports one error', async (options, client, alert) => {
    const { port, accepted } = await serve(options);
    const [error] = await once(nodeDial(port, client), 'error');
    expect(error.code).toMatch(alert);
    await (
      await accepted
    ).removed;
    expect((await accepted).errors).toEqual([expect.stringMatching(/^ERR_SSL_/)]);
  });

  test('refuses a client that speaks plain HTTP', async () => {
    const { port, accepted } = await serve();
    nodeConnect(port).resume().write('GET / HTTP/1.1\r\n\r\n');
    await expectFailure(await accepted, 'ERR_SSL_HTTP_REQUEST');
  });

  test('reports nothing of a probe that leaves without a byte', async () => {
    const { port, accepted } = await serve();
    await readAll(nodeConnect(port).end());
    const seen = await accepted;
    await seen.removed;
    expect(seen.errors).toEqual([]);
    expect(seen.tls.handshakeFuture.cause.code).toBe('ERR_MILLRACE_TLS_HANDSHAKE');
  });

  test('refuses renegotiation', async () => {
    const seen = await established({ client: { maxVersion: 'TLSv1.2' } });
    seen.peer.resume().renegotiate({}, () => {});
    await seen.removed;
    expect(seen.errors).toEqual(['ERR_TLS_RENEGOTIATION_DISABLED']);
  });
});

describe('the handshake timeout', () => {
  const TIMEOUT = 'ERR_MILLRACE_TLS_HANDSHAKE_TIMEOUT';
  const handshakeTimeout = 20;

  test('trips on a server', async () => {
    const { port, accepted } = await serve({ handshakeTimeout });
    await readAll(nodeConnect(port));
    await expectFailure(await accepted, TIMEOUT);
  });

  test('trips on a client', async () => {
    await expectFailure(
      await dial(await nodeListen(net.createServer()), { handshakeTimeout }),
      TIMEOUT,
    );
  });

  test.each([true, false])('trips in a live pipeline, with isServer %s', async (isServer) => {
    const { channel } = await pair();
    await expectFailure(secure(channel, { isServer, ...certs.server, handshakeTimeout }), TIMEOUT);
  });

  test('is not put off by a peer that sends a byte now and then', async () => {
    const { channel, peer } = await pair();
    const seen = secure(channel, { isServer: true, ...certs.server, handshakeTimeout: 50 });
    peer.on('error', () => {}).write(Buffer.from([22, 3, 1, 0x3f, 0xff]));
    const timer = setInterval(() => peer.write('x'), 5);
    await expectFailure(seen, TIMEOUT).finally(() => clearInterval(timer));
  });
});

describe('options', () => {
  test.each([
    [{ servrname: 'a' }, 'servrname'],
    [{ requestCert: true }, 'requestCert'],
    [{ isServer: true, cert: 'a', key: 'b', servername: 'a' }, 'servername'],
    [{ isServer: true }, 'cert'],
    [{ cert: 'a' }, 'key'],
    [{ rejectUnauthorized: 0 }, 'rejectUnauthorized'],
    [{ handshakeTimeout: -1 }, 'handshakeTimeout'],
    [{ ALPNProtocols: [''] }, 'ALPNProtocols'],
    [{ ALPNProtocols: Buffer.from('\x05h2') }, 'ALPNProtocols'],
    [{ ALPNProtocols: Buffer.from('\x02h2\x00') }, 'ALPNProtocols'],
    [{ ecdhCurve: null }, 'ecdhCurve'],
    [{ secureContext: {} }, 'secureContext'],
    [{ secureContext: tls.createSecureContext(), ca: 'a' }, 'ca'],
  ])('%j is refused by name', (options, option) => {
    const error = thrownBy(() => new TlsHandler(options));
    expect(error).toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
  });

  const nulls = (names) => Object.fromEntries(names.split(' ').map((name) => [name, null]));

  test("that are null mean what they do to Node's server and client", async () => {
    const common = nulls(
      'ca pfx crl passphrase ciphers sigalgs dhparam honorCipherOrder minVersion maxVersion ' +
        'secureOptions secureProtocol sessionIdContext sessionTimeout ticketKeys secureContext ' +
        'clientCertEngine privateKeyEngine privateKeyIdentifier allowPartialTrustChain ' +
        'ALPNProtocols rejectUnauthorized pskCallback enableTrace',
    );
    const server = { ...common, ...nulls('requestCert SNICallback ALPNCallback pskIdentityHint') };
    const client = { ...common, ...nulls('servername session key'), cert: false };
    for (const { port } of [await serve(server), await nodeServe(server)]) {
      await once(nodeDial(port, { ...client, ca: certs.ca }), 'secureConnect');
      const trusting = await dial(port, { ...client, ca: certs.ca });
      await trusting.tls.handshakeFuture;
      await expectFailure(await dial(port, client), 'UNABLE_TO_VERIFY_LEAF_SIGNATURE');
    }
  });

  test('an error never shows a key', () => {
    const error = thrownBy(() => new TlsHandler({ key: { pem: 'secret' } }));
    expect([error.option, error.message.includes('secret')]).toEqual(['key', false]);
  });

  test('a key that does not fit the certificate throws at once', () => {
    const options = { isServer: true, key: certs.other.key, cert: certs.server.cert };
    expect(() => new TlsHandler(options)).toThrow(/mismatch/);
  });

  test('node:tls is loaded on first use, and equal options share a context', async () => {
    const main = ({ TlsHandler }, { server, other }) => {
      const wasLoaded = process.moduleLoadList.includes('NativeModule tls');
      const tls = require('node:tls');
      const create = tls.createSecureContext;
      const counts = [];
      let count = 0;
      tls.createSecureContext = (options) => (count++, create(options));
      const make = (options) => {
        new TlsHandler({ isServer: true, ...options });
        counts.push(count);
      };
      const bytes = () => ({ key: Buffer.from(server.key), cert: [Buffer.from(server.cert)] });
      [server, { ...server }, other, bytes(), bytes(), server].forEach(make);
      make({ ...server, minVersion: 'TLSv1.3' });
      const ticketKeys = Buffer.alloc(48, 1);
      make({ ...server, ticketKeys });
      make({ ...server, ticketKeys: ticketKeys.fill(2) });
      return { wasLoaded, counts };
    };
    const result = await inChild(main, { argument: certs });
    expect(result).toEqual({ wasLoaded: false, counts: [1, 1, 2, 3, 3, 3, 4, 5, 6] });
  });
});
