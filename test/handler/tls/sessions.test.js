// A resumed session skips verification, so it must not cross to where that would end otherwise.
const { once } = require('node:events');
const tls = require('node:tls');
const { EmbeddedChannel, TlsHandler } = require('millrace');
const { ClientHelloReader } = require('../../../dist/handler/tls/client-hello');
const { inChild, until } = require('../../support/helpers');
const { listen, nodeConnect } = require('../../support/stream-peers');
const { certs, dial, echo, nodeDial, nodeServe, secure, serve } = require('./support');

const ticketKeys = Buffer.alloc(48, 1);

/** `makeOptions` runs for each connection. */
async function start(makeOptions) {
  const initializer = (channel) => secure(channel, { isServer: true, ...makeOptions() }, echo);
  return (await listen(initializer)).port;
}

/** Resolves to 'refused', 'new' or 'resumed', and to the session that a served client is given. */
async function visit(port, options) {
  const socket = nodeDial(port, {
    servername: 'localhost',
    checkServerIdentity: () => undefined,
    ...options,
  });
  let session;
  socket.on('session', (each) => (session = each)).write('?');
  const outcome = await new Promise((resolve) => {
    socket.on('data', () => resolve(socket.isSessionReused() ? 'resumed' : 'new'));
    socket.on('close', () => resolve('refused'));
  });
  socket.destroy();
  return { outcome, session };
}

/** An `SNICallback` whose context trusts `ca`. All of them have one source. */
const trusting = (ca) => (name, done) =>
  done(null, tls.createSecureContext({ ...certs.server, ca }));

describe.each(['TLSv1.2', 'TLSv1.3'])('in %s', (maxVersion) => {
  /** What the first server, and then the second, makes of a session that the first began. */
  async function cross(first, second, client = certs.client) {
    const { session } = await visit(first, { maxVersion, ...client });
    const offer = async (port) => (await visit(port, { maxVersion, ...client, session })).outcome;
    return [await offer(first), await offer(second)];
  }
  const startBoth = (...all) => Promise.all(all.map((options) => start(() => options)));

  describe("a server's session", () => {
    test.each([
      ['nothing else', () => ({})],
      ['a certificate', () => certs.server],
      ['ticket keys', () => ({ ticketKeys })],
      ['a session id context', () => ({ sessionIdContext: 'app' })],
      [
        'a secure context',
        () => ({ secureContext: tls.createSecureContext({ sessionIdContext: 'app' }) }),
      ],
    ])('does not cross to another SNICallback that shares %s', async (_, shared) => {
      const common = { requestCert: true, ...shared() };
      const ports = await startBoth(
        { ...common, SNICallback: trusting(certs.ca) },
        { ...common, SNICallback: trusting(certs.stranger.cert) },
      );
      expect(await cross(...ports)).toEqual(['resumed', 'refused']);
    });

    test('does not cross between closures that one initializer makes', async () => {
      let ca = certs.ca;
      const port = await start(() => ({ requestCert: true, SNICallback: trusting(ca) }));
      const { outcome, session } = await visit(port, { maxVersion, ...certs.client });
      ca = certs.stranger.cert;
      const second = await visit(port, { maxVersion, ...certs.client, session });
      expect([outcome, second.outcome]).toEqual(['new', 'refused']);
    });

    test('does not cross to another name of the same SNICallback', async () => {
      const SNICallback = (name, done) =>
        trusting(name === 'localhost' ? certs.ca : certs.stranger.cert)(name, done);
      const port = await start(() => ({ requestCert: true, SNICallback }));
      // This client offers a session to any name.
      const secureContext = tls.createSecureContext({ ...certs.client, maxVersion });
      const client = { secureContext, rejectUnauthorized: false };
      const { session } = await visit(port, client);
      const bare = session.subarray(session.indexOf(Buffer.from([0x30, 0x82])));
      const offer = (servername) => visit(port, { ...client, servername, session: bare });
      expect((await offer('localhost')).outcome).toBe('resumed');
      expect((await offer('other.test')).outcome).toBe('refused');
    });

    test('does not cross to other authorities that share ticket keys', async () => {
      const common = { ...certs.server, requestCert: true, ticketKeys, sessionIdContext: 'app' };
      const ports = await startBoth(
        { ...common, ca: certs.ca },
        { ...common, ca: certs.stranger.cert },
      );
      expect(await cross(...ports)).toEqual(['resumed', 'refused']);
    });

    test('does not cross to a server that asks for certificates on the same context', async () => {
      const options = { ...certs.server, sessionIdContext: 'app' };
      const secureContext = tls.createSecureContext(options);
      const ports = await startBoth({ secureContext }, { secureContext, requestCert: true });
      expect(await cross(...ports, {})).toEqual(['resumed', 'refused']);
    });

    test.each([
      ['ALPNProtocols', ['a'], ['b']],
      ['ALPNCallback', () => 'a', () => 'b'],
      ['pskCallback', () => null, () => null],
    ])('does not cross to other %s', async (name, ...values) => {
      const ports = await startBoth(...values.map((each) => ({ ...certs.server, [name]: each })));
      const client = { ALPNProtocols: ['a', 'b'] };
      expect(await cross(...ports, client)).toEqual(['resumed', 'new']);
    });

    test('crosses to equal options', async () => {
      const make = () => ({ ...certs.server, requestCert: true, ca: [Buffer.from(certs.ca)] });
      expect(await cross(await start(make), await start(make))).toEqual(['resumed', 'resumed']);
    });

    test('crosses between callbacks with both ticket keys and a session id context', async () => {
      const common = { requestCert: true, ticketKeys, sessionIdContext: 'app' };
      const make = () => ({ ...common, SNICallback: trusting(certs.ca) });
      expect(await cross(await start(make), await start(make))).toEqual(['resumed', 'resumed']);
    });
  });

  describe("a client's session", () => {
    async function offer(first, second) {
      const { port } = await serve({ maxVersion }, [echo]);
      const { tls: handler } = await dial(port, { ca: certs.ca, ...first });
      const session = await until(() => handler.getSession());
      const seen = await dial(port, { ca: certs.ca, session, ...second });
      await seen.tls.handshakeFuture.then(null, () => {});
      return seen.tls;
    }
    const pinned = () => Object.assign(new Error('Not pinned'), { code: 'PIN' });
    const lax = { servername: 'other.test', rejectUnauthorized: false };

    test.each([
      ['another name', {}, { servername: 'other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
      ['other authorities', {}, { ca: [] }, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
      ['another checkServerIdentity', {}, { checkServerIdentity: pinned }, 'PIN'],
      ['a stricter client', lax, { servername: 'other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ])('does not cross to %s', async (_, first, second, code) => {
      expect((await offer(first, second)).handshakeFuture.cause?.code).toBe(code);
    });

    test('does not make a wrong name an authorized one', async () => {
      expect((await offer(lax, lax)).authorizationError).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
    });

    test("is good for Node's client, and the other way round", async () => {
      const { port } = await nodeServe({ maxVersion });
      // Later releases of node:tls take a session only in a wrapping of their own.
      const { tls: first } = await dial(port, { ca: certs.ca, engine: 'node' });
      const socket = nodeDial(port, { session: await until(() => first.getSession()) });
      await once(socket, 'secureConnect');
      const [session] = await once(nodeDial(port).resume(), 'session');
      const { tls: second } = await dial(port, { ca: certs.ca, session });
      await second.handshakeFuture;
      expect([socket.isSessionReused(), second.isSessionReused()]).toEqual([true, true]);
    });
  });
});

test('the name is found in a hello that comes in records of one byte', async () => {
  const client = new EmbeddedChannel(new TlsHandler({ servername: 'localhost', ca: certs.ca }));
  const hello = await until(() => client.readOutbound());
  const records = [...hello.toBuffer().subarray(5)].map((byte) => [22, 3, 1, 0, 1, byte]);
  hello.release();
  const { port, accepted } = await serve({ SNICallback: trusting(certs.ca) });
  const raw = nodeConnect(port).on('data', (data) => {
    client.writeInbound(client.alloc.buffer().writeBytes(data));
  });
  raw.write(Buffer.from(records.flat()));
  const { tls: handler } = await accepted;
  await until(() => {
    const message = client.readOutbound();
    if (message) raw.write(message.toBuffer());
    message?.release();
    return handler.handshakeFuture.isDone;
  });
  expect(handler.servername).toBe('localhost');
  raw.destroy();
  client.close();
  await client.closeFuture;
  client.finishAndReleaseAll();
});

test("a name is not looked for past the end of the client's hello", () => {
  const nameIn = (extensions, sequel) => {
    const body = [3, 3, ...Buffer.alloc(32), 0, 0, 2, 0xc0, 0x2b, 1, 0, 0, extensions.length];
    const content = [1, 0, 0, body.length + extensions.length, ...body, ...extensions, ...sequel];
    const hello = new ClientHelloReader();
    hello.add(Buffer.of(22, 3, 1, 0, content.length, ...content));
    return hello.result.hello.servername;
  };
  const serverName = [0, 0, 0, 6, 0, 4, 0, 0, 1, ...Buffer.from('a')];
  expect([nameIn(serverName, []), nameIn([], serverName)]).toEqual(['a', undefined]);
});

test("a change of Node's defaults reaches the next handler", async () => {
  const main = async ({ bindTcp, Bootstrap, TlsHandler }, { ca, server }) => {
    const tls = require('node:tls');
    const listener = await bindTcp({
      host: '127.0.0.1',
      port: 0,
      initializer: ({ pipeline }) =>
        pipeline.addLast(new TlsHandler({ isServer: true, ...server }), { exceptionCaught() {} }),
    });
    const shake = async (options) => {
      const handler = new TlsHandler(options);
      const initializer = ({ pipeline }) => pipeline.addLast(handler);
      const channel = await new Bootstrap({ initializer }).connect(listener.address);
      const outcome = await handler.handshakeFuture.then(
        () => handler.getProtocol(),
        () => 'refused',
      );
      await channel.close();
      return outcome;
    };
    const versions = [await shake({ ca })];
    tls.DEFAULT_MAX_VERSION = 'TLSv1.2';
    versions.push(await shake({ ca }));
    const trust = [];
    for (const authorities of tls.setDefaultCACertificates ? [[ca], []] : []) {
      tls.setDefaultCACertificates(authorities);
      trust.push(await shake({}));
    }
    await listener.close();
    return { versions, trust };
  };
  expect(await inChild(main, { argument: certs })).toEqual({
    versions: ['TLSv1.3', 'TLSv1.2'],
    trust: tls.setDefaultCACertificates ? ['TLSv1.2', 'refused'] : [],
  });
});
