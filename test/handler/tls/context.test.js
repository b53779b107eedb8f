const { once } = require('node:events');
const tls = require('node:tls');
const { TlsContext, TlsHandler } = require('millrace');
const { issue } = require('../../support/certificates');
const { thrownBy, until } = require('../../support/helpers');
const { connect, listen } = require('../../support/stream-peers');
const { toPfx } = require('./der');
const { certs, echo, nodeDial, nodeServe, secure } = require('./support');

const serveWith = (context) => listen((channel) => secure(channel, context, echo));

async function visit(port, options) {
  const socket = nodeDial(port, { checkServerIdentity: () => undefined, ...options });
  await once(socket, 'secureConnect');
  return socket;
}

const nameOf = (socket) => socket.getPeerCertificate().subject.CN;

async function echoed(socket) {
  socket.write('hello');
  return String(await once(socket, 'data'));
}

test('an update gives new connections another certificate, and leaves the open ones alone', async () => {
  const context = new TlsContext({ isServer: true, ...certs.server, ALPNProtocols: ['a'] });
  const { port } = await serveWith(context);
  const before = await visit(port);
  context.update(certs.other);
  const after = await visit(port, { ALPNProtocols: ['a'] });
  expect([nameOf(before), nameOf(after), after.alpnProtocol]).toEqual([
    'localhost',
    'other.test',
    'a',
  ]);
  expect([await echoed(before), await echoed(after)]).toEqual(['hello', 'hello']);
});

describe('an update replaces the options that give the same thing', () => {
  const pair = (identity) => identity;
  const pfx = (identity) => ({ pfx: toPfx(identity) });
  const built = (identity) => ({ secureContext: tls.createSecureContext(identity) });

  async function visitUpdated(options, changes, client) {
    const context = new TlsContext({ isServer: true, ...options });
    context.update(changes);
    return visit((await serveWith(context)).port, client);
  }

  test.each([
    ['a pfx by a key and a certificate', pfx, pair],
    ['a key and a certificate by a pfx', pair, pfx],
    ['a pfx by a secure context', pfx, built],
  ])('%s', async (_, before, after) => {
    expect(nameOf(await visitUpdated(before(certs.server), after(certs.other)))).toBe('other.test');
  });

  test('also if the old key is of another type, which OpenSSL would keep beside the new', async () => {
    const rsa = await issue('rsa.test', [], undefined, { keyType: 'rsa' });
    const client = { rejectUnauthorized: false };
    expect(nameOf(await visitUpdated(certs.server, pfx(rsa), client))).toBe('rsa.test');
  });

  test.each([
    [{ secureProtocol: 'TLSv1_2_method' }, { minVersion: 'TLSv1.3' }, 'TLSv1.3'],
    [{ minVersion: 'TLSv1.3' }, { secureProtocol: 'TLSv1_2_method' }, 'TLSv1.2'],
  ])('%j by %j', async (before, after, protocol) => {
    expect((await visitUpdated({ ...certs.server, ...before }, after)).getProtocol()).toBe(
      protocol,
    );
  });

  test.each([
    [{ ALPNProtocols: ['a'] }, { ALPNCallback: () => 'b' }],
    [{ ALPNCallback: () => 'a' }, { ALPNProtocols: ['b'] }],
  ])('the choice of a protocol (%#)', async (before, after) => {
    const client = { ALPNProtocols: ['a', 'b'] };
    const socket = await visitUpdated({ ...certs.server, ...before }, after, client);
    expect(socket.alpnProtocol).toBe('b');
  });

  test('but not by an option that is left empty', async () => {
    const changes = { key: undefined, cert: null };
    expect(nameOf(await visitUpdated(pfx(certs.server), changes))).toBe('localhost');
  });

  test('and throws if that would lose half of an identity, or the trust of a secure context', () => {
    const client = new TlsContext(pfx(certs.client));
    expect(thrownBy(() => client.update({ key: certs.other.key })).option).toBe('cert');
    expect(thrownBy(() => client.update({ cert: certs.other.cert })).option).toBe('key');
    expect(thrownBy(() => new TlsContext(built({})).update(certs.other)).option).toBe('key');
  });
});

test('an update that throws changes nothing', async () => {
  const context = new TlsContext({ isServer: true, ...certs.server });
  expect(() => context.update({ key: certs.other.key })).toThrow(/mismatch/);
  expect(thrownBy(() => context.update({ isServer: false })).option).toBe('isServer');
  expect(thrownBy(() => context.update({ kye: 'a' })).option).toBe('kye');
  expect(thrownBy(() => context.update({ cert: undefined })).option).toBe('cert');
  expect(thrownBy(() => context.update()).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
  expect(nameOf(await visit((await serveWith(context)).port))).toBe('localhost');
});

test('an update of the authorities ends the sessions that the old ones vouched for', async () => {
  const ticketKeys = Buffer.alloc(48, 1);
  const options = { isServer: true, ...certs.server, requestCert: true, ca: certs.ca, ticketKeys };
  const context = new TlsContext(options);
  const { port } = await serveWith(context);
  const [session] = await once(nodeDial(port, certs.client).resume(), 'session');
  expect((await visit(port, { session })).isSessionReused()).toBe(true);
  context.update({ ca: certs.stranger.cert });
  const [error] = await once(nodeDial(port, { session }).resume(), 'error');
  expect(error.code).toMatch(/CERTIFICATE_REQUIRED/);
});

test('a key may be wiped once the context has been made', async () => {
  const key = Buffer.from(certs.server.key);
  const context = new TlsContext({ isServer: true, key: [{ pem: key }], cert: certs.server.cert });
  key.fill(0);
  context.update({ maxVersion: 'TLSv1.2' });
  expect((await visit((await serveWith(context)).port)).getProtocol()).toBe('TLSv1.2');
});

test('clients share a context, and each has its own name and session', async () => {
  const context = new TlsContext({ ca: certs.ca });
  const { port } = await nodeServe(certs.other);
  const shake = async (peer) => {
    const handler = new TlsHandler(context, peer);
    await connect(port, { initializer: ({ pipeline }) => pipeline.addLast(handler) });
    await handler.handshakeFuture;
    return handler;
  };
  const first = await shake({ servername: 'other.test' });
  const session = await until(() => first.getSession());
  expect((await shake({ servername: 'other.test', session })).isSessionReused()).toBe(true);
  await expect(shake({ session })).rejects.toHaveProperty('code', 'ERR_TLS_CERT_ALTNAME_INVALID');
});

test('a handler with a context takes no option that belongs in the context', () => {
  const server = new TlsContext({ isServer: true, ...certs.server });
  expect(thrownBy(() => new TlsHandler(new TlsContext(), { ca: 'a' })).option).toBe('ca');
  expect(thrownBy(() => new TlsHandler(server, { servername: 'a' })).option).toBe('servername');
  expect(thrownBy(() => new TlsHandler({}, { servername: 'a' })).code).toMatch(/INVALID_ARGUMENT/);
});
