// No plaintext moves, and nothing about the peer is shown, except on the strength of a completed
// handshake that has been accepted.
const tls = require('node:tls');
const { authority, issue } = require('../../support/certificates');
const { thrownBy } = require('../../support/helpers');
const { isNative } = require('../../support/transports');
const { makeFaultyCertificates } = require('./faulty-certificates');
const { converse, createEnd, splitRecords } = require('./memory-ends');
const { ScriptedServer } = require('./scripted-server');

const WRONG_NAME = 'ERR_TLS_CERT_ALTNAME_INVALID';
const SELF_SIGNED = 'DEPTH_ZERO_SELF_SIGNED_CERT';
const lax = { rejectUnauthorized: false };
const all = {};
beforeAll(async () => Object.assign(all, await makeFaultyCertificates()));

const nameShownBy = (end) => end.peerCertificate?.subject.CN;

describe.each(isNative ? ['native', 'node'] : ['node'])('on the %s engine', (engine) => {
  const createClient = (options, kind = engine) =>
    createEnd(kind, { ca: all.ca, servername: 'localhost', ...options });

  /** A client of a scripted server, whose Finished is queued but has not been sent. */
  async function beforeFinished(identity, options, serverOptions) {
    const client = await createClient(options);
    const server = new ScriptedServer(serverOptions).read(client.take());
    const send = async (how) => {
      await client.give(server.take(how));
      server.read(client.take());
    };
    server.firstFlight(identity);
    await send();
    server.finished();
    return { client, server, send };
  }

  /** The same after the handshake, when the client has answered a HelloRequest with its hello. */
  async function renegotiating(identity, options) {
    const pair = await beforeFinished(identity, options);
    await pair.send();
    pair.server.helloRequest();
    await pair.send();
    return pair;
  }

  async function completeWith(identity, { server, send }) {
    server.firstFlight(identity);
    await send();
    server.finished().data('later');
    await send();
  }

  describe.each([
    ['in records of their own', { packs: false }],
    ['in one record', { packs: true }],
  ])('with messages that follow the Finished %s', (_, how) => {
    test('a wrong name is refused although a resumption has begun', async () => {
      const { client, server, send } = await beforeFinished(all.misnamed);
      server.helloRequest().serverHello({ resumes: true });
      await send(how);
      expect([client.isAccepted, client.error]).toEqual([false, WRONG_NAME]);
    });

    test.each(['', 'forged'])('an unproved certificate does not count (data: %j)', async (text) => {
      const { client, server, send } = await beforeFinished(all.selfSigned);
      client.write('secret');
      if (text) server.data(text);
      server.helloRequest().serverHello().certificate(all.sound);
      await send(how);
      expect([client.isAccepted, client.error]).toEqual([false, SELF_SIGNED]);
      expect([client.received, server.received, client.session]).toEqual(['', '', undefined]);
    });

    test.each([true, false])(
      'a sound server may renegotiate (sessions: %s)',
      async (hasSessions) => {
        const pair = await beforeFinished(all.sound, {}, { hasSessions });
        const { client, server, send } = pair;
        server.helloRequest();
        await send(how);
        expect([client.isAccepted, client.tls.authorized]).toEqual([true, true]);
        await completeWith(all.sound, pair);
        expect([client.received, client.error]).toEqual(['later', undefined]);
      },
    );
  });

  describe('a renegotiation', () => {
    test('shows its certificate only when it has completed', async () => {
      const { client, server, send } = await renegotiating(all.misnamed, lax);
      const facts = () => [
        nameShownBy(client),
        client.tls.authorized,
        client.tls.authorizationError,
      ];
      server.firstFlight(all.sound);
      await send();
      expect(facts()).toEqual(['other.test', false, WRONG_NAME]);
      server.finished();
      await send();
      expect(facts()).toEqual(['localhost', true, undefined]);
    });

    test('does not show that it resumes, or export keys, before it has completed', async () => {
      const { client, server, send } = await renegotiating(all.sound);
      const exportKey = () => client.tls.exportKeyingMaterial(16, 'label');
      server.serverHello({ resumes: true });
      await send();
      expect(client.tls.isSessionReused()).toBe(false);
      expect(thrownBy(exportKey).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
      server.finished();
      await send();
      expect([client.tls.isSessionReused(), nameShownBy(client)]).toEqual([true, 'localhost']);
      expect(exportKey()).toHaveLength(16);
    });

    test('does not make a wrong name right by resuming', async () => {
      const { client, server, send } = await renegotiating(all.misnamed, lax);
      server.serverHello({ resumes: true }).finished().data('later');
      await send();
      const { authorized, authorizationError } = client.tls;
      expect([client.received, authorized, authorizationError]).toEqual([
        'later',
        false,
        WRONG_NAME,
      ]);
    });

    test.each([
      ['misnamed', WRONG_NAME],
      ['selfSigned', SELF_SIGNED],
    ])('with a server that is %s moves no plaintext, and leaves no session', async (name, code) => {
      const pair = await renegotiating(all.sound);
      const { client, server } = pair;
      const { session } = client;
      client.write('secret');
      await completeWith(all[name], pair);
      expect([client.error, client.received, server.received]).toEqual([code, '', '']);
      expect(client.session).toEqual(session);
    });

    test('with a server that is refused does not end the data cleanly', async () => {
      const { client, server, send } = await renegotiating(all.sound);
      server.firstFlight(all.misnamed);
      await send();
      await client.give(server.finished().closeNotify().take());
      expect([client.error, client.hasEndedCleanly]).toEqual([WRONG_NAME, false]);
    });

    test('is not shown to handlers while the name is being checked', async () => {
      const shown = [];
      let client;
      const checkServerIdentity = () => void shown.push(client && nameShownBy(client));
      const pair = await renegotiating(all.sound, { checkServerIdentity });
      ({ client } = pair);
      await completeWith(all.misnamed, pair);
      expect([...shown, nameShownBy(client)]).toEqual([undefined, 'localhost', 'other.test']);
    });

    test('holds back what is written while the name is being checked', async () => {
      let client;
      const checkServerIdentity = (name, certificate) => {
        client?.write(certificate.subject.CN);
        return tls.checkServerIdentity(name, certificate);
      };
      const pair = await renegotiating(all.sound, { checkServerIdentity });
      ({ client } = pair);
      await completeWith(all.sound, pair);
      pair.server.helloRequest();
      await pair.send();
      await completeWith(all.misnamed, pair);
      expect([client.error, pair.server.received]).toEqual([WRONG_NAME, 'localhost']);
    });

    test('gives no session that lets a wrong name pass later', async () => {
      const pair = await renegotiating(all.selfSigned, lax);
      await completeWith(all.misnamed, pair);
      const client = await createClient({ session: pair.client.session });
      await client.give(
        pair.server
          .reconnect()
          .read(client.take())
          .serverHello({ resumes: true })
          .finished()
          .take(),
      );
      expect(client.isAccepted).toBe(false);
    });
  });

  describe.each(['TLSv1.2', 'TLSv1.3'])('in %s', (maxVersion) => {
    const createServer = (options, kind = engine) =>
      createEnd(kind, { isServer: true, ...all.sound, ca: all.ca, maxVersion, ...options });

    test('a client is not misled by a certificate inside a certificate', async () => {
      const client = await createClient();
      await converse(client, await createServer(all.nested, 'node:tls'));
      expect(client.error).toBe(WRONG_NAME);
    });

    test('a server is not misled by a certificate inside a certificate', async () => {
      const server = await createServer({ requestCert: true });
      await converse(await createClient(all.nested, 'node:tls'), server);
      expect([server.tls.authorized, nameShownBy(server)]).toEqual([true, 'outer.test']);
    });

    test("changing a certificate's description does not change the next", async () => {
      const client = await createClient();
      await converse(client, await createServer({}, 'node:tls'));
      const first = client.peerCertificate;
      first.subject.CN = first.issuerCertificate.subject.CN = 'changed';
      const { subject, issuerCertificate: root } = client.peerCertificate;
      expect([subject.CN, root.subject.CN]).toEqual(['localhost', 'Root']);
      expect(root.issuerCertificate).toBe(root);
    });

    test("a client shows a trusted authority's own root, and no namesake of it", async () => {
      const cert = `${all.unchained.cert}\n${(await authority('Root')).cert}`;
      const roots = [];
      for (const kind of ['node:tls', engine]) {
        const client = await createClient({ ca: [all.ca, all.middle] }, kind);
        await converse(client, await createServer({ key: all.unchained.key, cert }, 'node:tls'));
        roots.push(client.peerCertificate.issuerCertificate.issuerCertificate.fingerprint256);
      }
      expect(roots[1]).toBe(roots[0]);
    });

    // The other engine is node:tls itself, which trips over its own leftovers.
    if (engine !== 'native') return;

    test.each([
      ['joined', (bytes) => [bytes]],
      ['apart', splitRecords],
    ])('a bad signature in records that are %s is reported as one', async (_, split) => {
      const outcomes = [];
      for (const rejectUnauthorized of [true, false]) {
        const server = await createServer({ requestCert: true, rejectUnauthorized });
        const client = await createClient(all.badSignature, 'node:tls');
        client.write('data');
        await converse(client, server, split);
        outcomes.push([server.error, server.tls.authorizationError, server.received]);
      }
      expect(outcomes).toEqual([
        ['CERT_SIGNATURE_FAILURE', undefined, ''],
        [undefined, 'CERT_SIGNATURE_FAILURE', 'data'],
      ]);
    });
  });

  test('a bad signature does no harm to a connection of node:tls on the same thread', async () => {
    const other = await createClient({}, 'node:tls');
    const otherServer = await createEnd('node:tls', { isServer: true, ...all.sound });
    await converse(other, otherServer);
    otherServer.write('unharmed');
    await otherServer.give();

    const server = await createEnd(engine, {
      isServer: true,
      ...all.sound,
      ca: all.ca,
      requestCert: true,
    });
    const client = await createClient(all.badSignature, 'node:tls');
    client.write('data');
    await server.give(client.take());
    await client.give(server.take());
    server.read(client.take());
    await other.give(otherServer.take());
    expect([server.error, other.error, other.received]).toEqual([
      'CERT_SIGNATURE_FAILURE',
      undefined,
      'unharmed',
    ]);
  });
});

describe.each(['TLSv1.2', 'TLSv1.3'])('a server with callbacks, in %s', (maxVersion) => {
  const createServer = (options, kind = 'node') =>
    createEnd(kind, {
      ...{ isServer: true, ...all.sound, ca: all.ca, requestCert: true, maxVersion },
      ...options,
    });

  test('gives no session to a client whose name it has misread', async () => {
    const tenant = await authority('Tenant');
    const { key, cert } = await issue('guest', [], tenant);
    const context = tls.createSecureContext({ ...all.misnamed, ca: tenant.cert });
    const server = await createServer({ SNICallback: (name, done) => done(null, context) });
    const client = await createEnd('node:tls', { ca: all.ca, servername: 'other.test', key, cert });
    // OpenSSL skips an empty record. The session would count as one of the default authorities.
    await server.give(Buffer.concat([Buffer.of(22, 3, 1, 0, 0), client.take()]));
    await converse(client, server);
    expect([server.error, client.session]).toEqual(['ERR_MILLRACE_TLS_HANDSHAKE', undefined]);
  });

  test("does not resume another name's session from a twin of its secure context", async () => {
    const tenant = await authority('Tenant');
    const { key, cert } = await issue('guest', [], tenant);
    const context = tls.createSecureContext({ ...all.misnamed, ca: tenant.cert });
    const SNICallback = (name, done) => done(null, context);
    const shared = { ...all.sound, ca: all.ca, ticketKeys: Buffer.alloc(48), maxVersion };
    const outcomes = [];
    let session;
    // Each thread of a server has such a twin.
    for (const name of [{ servername: 'other.test' }, { host: 'other.test' }]) {
      const secureContext = tls.createSecureContext({ ...shared, sessionIdContext: 'app' });
      const options = { isServer: true, secureContext, requestCert: true, SNICallback };
      const server = await createEnd('node', options);
      const client = await createEnd('node:tls', {
        ...name,
        ca: all.ca,
        ...lax,
        key,
        cert,
        session,
      });
      await converse(client, server);
      outcomes.push(server.isAccepted);
      ({ session } = client);
    }
    expect(outcomes).toEqual([true, false]);
  });

  test('does not take a resumed session for a pre-shared key', async () => {
    const options = { ...lax, pskCallback: () => null };
    const outcomes = [];
    for (let session; outcomes.length < 2;) {
      const server = await createServer(options);
      const client = await createEnd('node:tls', { ca: all.ca, servername: 'localhost', session });
      await converse(client, server);
      outcomes.push([server.tls.isSessionReused(), server.tls.authorized]);
      ({ session } = client);
    }
    expect(outcomes).toEqual([
      [false, false],
      [true, false],
    ]);
  });

  test('takes a pre-shared key in place of a certificate only if node:tls does', async () => {
    const psk = Buffer.alloc(32, 7);
    const ciphers = 'PSK-AES128-GCM-SHA256:TLS_AES_128_GCM_SHA256';
    const outcomes = [];
    for (const kind of ['node:tls', 'node']) {
      const server = await createServer({ ciphers, pskCallback: () => psk }, kind);
      const pskCallback = () => ({ identity: 'sensor', psk });
      const client = await createEnd('node:tls', { ciphers, pskCallback, ...lax });
      await converse(client, server);
      outcomes.push([server.isAccepted, server.error]);
    }
    expect(outcomes[1]).toEqual(outcomes[0]);
  });
});
