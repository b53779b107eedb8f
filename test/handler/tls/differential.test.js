// Random connections, each made once with node:tls and once with each engine in its place. An engine
// must reach the same verdict, move the same plaintext and show the same identity. The three cases in
// which node:tls is itself wrong are explained where they arise.
const tls = require('node:tls');
const { SniHandler, TlsContext } = require('millrace');
const { authority, issue } = require('../../support/certificates');
const { firstSeed, Random, seconds } = require('../../support/mutation');
const { isNative } = require('../../support/transports');
const { makeFaultyCertificates } = require('./faulty-certificates');
const { converse, createEnd, destroyEnds, splitRecords } = require('./memory-ends');
const { retryHandshake } = require('./scripted-client');
const { ScriptedServer } = require('./scripted-server');

const ENGINES = isNative ? ['native', 'node'] : ['node'];
const SOUND = ['sound', 'chained', 'oddExtension'];
const FAULTY = ['misnamed', 'expired', 'selfSigned', 'badSignature', 'unchained'];
const CERTIFICATES = [...SOUND, ...FAULTY, 'criticalExtension', 'nulInName', 'nested'];
const WRONG_NAME = 'ERR_TLS_CERT_ALTNAME_INVALID';
const DER = Buffer.of(0x30, 0x82);
const ticketKeys = Buffer.alloc(48, 1);
const all = {};
beforeAll(async () => {
  const tenant = await authority('Tenant');
  const guest = await issue('guest', [], tenant);
  Object.assign(all, await makeFaultyCertificates(), { tenant: tenant.cert, guest });
});

/** Ways to cut a flight into reads. Signatures vary in length, so cuts are relative to records. */
const CUTS = {
  whole: (bytes) => [bytes],
  byRecord: splitRecords,
  someRecords(bytes, random) {
    const reads = [];
    for (const record of splitRecords(bytes)) {
      reads.push(random.below(2) ? record : Buffer.concat([reads.pop() ?? Buffer.of(), record]));
    }
    return reads;
  },
  insideRecords(bytes, random) {
    const reads = [Buffer.of()];
    for (const record of splitRecords(bytes)) {
      const at = random.pick([1, 4, 5, 6, -1]);
      reads.push(Buffer.concat([reads.pop(), record.subarray(0, at)]), record.subarray(at));
    }
    return reads;
  },
};

function cutterOf({ cut, seed }) {
  const random = new Random(seed);
  return (bytes) => CUTS[cut](bytes, random);
}

/** The hashes of the certificates that `end` shows, from the peer's own to the root. */
function chainOf(end) {
  const chain = [];
  for (let each = end.peerCertificate; each && each.fingerprint256 !== chain.at(-1);) {
    chain.push(each.fingerprint256);
    each = each.issuerCertificate;
  }
  return chain;
}

function outcomeOf(end, peer) {
  const isOpen = end.isAccepted && !end.error;
  const { subject, subjectaltname } = (isOpen && end.peerCertificate) || {};
  return {
    isAccepted: end.isAccepted,
    error: end.error,
    received: end.received,
    sent: peer.received,
    authorized: isOpen && end.tls.authorized,
    identity: isOpen ? { subject, subjectaltname, chain: chainOf(end) } : undefined,
  };
}

/** With node:tls as the peer. The outcomes are of a first connection, and of one that resumes it. */
async function meetNode(kind, scenario) {
  const { role, maxVersion, certificate, rejectUnauthorized, resumes } = scenario;
  const judge = { ca: all.ca, rejectUnauthorized };
  const isServer = role === 'server';
  const outcomes = [];
  let session;
  while (outcomes.length < 2) {
    const server = await createEnd(isServer ? kind : 'node:tls', {
      ...(isServer ? { ...all.sound, ...judge, requestCert: true } : all[certificate]),
      ...{ isServer: true, maxVersion, ticketKeys },
    });
    const client = await createEnd(isServer ? 'node:tls' : kind, {
      ...(isServer ? { ...all[certificate], ca: all.ca } : judge),
      ...{ servername: 'localhost', session },
    });
    client.write('request');
    server.write('greeting');
    await converse(client, server, cutterOf(scenario));
    const [end, peer] = isServer ? [server, client] : [client, server];
    const outcome = outcomeOf(end, peer);
    outcomes.push({ ...outcome, isResumed: !!outcome.identity && end.tls.isSessionReused() });
    if (!resumes || !client.session) break;
    // node:tls forgets a wrong name when it resumes, so its full handshake gives the right verdict.
    const wouldForget = kind === 'node:tls' && client.tls.authorizationError === WRONG_NAME;
    session = wouldForget ? undefined : client.session;
  }
  return outcomes;
}

/** The options of a host. Two names share theirs, and all share the keys of their tickets. */
function hostOptions(name, { maxVersion, rejectUnauthorized, retries }) {
  const rules = {
    'a.test': { ...all.sound, ca: all.ca, requestCert: true },
    'twin.test': { ...all.sound, ca: all.ca, requestCert: true },
    'tenant.test': { ...all.misnamed, ca: all.tenant, requestCert: true },
    'open.test': all.chained,
  }[name];
  // No client sends a key share for this group unless it is asked to, by a HelloRetryRequest.
  const groups = retries && maxVersion === 'TLSv1.3' && { ecdhCurve: 'secp384r1' };
  return {
    ...rules,
    ...groups,
    maxVersion,
    rejectUnauthorized,
    ticketKeys,
    sessionIdContext: 'app',
  };
}

function sniServer(engine, scenario) {
  const lookup = (name) => {
    const options = hostOptions(name, scenario);
    if (!scenario.hasSecureContext || engine !== 'node') {
      return new TlsContext({ isServer: true, engine, ...options });
    }
    const { requestCert, rejectUnauthorized } = options;
    const secureContext = (scenario.contexts[name] ??= tls.createSecureContext(options));
    return new TlsContext({ isServer: true, secureContext, requestCert, rejectUnauthorized });
  };
  const handler = new SniHandler(scenario.isAsync ? async (name) => lookup(name) : lookup);
  return createEnd(engine, { handler });
}

/**
 * A client visits two names, and offers the second the session of the first. An `SniHandler` must
 * act as if each name had a node:tls server of its own, which has never heard of the others.
 */
async function meetNames(kind, scenario) {
  const { names, certificate, isGuest } = scenario;
  const identity = all[isGuest ? 'guest' : certificate];
  const contexts = {};
  const outcomes = [];
  let session;
  for (const name of names) {
    const isOracle = kind === 'node:tls';
    const server = await (isOracle
      ? createEnd(kind, { isServer: true, ...hostOptions(name, scenario) })
      : sniServer(kind, { ...scenario, contexts }));
    const client = await createEnd('node:tls', {
      ...{ ...identity, servername: name, rejectUnauthorized: false },
      // Later releases wrap a session, and offer it only to its own name. A bare one goes to any.
      session: isOracle && name !== names[0] ? undefined : session?.subarray(session.indexOf(DER)),
    });
    client.write('request');
    server.write('greeting');
    await converse(client, server, cutterOf(scenario));
    const outcome = outcomeOf(server, client);
    const isOpen = outcome.identity !== undefined;
    const isResumed = isOpen && server.tls.isSessionReused();
    outcomes.push({
      ...outcome,
      isResumed,
      servername: isOpen && (isOracle ? name : server.tls.servername),
      shown: isOpen && !isResumed && client.peerCertificate.fingerprint256,
    });
    ({ session } = client);
  }
  return outcomes;
}

/** What a scripted server sends behind its Finished, without waiting for the client. */
const SEQUELS = {
  nothing: () => {},
  helloRequest: (server) => server.helloRequest(),
  resumption: (server) => server.helloRequest().serverHello({ resumes: true }),
  certificate: (server, other) => server.helloRequest().serverHello().certificate(other),
};

/** With a TLS 1.2 server that begins a renegotiation, and completes it if it has waited. */
async function meetScript(kind, scenario) {
  const { certificate, other, sequel, hasData, hasSessions, packs, rejectUnauthorized } = scenario;
  const cut = cutterOf(scenario);
  const client = await createEnd(kind, { ca: all.ca, servername: 'localhost', rejectUnauthorized });
  const server = new ScriptedServer({ hasSessions }).read(client.take());
  const send = async () => {
    await client.give(...cut(server.take({ packs })));
    server.read(client.take());
  };
  server.firstFlight(all[certificate]);
  await send();
  server.finished();
  if (hasData) server.data('early');
  SEQUELS[sequel](server, all[other]);
  await send();
  // In the middle of a renegotiation node:tls shows what has not been proved, so it is no oracle
  // for the identity. That must still be the one whose key the server has used.
  const outcome = outcomeOf(client, server);
  if (kind === 'node:tls' && outcome.identity && sequel !== 'nothing') {
    const plain = { ...scenario, sequel: 'nothing' };
    [{ identity: outcome.identity }] = await meetScript(kind, plain);
  }
  if (sequel !== 'helloRequest' || client.error) return [outcome];

  client.write('request');
  server.firstFlight(all[other]);
  await send();
  server.finished().data('late');
  await send();
  return [outcome, outcomeOf(client, server)];
}

/**
 * A server of node:tls that has checked a bad signature finds OpenSSL's leftover errors at its next
 * read, and fails with those. That is no verdict, so it is compared with the verdict that it hides.
 */
function isLeftoverError({ role, certificate }, { error }) {
  return role === 'server' && certificate === 'badSignature' && /^ERR_SSL_/.test(error);
}

function compare(scenario, actual, expected) {
  if (!isLeftoverError(scenario, expected)) return expect(actual).toEqual(expected);
  expect(actual.authorized).toBe(false);
  if (scenario.rejectUnauthorized) {
    expect(actual).toMatchObject({ isAccepted: false, received: '', sent: '' });
  }
}

/** Defines a test that goes through the certificates `passes` times, and draws all else by lot. */
function differential(name, passes, meet, draw) {
  const rounds = passes * CERTIFICATES.length;
  const run = async () => {
    const deadline = Date.now() + seconds * 1000;
    const verdicts = new Set();
    for (let count = 0; count < rounds || Date.now() < deadline; count++) {
      const seed = firstSeed + count;
      const random = new Random(seed);
      const scenario = {
        seed,
        certificate: CERTIFICATES[seed % CERTIFICATES.length],
        rejectUnauthorized: random.below(3) > 0,
        cut: random.pick(['whole', ...Object.keys(CUTS)]),
        ...draw(random),
      };
      const expected = await meet('node:tls', scenario);
      for (const each of expected) verdicts.add(each.isResumed ? 'resumed' : each.isAccepted);
      for (const engine of ENGINES) {
        const actual = await meet(engine, scenario);
        try {
          expected.forEach((each, i) => compare(scenario, actual[i], each));
        } catch (error) {
          const where = `With MILLRACE_FUZZ_SEED=${seed}, ${engine}, ${JSON.stringify(scenario)}`;
          throw Object.assign(error, { message: `${where}: ${error.message}` });
        }
      }
      await destroyEnds();
    }
    // The rounds prove little unless they have reached each kind of verdict.
    expect(verdicts).toEqual(new Set([true, false, ...(meet === meetScript ? [] : ['resumed'])]));
  };
  test(name, run, (seconds + 60) * 1000);
}

for (const role of ['client', 'server']) {
  for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
    differential(
      `a ${role} judges its peer as node:tls does, in ${maxVersion}`,
      3,
      meetNode,
      (random) => ({
        role,
        maxVersion,
        resumes: random.below(2) === 0,
      }),
    );
  }
}

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  const name = `an SniHandler judges as a server for each name does, in ${maxVersion}`;
  differential(name, 2, meetNames, (random) => {
    const names = ['a.test', 'twin.test', 'tenant.test', 'open.test'];
    const first = random.pick(names);
    return {
      role: 'server',
      maxVersion,
      names: [first, random.pick([first, first, ...names])],
      isGuest: random.below(3) === 0,
      retries: random.below(2) === 0,
      isAsync: random.below(2) === 0,
      hasSecureContext: random.below(2) === 0,
    };
  });
}

describe.each(ENGINES)('after a HelloRetryRequest, an SniHandler on the %s engine', (engine) => {
  async function retry(second) {
    const server = await sniServer(engine, { maxVersion: 'TLSv1.3' });
    const exchange = (bytes) => server.give(bytes).then(() => splitRecords(server.take()));
    const tickets = await retryHandshake(exchange, 'open.test', second);
    return { name: server.tls.servername, error: server.error, hasTickets: tickets.length > 0 };
  }

  test.each(['open.test', undefined])(
    'reports the first name if the second is %s',
    async (name) => {
      expect(await retry(name)).toMatchObject({ name: 'open.test', error: undefined });
    },
  );

  test('refuses another name, and gives it no session', async () => {
    expect(await retry('a.test')).toEqual({
      error: 'ERR_MILLRACE_TLS_HANDSHAKE',
      hasTickets: false,
    });
  });
});

for (const sequel of Object.keys(SEQUELS)) {
  differential(
    `a client judges as node:tls does if ${sequel} follows the Finished`,
    2,
    meetScript,
    (random) => ({
      sequel,
      other: random.pick(['sound', random.pick(CERTIFICATES)]),
      hasData: random.below(2) === 0,
      hasSessions: sequel === 'resumption' || random.below(2) === 0,
      packs: random.below(2) === 0,
    }),
  );
}
