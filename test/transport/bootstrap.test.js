const { AsyncLocalStorage } = require('node:async_hooks');
const { Bootstrap, ServerBootstrap } = require('millrace');
const { closing } = require('../support/closing');
const { deferred, inChild, spawnNode, thrownBy, until } = require('../support/helpers');
const streams = require('../support/streams');

const { expectIdle, failureOf, listen, LOOPBACK, netConnect, netListen } = streams;
const { OPENING, readFrom, Recorder } = streams;

const initializer = () => {};
const boom = new Error('boom');
const raise = () => {
  throw boom;
};

test.each([
  ['handler', () => new Bootstrap({ handler: {} })],
  ['channel', () => new Bootstrap({ channel: Object })],
  ['lookup', () => new Bootstrap({ lookup: 'dns' })],
  ['gso', () => new Bootstrap({ options: { gso: true } })],
  ['initializer', () => new ServerBootstrap({})],
  ['noDelay', () => new ServerBootstrap({ initializer, options: { noDelay: true } })],
  ['backlog', () => new ServerBootstrap({ initializer, childOptions: { backlog: 1 } })],
  ['reusePort', () => new ServerBootstrap({ initializer, childOptions: { reusePort: true } })],
])('a wrong %s is refused at once', (option, make) => {
  expect(thrownBy(make)).toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
});

test('an option that is undefined counts as absent', async () => {
  const { listener } = await listen({ childOptions: { reusePort: undefined } });
  expect(listener.isActive).toBe(true);
});

test('wrong arguments reject', async () => {
  const bootstrap = new Bootstrap();
  const { address } = await netListen();
  const signal = { aborted: false };
  expect((await failureOf(bootstrap.connect(address, { signal }))).option).toBe('signal');
  expect((await failureOf(bootstrap.connect(address, { timeout: 1 }))).option).toBe('timeout');
  expect((await failureOf(bootstrap.connect(address.port))).message).toMatch(/^address must be/);
  expect((await failureOf(bootstrap.bind(LOOPBACK))).message).toMatch(/ServerBootstrap/);
});

describe('an async initializer', () => {
  test('is waited for by a connect', async () => {
    const { address, peers } = await netListen();
    const [ready, seen] = [deferred(), new Recorder()];
    const connecting = new Bootstrap({
      initializer: async (channel) => channel.pipeline.addLast(await ready),
    }).connect(address);
    await expectIdle();
    expect(peers).toEqual([]);
    ready.resolve(seen);
    closing(await connecting);
    expect(seen.events).toEqual(OPENING);
  });

  test('is waited for by a connection, which loses nothing', async () => {
    const ready = deferred();
    const { address, accepted } = await listen({ initializer: () => ready });
    (await netConnect(address)).end('early');
    const { channel, seen } = await until(() => accepted[0]);
    await expectIdle();
    expect(seen.events).toEqual(['handlerAdded']);
    ready.resolve();
    await channel.closeFuture;
    expect(String(seen.bytes)).toBe('early');
  });

  test('does not hold up an abort', async () => {
    const [ready, controller] = [deferred(), new AbortController()];
    const { address, peers } = await netListen();
    const bootstrap = new Bootstrap({ initializer: () => ready });
    const failure = failureOf(bootstrap.connect(address, { signal: controller.signal }));
    controller.abort();
    expect((await failure).name).toBe('AbortError');
    ready.resolve();
    await expectIdle();
    expect(peers).toEqual([]);
  });
});

describe.each([
  ['throws', raise],
  ['rejects', async () => raise()],
])('an initializer that %s', (_, fail) => {
  const failing = (seen) => (channel) => (channel.pipeline.addLast(seen), fail());

  test('fails the connect, and its handlers are removed', async () => {
    const seen = new Recorder();
    const { address } = await netListen();
    const bootstrap = new Bootstrap({ initializer: failing(seen) });
    expect(await failureOf(bootstrap.connect(address))).toBe(boom);
    await seen.saw('handlerRemoved');
  });

  test('closes that connection alone', async () => {
    const seen = new Recorder();
    const { address, listener } = await listen({ initializer: failing(seen) });
    expect(await readFrom(await netConnect(address))).toHaveLength(0);
    expect([seen.errors, listener.isActive]).toEqual([[boom], true]);
  });
});

test('connections run in the async context of the bind', async () => {
  const [storage, store] = [new AsyncLocalStorage(), deferred()];
  const channelActive = () => store.resolve(storage.getStore());
  const config = { initializer: (channel) => channel.pipeline.addLast({ channelActive }) };
  const { address } = await storage.run('server', () => listen(config));
  await storage.run('client', () => streams.connect(address));
  expect(await store).toBe('server');
  storage.disable();
});

describe('the process', () => {
  test('ends with channels open that are unreferenced', async () => {
    const areOpen = await inChild(async ({ Bootstrap, ServerBootstrap }) => {
      const server = new ServerBootstrap({ initializer: (channel) => channel.unref() });
      const listener = (await server.bind({ host: '127.0.0.1', port: 0 })).unref().unref();
      const client = (await new Bootstrap().connect(listener.localAddress)).unref();
      await new Promise((resolve) => process.once('beforeExit', resolve));
      return [listener.isOpen, client.isOpen];
    });
    expect(areOpen).toEqual([true, true]);
  });

  test('lives for a channel that is referenced again, until it closes', async () => {
    const { address, peers } = await netListen();
    const child = inChild(
      async ({ Bootstrap }, peer) => {
        const channel = (await new Bootstrap().connect(peer)).unref().ref();
        setTimeout(() => channel.writeAndFlush('alive'), 50).unref();
        await channel.closeFuture;
        return 'closed';
      },
      { argument: address },
    );
    expect(String(await readFrom(await until(() => peers[0]), 5))).toBe('alive');
    peers[0].end();
    expect(await child).toBe('closed');
  });

  test('lives until an unreferenced channel has sent what was flushed', async () => {
    const { address, peers } = await netListen();
    const child = spawnNode(
      async ({ Bootstrap }, peer) => {
        const channel = await new Bootstrap({ options: { sendBufferSize: 65536 } }).connect(peer);
        channel.unref().writeAndFlush(Buffer.alloc(8 << 20));
      },
      { argument: address },
    );
    expect((await readFrom(await until(() => peers[0]))).length).toBe(8 << 20);
    expect(await child).toMatchObject({ status: 0, stderr: '' });
  });
});
