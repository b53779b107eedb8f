// Each case runs on node:tls and on both engines, against a peer of Node's. All must end alike.
const { once } = require('node:events');
const tls = require('node:tls');
const { TlsHandler } = require('millrace');
const { deferred, thrownBy, until } = require('../../support/helpers');
const { listen, nodeListen } = require('../../support/stream-peers');
const { makeFaultyCertificates } = require('./faulty-certificates');
const { dial, echo, nodeDial, secure } = require('./support');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile('It compares the native engine with that of node:tls');

const ENGINES = ['native', 'node'];
const all = {};
beforeAll(async () => Object.assign(all, await makeFaultyCertificates()));

/** `end` is a `TLSSocket` or a `TlsHandler` whose handshake has succeeded. */
function factsOf(end) {
  const certificates = [false, true].map((detailed) => end.getPeerCertificate(detailed));
  return {
    outcome: end.authorizationError ?? (end.isSessionReused() ? 'resumed' : 'accepted'),
    authorized: end.authorized,
    alpnProtocol: end.alpnProtocol || undefined,
    // Older releases of node:tls forget it.
    servername: (!end.isSessionReused() && end.servername) || undefined,
    protocol: end.getProtocol(),
    cipher: end.getCipher(),
    certificates: certificates.map((each) => (each?.raw ? each : undefined)),
  };
}

const refusal = (code) => ({ outcome: code, isRefused: true });

function factsOfHandler({ tls: handler }) {
  const { handshakeFuture } = handler;
  return new Promise((resolve) => {
    handshakeFuture.addListener(({ cause }) => {
      resolve(cause ? refusal(cause.code) : factsOf(handler));
    });
  });
}

/** An echo server of any kind. `seen` gets the facts of each connection. */
async function startServer(kind, options, seen = []) {
  if (kind !== 'node:tls') {
    const { port } = await listen((channel) => {
      const all = { isServer: true, engine: kind, ...options };
      factsOfHandler(secure(channel, all, echo)).then((facts) => seen.push(facts));
    });
    return port;
  }
  const server = tls.createServer(options, (socket) => {
    seen.push(factsOf(socket));
    socket.on('error', () => {}).pipe(socket);
  });
  server.on('tlsClientError', (error, socket) => {
    seen.push(refusal(socket.authorizationError ?? error.code));
  });
  return nodeListen(server);
}

/** Resolves to the facts, and to a function that waits for a session. */
async function connectClient(kind, port, given) {
  const options = { ca: all.ca, servername: 'localhost', ...given };
  if (kind !== 'node:tls') {
    const seen = await dial(port, { engine: kind, ...options });
    return [await factsOfHandler(seen), () => until(() => seen.tls.getSession())];
  }
  const socket = nodeDial(port, options).resume();
  const session = deferred();
  socket.on('session', session.resolve);
  const facts = await once(socket, 'secureConnect').then(
    () => factsOf(socket),
    (error) => refusal(error.code),
  );
  return [facts, () => session];
}

/** The facts of the last connection on the `side` that is of this `kind`. */
async function run(side, kind, { server, client, resumes }) {
  const kinds = { server: 'node:tls', client: 'node:tls', [side]: kind };
  const seen = [];
  const port = await startServer(kinds.server, { ...all.sound, ...server }, seen);
  let [facts, session] = await connectClient(kinds.client, port, client);
  if (resumes)
    [facts] = await connectClient(kinds.client, port, { ...client, session: await session() });
  return side === 'client' ? facts : until(() => seen[resumes ? 1 : 0]);
}

async function expectParity(side, scenario, outcome) {
  const expected = await run(side, 'node:tls', scenario);
  expect(expected.outcome).toMatch(outcome);
  for (const engine of ENGINES) {
    expect({ engine, ...(await run(side, engine, scenario)) }).toEqual({ engine, ...expected });
  }
}

/** The peer's certificate, the options of the side that judges it, and the verdict. */
const CERTIFICATES = [
  ['sound', () => ({}), 'accepted'],
  ['chained', () => ({}), 'accepted'],
  ['expired', () => ({}), 'CERT_HAS_EXPIRED'],
  ['early', () => ({}), 'CERT_NOT_YET_VALID'],
  ['foreign', () => ({}), 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
  ['unchained', () => ({}), 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
  ['selfSigned', () => ({}), 'DEPTH_ZERO_SELF_SIGNED_CERT'],
  ['belowLeaf', () => ({}), /INVALID_(CA|PURPOSE)/],
  ['forEmail', () => ({}), 'INVALID_PURPOSE'],
  ['revoked', () => ({ crl: all.crl }), 'CERT_REVOKED'],
  ['sound', () => ({ crl: all.crl }), 'accepted'],
  ['chained', () => ({ crl: all.crl }), 'UNABLE_TO_GET_CRL'],
  ['unchained', () => ({ ca: all.middle }), 'UNABLE_TO_GET_ISSUER_CERT'],
  ['sound', () => ({ ca: undefined }), /UNABLE_TO_VERIFY_LEAF|SELF_SIGNED_CERT_IN_CHAIN/],
];

describe.each(['TLSv1.2', 'TLSv1.3'])('in %s', (maxVersion) => {
  const asking = (more) => ({ maxVersion, requestCert: true, ca: all.ca, ...more });

  describe.each([true, false])('with rejectUnauthorized %s', (rejectUnauthorized) => {
    test.each(CERTIFICATES)('a server judges a client that is %s (%#)', (name, more, outcome) => {
      const server = asking({ rejectUnauthorized, ...more() });
      return expectParity('server', { server, client: all[name] }, outcome);
    });

    test.each([...CERTIFICATES, ['misnamed', () => ({}), 'ERR_TLS_CERT_ALTNAME_INVALID']])(
      'a client judges a server that is %s (%#)',
      (name, more, outcome) => {
        const client = { maxVersion, rejectUnauthorized, ...more() };
        return expectParity('client', { server: all[name], client }, outcome);
      },
    );

    test('a server judges a client without a certificate', () => {
      const outcome = rejectUnauthorized ? /DID_NOT_RETURN_A_CERT/ : 'UNABLE_TO_GET_ISSUER_CERT';
      return expectParity('server', { server: asking({ rejectUnauthorized }) }, outcome);
    });

    const [name, outcome] = rejectUnauthorized ? ['sound', 'resumed'] : ['expired', 'EXPIRED'];

    test(`a server resumes a client that is ${name}`, () => {
      const server = asking({ rejectUnauthorized });
      return expectParity('server', { server, client: all[name], resumes: true }, outcome);
    });

    test(`a client resumes with a server that is ${name}`, () => {
      const client = { maxVersion, rejectUnauthorized };
      return expectParity('client', { server: all[name], client, resumes: true }, outcome);
    });
  });

  test.each(ENGINES)('a resumed session without a certificate has none: %s', async (engine) => {
    const scenario = { server: asking({ rejectUnauthorized: false }), resumes: true };
    const facts = await run('server', engine, scenario);
    expect(facts).toMatchObject({ authorized: false, outcome: 'UNABLE_TO_GET_ISSUER_CERT' });
  });
});

describe.each(['server', 'client'])('a %s negotiates', (side) => {
  const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT:@SECLEVEL=0' };
  const [aes128, aes256] = ['128-GCM-SHA256', '256-GCM-SHA384'].map((c) => `ECDHE-ECDSA-AES${c}`);
  const orders = [`${aes128}:${aes256}`, `${aes256}:${aes128}`].map((ciphers) => ({
    ciphers,
    maxVersion: 'TLSv1.2',
  }));

  test.each([
    ['with an old client', {}, old, /PROTOCOL/],
    ['with an old server', old, {}, /PROTOCOL/],
    ['an old version that both allow', old, old, 'accepted'],
    ['no version', { minVersion: 'TLSv1.3' }, { maxVersion: 'TLSv1.2' }, /PROTOCOL/],
    ['by secureProtocol', { secureProtocol: 'TLSv1_2_method' }, {}, 'accepted'],
    ["the server's cipher", ...orders, 'accepted'],
    ["the client's cipher", { ...orders[0], honorCipherOrder: false }, orders[1], 'accepted'],
    [
      'no cipher',
      { ...orders[0], ciphers: aes128 },
      { ciphers: aes256, maxVersion: 'TLSv1.2' },
      /NO_SHARED_CIPHER|HANDSHAKE_FAILURE/,
    ],
    ['a suite of TLS 1.3', { ciphers: 'TLS_CHACHA20_POLY1305_SHA256' }, {}, 'accepted'],
    ['another curve', { ecdhCurve: 'P-384' }, { ecdhCurve: 'X25519:P-384' }, 'accepted'],
    ['no curve', { ecdhCurve: 'P-384' }, { ecdhCurve: 'X25519' }, /KEY_SHARE|HANDSHAKE_FAILURE/],
    ['no signature', {}, { sigalgs: 'rsa_pss_rsae_sha256' }, /SIGNATURE|HANDSHAKE_FAILURE/],
    ['a protocol', { ALPNProtocols: ['a', 'b'] }, { ALPNProtocols: ['b', 'a'] }, 'accepted'],
    [
      'a protocol from bytes',
      { ALPNProtocols: Buffer.from('\x01b') },
      { ALPNProtocols: Buffer.from('\x01a\x01b') },
      'accepted',
    ],
    ['with protocols on the server alone', { ALPNProtocols: ['a'] }, {}, 'accepted'],
    ['with protocols on the client alone', {}, { ALPNProtocols: ['a'] }, 'accepted'],
  ])('%s', (_, server, client, outcome) => expectParity(side, { server, client }, outcome));
});

test.each([
  [2048, 'accepted'],
  [4096, 'ERR_TLS_DH_PARAM_SIZE'],
])('a client with minDHSize %i meets a key of 2048 bits', (minDHSize, outcome) => {
  const server = { ...all.rsa, dhparam: 'auto', ciphers: 'DHE-RSA-AES128-GCM-SHA256' };
  const client = { ca: all.rsa.cert, maxVersion: 'TLSv1.2', ciphers: server.ciphers, minDHSize };
  return expectParity('client', { server, client }, outcome);
});

test.each(ENGINES)('%s has the errors of node:tls for keys that cannot be used', (engine) => {
  for (const faulty of [
    { key: all.expired.key },
    { cert: 'nonsense' },
    { crl: 'nonsense' },
    { ciphers: 'nonsense' },
    { ecdhCurve: 'nonsense' },
    { minVersion: 'nonsense' },
    { ticketKeys: Buffer.alloc(47) },
  ]) {
    const options = { ...all.sound, ...faulty };
    const { code, message } = thrownBy(() => tls.createSecureContext(options));
    const error = thrownBy(() => new TlsHandler({ isServer: true, engine, ...options }));
    expect([error.code, error.message]).toEqual([code, message]);
  }
});
