// Which engine a handler gets, and what only the native one could get wrong.
const { once } = require('node:events');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const tls = require('node:tls');
const { TlsContext, TlsHandler, Unpooled } = require('millrace');
const { inChild, thrownBy, until } = require('../../support/helpers');
const { readAll } = require('../../support/stream-peers');
const { certs, dial, echo, established, nodeDial, nodeServe, serve } = require('./support');
const { isNative, nativeOnly } = require('../../support/transports');

let folder;
beforeAll(() => (folder = mkdtempSync(path.join(tmpdir(), 'millrace-tls-'))));
afterAll(() => rmSync(folder, { recursive: true }));

/** Runs in a child: what a client with the default trust makes of the server on `port`. */
async function shakeHands({ Bootstrap, TlsHandler }, port) {
  const handler = new TlsHandler();
  const initializer = ({ pipeline }) => pipeline.addLast(handler);
  const channel = await new Bootstrap({ initializer }).connect({ host: '127.0.0.1', port });
  const outcome = await handler.handshakeFuture.then(
    () => 'accepted',
    ({ code }) => code,
  );
  await channel.close();
  return `${handler.engine} ${outcome}`;
}

nativeOnly('The native engine is in the addon');
describe('the choice of engine', () => {
  const server = (more) => ({ isServer: true, ...certs.server, ...more });

  test('is native for servers and clients, unless the other is asked for', () => {
    for (const options of [server({ requestCert: true, ALPNProtocols: ['a'] }), {}]) {
      const engines = [undefined, 'native', 'node'].map((engine) => [
        new TlsHandler({ ...options, engine }).engine,
        new TlsContext({ ...options, engine }).engine,
      ]);
      expect(engines.flat()).toEqual(['native', 'native', 'native', 'native', 'node', 'node']);
    }
    expect(thrownBy(() => new TlsHandler({ engine: 'fast' })).option).toBe('engine');
  });

  test.each([
    ['secureContext', () => ({ isServer: true, secureContext: tls.createSecureContext() })],
    ['SNICallback', () => server({ SNICallback() {} })],
    ['ALPNCallback', () => server({ ALPNCallback() {} })],
    ['pskCallback', () => ({ pskCallback() {} })],
    ['enableTrace', () => ({ enableTrace: true })],
    ['session', () => ({ session: Buffer.from('one of node:tls') })],
  ])('is node:tls for %s, with which the native one cannot be forced', (name, options) => {
    expect(new TlsHandler(options()).engine).toBe('node');
    const error = thrownBy(() => new TlsHandler({ ...options(), engine: 'native' }));
    expect(error).toMatchObject({ option: 'engine', message: expect.stringContaining(name) });
  });

  test("follows an update, and the session of a context's client", () => {
    const context = new TlsContext();
    expect(new TlsHandler(context, { session: Buffer.from('foreign') }).engine).toBe('node');
    const before = new TlsHandler(context);
    context.update({ pskCallback() {} });
    expect([before.engine, new TlsHandler(context).engine]).toEqual(['native', 'node']);
  });

  test('is node:tls if Node is told to log keys, and they are logged', async () => {
    const file = path.join(folder, 'keys');
    const options = { argument: (await nodeServe()).port, flags: [`--tls-keylog=${file}`] };
    expect(await inChild(shakeHands, options)).toMatch(/^node /);
    expect(readFileSync(file, 'utf8')).toContain('HANDSHAKE_TRAFFIC_SECRET');
  });

  test.each([
    ['has no OpenSSL to lend', () => (require('./dist/addon').addon.createTls = () => undefined)],
    [
      'keeps its contexts',
      () => {
        const context = require('node:tls').createSecureContext();
        require('node:tls').createSecureContext = () => context;
      },
    ],
  ])('is node:tls on a Node that %s', async (_, patch) => {
    const main = `(...args) => ((${patch})(), (${shakeHands})(...args))`;
    const outcome = await inChild(main, { argument: (await nodeServe()).port });
    expect(outcome).toBe('node UNABLE_TO_VERIFY_LEAF_SIGNATURE');
  });
});

nativeOnly('The native engine is in the addon');
test.each([
  ['by default', [], () => ({}), 'native UNABLE_TO_VERIFY_LEAF_SIGNATURE'],
  ['with NODE_EXTRA_CA_CERTS', [], (file) => ({ NODE_EXTRA_CA_CERTS: file }), 'native accepted'],
  [
    'without --use-openssl-ca',
    [],
    (file) => ({ SSL_CERT_FILE: file }),
    'native UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  ],
  [
    'with --use-openssl-ca',
    ['--use-openssl-ca'],
    (file) => ({ SSL_CERT_FILE: file }),
    'native accepted',
  ],
  [
    'with NODE_TLS_REJECT_UNAUTHORIZED',
    [],
    () => ({ NODE_TLS_REJECT_UNAUTHORIZED: '0' }),
    'node accepted',
  ],
  [
    'with --tls-min-v1.3',
    ['--tls-min-v1.3'],
    () => ({}),
    'native ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION',
  ],
])("a client has Node's trust and defaults %s", async (_, flags, env, outcome) => {
  const file = path.join(folder, 'ca.pem');
  writeFileSync(file, certs.ca);
  const { port } = await nodeServe({ maxVersion: 'TLSv1.2' });
  expect(await inChild(shakeHands, { argument: port, flags, env: env(file) })).toBe(outcome);
});

describe.each(isNative ? ['native', 'node'] : ['node'])('the %s engine', (engine) => {
  test("exports keying material as Node does, with Node's errors", async () => {
    const {
      tls: handler,
      peer,
      channel,
    } = await established({ options: { engine, maxVersion: 'TLSv1.2' } });
    for (const context of [undefined, Buffer.alloc(0), Buffer.from('context')]) {
      const args = [40, 'é', context];
      expect(handler.exportKeyingMaterial(...args)).toEqual(peer.exportKeyingMaterial(...args));
    }
    for (const args of [
      [0, 'a'],
      [1.5, 'a'],
      [1, 2],
      [1, 'a', 'b'],
      [1, 'master secret'],
    ]) {
      const { code } = thrownBy(() => peer.exportKeyingMaterial(...args));
      expect(thrownBy(() => handler.exportKeyingMaterial(...args)).code).toBe(code);
    }
    peer.resume();
    await channel.close();
    await until(() => handler.getProtocol() === undefined);
    expect(() => handler.exportKeyingMaterial(1, 'a')).toThrow(/no TLS session/);
    expect([handler.getCipher(), handler.getPeerCertificate()]).toEqual([undefined, undefined]);
  });

  test('as a client goes through a renegotiation, and checks the server again', async () => {
    const { port, accepted } = await nodeServe({ maxVersion: 'TLSv1.2' });
    const checkServerIdentity = jest.fn();
    const seen = await dial(port, { engine, ca: certs.ca, checkServerIdentity });
    const peer = await accepted;
    const received = readAll(peer);
    await new Promise((resolve) => {
      // The write comes while the handshake is under way.
      seen.channel.pipeline.addFirst({
        channelRead(ctx, records) {
          ctx.pipeline.remove(this);
          ctx.fireChannelRead(records);
          seen.channel.writeAndFlush('during');
        },
      });
      peer.renegotiate({}, resolve);
    });
    peer.end('after');
    expect(String(await received)).toBe('during');
    expect([seen.text(), seen.errors]).toEqual(['after', []]);
    expect(checkServerIdentity.mock.calls.length).toBeGreaterThanOrEqual(1);
  });

  test('survives a checkServerIdentity that closes the channel', async () => {
    const checkServerIdentity = () => void seen.channel.close();
    const seen = await dial((await nodeServe()).port, {
      engine,
      ca: certs.ca,
      checkServerIdentity,
    });
    await seen.removed;
    expect([seen.tls.handshakeFuture.isSuccess, seen.errors]).toEqual([false, []]);
  });

  test('takes records in a composite or a heap buffer, with any cipher', async () => {
    let reads = 0;
    const split = {
      channelRead(ctx, records) {
        const bytes = records.toBuffer();
        records.release();
        const parts = reads++ % 2 ? [bytes] : [bytes.subarray(0, 3), bytes.subarray(3)];
        ctx.fireChannelRead(Unpooled.wrappedBuffer(...parts));
      },
    };
    // Its records have the most overhead.
    const options = { engine, maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES256-SHA384' };
    const { channel, peer } = await established({
      options,
      handlers: [echo],
      client: { ciphers: options.ciphers },
    });
    channel.pipeline.addFirst(split);
    const text = 'abcdefg'.repeat(100_000);
    expect(String(await readAll(peer.end(text))) === text).toBe(true);
  });

  test('resumes a session of another process that has the same ticket keys, and of no other', async () => {
    const main = async ({ bindTcp, TlsHandler }, { certs, engine, session, fill }) => {
      const options = {
        isServer: true,
        engine,
        ...certs.server,
        ticketKeys: Buffer.alloc(48, fill),
      };
      const initializer = ({ pipeline }) => pipeline.addLast(new TlsHandler(options));
      const server = await bindTcp({ host: '127.0.0.1', initializer });
      const socket = require('node:tls').connect({
        ...server.address,
        ca: certs.ca,
        session: Buffer.from(session),
      });
      await require('node:events').once(socket, 'secureConnect');
      const isReused = socket.isSessionReused();
      socket.resume().end();
      await server.close();
      return isReused;
    };
    const { port } = await serve({ engine, ticketKeys: Buffer.alloc(48, 1) });
    const [session] = await once(nodeDial(port).resume(), 'session');
    const offer = (fill) => inChild(main, { argument: { certs, engine, session, fill } });
    expect([await offer(1), await offer(2)]).toEqual([true, false]);
  });
});

nativeOnly('The native engine is in the addon');
test('a native client that closes during a renegotiation sends what it has written', async () => {
  const { port, accepted } = await nodeServe({ maxVersion: 'TLSv1.2' });
  const seen = await dial(port, { engine: 'native', ca: certs.ca });
  const peer = await accepted;
  const received = readAll(peer);
  await seen.tls.handshakeFuture;
  seen.channel.pipeline.addFirst({
    channelRead(ctx, records) {
      ctx.pipeline.remove(this);
      ctx.fireChannelRead(records);
      seen.channel.write('last');
      seen.channel.close();
    },
  });
  peer.renegotiate({}, () => peer.write('unwanted'));
  await seen.removed;
  expect([seen.text(), seen.errors]).toEqual(['', []]);
  expect(String(await received)).toBe('last');
});

nativeOnly('The native engine is in the addon');

test.each(['TLSv1.2', 'TLSv1.3'])(
  'a native session of %s keeps to its name',
  async (maxVersion) => {
    const names = [];
    const note = {
      sharable: true,
      userEventTriggered: ({ pipeline }) => names.push(pipeline.get(TlsHandler).servername),
    };
    const { port } = await serve({ maxVersion }, [note]);
    const dialAs = (servername, session) =>
      nodeDial(port, { servername, session, rejectUnauthorized: false }).resume();
    const [session] = await once(dialAs('a.test'), 'session');
    // Without Node's wrapping, its client offers a session to any name.
    const bare = session.subarray(session.indexOf(Buffer.from([0x30, 0x82])));
    const reused = [];
    for (const name of ['a.test', 'b.test', undefined]) {
      const socket = dialAs(name, bare);
      await once(socket, 'secureConnect');
      await until(() => names.length === reused.length + 2);
      reused.push(socket.isSessionReused());
    }
    expect(reused).toEqual([true, false, false]);
    expect(names).toEqual(['a.test', 'a.test', 'b.test', undefined]);
  },
);

nativeOnly('The native engine is in the addon');
test('a native flush in channelRead has left when it returns', async () => {
  const main = async ({ Bootstrap, TlsHandler }, port) => {
    const last = { channelRead: (ctx) => ctx.writeAndFlush('bye') && process.exit() };
    const tls = new TlsHandler({ rejectUnauthorized: false });
    const initializer = ({ pipeline }) => pipeline.addLast(tls, last);
    await new Bootstrap({ initializer }).connect({ host: '127.0.0.1', port });
  };
  const { port, accepted } = await nodeServe();
  const reply = accepted.then((peer) => peer.write('hello') && once(peer, 'data'));
  await inChild(main, { argument: port });
  expect(String(await reply)).toBe('bye');
});

nativeOnly('The native engine is in the addon');
test('workers that alone have loaded the addon can end in mid-handshake', async () => {
  const inWorker = ({ certs }) => {
    const { EmbeddedChannel, TlsHandler } = require('millrace');
    const client = new EmbeddedChannel(new TlsHandler({ ca: certs.ca }));
    const server = new EmbeddedChannel(new TlsHandler({ isServer: true, ...certs.server }));
    server.writeInbound(client.readOutbound());
    require('node:worker_threads').parentPort.postMessage('ready');
    setInterval(() => {}, 1000);
  };
  const source = `(${inWorker})(require('node:worker_threads').workerData)`;
  const main = `
    (async () => {
      for (let i = 0; i < 3; i++) {
        const workerData = ${JSON.stringify({ certs })};
        const worker = new (require('node:worker_threads').Worker)(${JSON.stringify(source)}, { eval: true, workerData });
        await require('node:events').once(worker, 'message');
        await worker.terminate();
        // OpenSSL tells the addon of each new context.
        require('node:tls').createSecureContext();
      }
    })();`;
  await require('../../support/tools').run([process.execPath, '-e', main]);
});

nativeOnly('The native engine is in the addon');
test('no call of the addon with wrong arguments does harm', async () => {
  const main = () => {
    const native = require('./dist/addon').addon.createTls();
    const tls = require('node:tls');
    const none = new Uint8Array(0);
    const bytes = new Uint8Array(80);
    let shared;
    const context = native.adoptContext(() => (shared = tls.createSecureContext()));
    const closed = native.connect(context, none, none, none);
    const id = native.connect(context, none, none, none);
    native.close(closed);
    const calls = {
      adoptContext: [() => {}],
      setTicketKeys: [context, bytes],
      accept: [context, none, bytes.subarray(0, 32), 0, 0],
      connect: [context, none, none, none],
      decrypt: [id, bytes, 0, 0, bytes, 0, 80],
      encrypt: [id, bytes, 0, 0, bytes, 0, 80],
      takeUnsent: [id, bytes, 0, 80],
      takeSession: [id],
      failure: [id],
      outcome: [id],
      verdict: [id],
      cipher: [id],
      version: [id],
      peerChain: [id, 1],
      exportKey: [id, bytes, bytes, bytes],
      end: [id],
      close: [id],
    };
    const succeeds = (name, args) => {
      try {
        return (native[name](...args), true);
      } catch {
        return false;
      }
    };
    const accepted = [];
    for (const [name, good] of Object.entries(calls)) {
      good.forEach((_, i) => {
        for (const bad of [
          null,
          {},
          shared.context._external,
          'a',
          -1,
          1e6,
          NaN,
          new Int32Array(4),
        ]) {
          if (succeeds(name, good.with(i, bad))) accepted.push(`${name} ${i}`);
        }
      });
      if (!succeeds(name, good)) accepted.push(`${name} fails`);
    }
    if (succeeds('decrypt', calls.decrypt)) accepted.push('a closed connection');

    const last = native.connect(context, none, none, none);
    if (succeeds('decrypt', [last, bytes, 0, 80, bytes, 0, 79])) accepted.push('too little room');
    new tls.TLSSocket(undefined, { secureContext: shared }).destroy();
    native.decrypt(last, none, 0, 0, none, 0, 0);
    const unlisted = Object.keys(native).filter((name) => !(name in calls));
    return { accepted, unlisted, failure: native.failure(last).message };
  };
  expect(await inChild(main)).toEqual({
    accepted: [],
    unlisted: ['status'],
    failure: 'node:tls has begun to use the same secure context',
  });
});
