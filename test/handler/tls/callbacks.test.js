// The user's functions that OpenSSL calls in the middle of a handshake.
const { once } = require('node:events');
const { until } = require('../../support/helpers');
const {
  certs,
  dial,
  echo,
  established,
  expectFailure,
  nodeDial,
  nodeServe,
  serve,
} = require('./support');

const KEY = Buffer.alloc(32, 7);
const NO_CERTIFICATE = { key: undefined, cert: undefined };
const checkServerIdentity = () => undefined;

const onPurpose = () => {
  throw Object.assign(new Error('on purpose'), { code: 'E_ON_PURPOSE' });
};

describe.each([
  ['TLSv1.2', 'PSK+HIGH'],
  ['TLSv1.3', 'TLS_CHACHA20_POLY1305_SHA256'],
])('a pre-shared key in %s', (maxVersion, ciphers) => {
  const server = {
    ...NO_CERTIFICATE,
    maxVersion,
    ciphers,
    pskCallback: (socket, identity) => (identity === 'sensor' ? KEY : null),
  };
  const client = (identity, psk = KEY) => ({
    ciphers,
    checkServerIdentity,
    pskCallback: () => ({ identity, psk }),
  });

  test("lets Node's client in to our server", async () => {
    const { peer } = await established({
      options: server,
      handlers: [echo],
      client: client('sensor'),
    });
    peer.write('hello');
    expect(String(await once(peer, 'data'))).toBe('hello');
  });

  test("lets our client in to Node's server", async () => {
    const { port, accepted } = await nodeServe(server);
    const seen = await dial(port, client('sensor'));
    (await accepted).write('hello');
    await until(() => seen.text() === 'hello');
    expect(seen.errors).toEqual([]);
  });

  test.each([
    ['an unknown identity', client('stranger')],
    ['a wrong key', client('sensor', Buffer.alloc(32, 8))],
  ])('keeps out %s', async (_, options) => {
    const { port, accepted } = await serve(server);
    nodeDial(port, options).write('secret');
    await expectFailure(await accepted, expect.stringMatching(/^ERR_SSL_/));
  });

  test("fails the handshake with what our server's callback throws", async () => {
    const { port, accepted } = await serve({ ...server, pskCallback: onPurpose });
    nodeDial(port, client('sensor'));
    await expectFailure(await accepted, 'E_ON_PURPOSE');
  });

  test("fails the handshake with what our client's callback throws", async () => {
    const { port } = await nodeServe(server);
    await expectFailure(await dial(port, { ciphers, pskCallback: onPurpose }), 'E_ON_PURPOSE');
  });
});

describe('ALPNCallback', () => {
  const client = { servername: 'localhost', ALPNProtocols: ['a', 'b'] };

  test('picks among the protocols that are offered', async () => {
    const ALPNCallback = jest.fn(({ protocols }) => protocols.at(-1));
    const { tls, peer } = await established({ options: { ALPNCallback }, client });
    expect([tls.alpnProtocol, peer.alpnProtocol]).toEqual(['b', 'b']);
    expect(ALPNCallback.mock.calls).toEqual([[{ servername: 'localhost', protocols: ['a', 'b'] }]]);
  });

  test.each([
    ['takes none', () => undefined, 'ERR_SSL_NO_APPLICATION_PROTOCOL'],
    ['throws', onPurpose, 'E_ON_PURPOSE'],
  ])('fails the handshake if it %s', async (_, ALPNCallback, code) => {
    const { port, accepted } = await serve({ ALPNCallback });
    const [error] = await once(nodeDial(port, client), 'error');
    expect(error.code).toMatch(/ALERT_NO_APPLICATION_PROTOCOL/);
    await expectFailure(await accepted, code);
  });
});

test.each([
  ['throws', onPurpose],
  ['rejects', async () => onPurpose()],
])('an SNICallback that %s fails the handshake', async (_, SNICallback) => {
  const { port, accepted } = await serve({ SNICallback });
  nodeDial(port, { servername: 'localhost', ca: certs.ca });
  await expectFailure(await accepted, 'E_ON_PURPOSE');
});
