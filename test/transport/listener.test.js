const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { readFileSync } = require('node:fs');
const { deferred, inChild, thrownBy, until } = require('../support/helpers');
const streams = require('../support/streams');
const { nativeOnly } = require('../support/transports');

const { connect, ECHO, expectIdle, failureOf, listen, netConnect, pair, readFrom } = streams;

async function expectEcho(peer) {
  peer.write('ping');
  expect(String(await readFrom(peer, 4))).toBe('ping');
}

test('a connection has the listener as its parent, both addresses, and is counted', async () => {
  const { channel, peer, listener } = await pair({ handlers: [ECHO] });
  await expectEcho(peer);
  expect(channel.parent).toBe(listener);
  expect(channel.localAddress).toEqual(listener.localAddress);
  expect(channel.remoteAddress).toEqual({
    family: 'IPv4',
    host: '127.0.0.1',
    port: peer.localPort,
  });
  const stats = { accepted: 1, connections: 1, receivedBytes: 4, sentBytes: 4, acceptErrors: 0 };
  expect(listener.stats()).toEqual(stats);
  channel.close();
  expect(listener.stats()).toEqual({ ...stats, connections: 0 });
});

test('without a host it serves both families, and IPv4 peers look like IPv4', async () => {
  const { address, accepted } = await listen({ address: { port: 0 } });
  for (const host of ['127.0.0.1', '::1']) await netConnect({ host, port: address.port });
  await until(() => accepted.length === 2);
  expect(accepted.map(({ channel }) => channel.remoteAddress.host)).toEqual(['127.0.0.1', '::1']);
});

nativeOnly("Node 20's sockets have no reusePort");
test('a port in use is refused, unless both ask for reusePort', async () => {
  const options = { reusePort: true };
  const { address } = await listen({ options });
  const refusal = { code: 'EADDRINUSE', address: '127.0.0.1', port: address.port };
  expect(await failureOf(listen({ address }))).toMatchObject(refusal);
  expect((await listen({ address, options })).address).toEqual(address);
});

test('closing it leaves its connections open', async () => {
  const { peer, listener } = await pair({ handlers: [ECHO] });
  await listener.close();
  await expectEcho(peer);
});

test('a child process inherits neither a connection nor the port', async () => {
  const { channel, peer, listener } = await pair();
  const child = spawn('cat', { stdio: ['pipe', 'ignore', 'ignore'] });
  try {
    channel.close();
    listener.close();
    expect(await readFrom(peer)).toHaveLength(0);
    expect((await listen({ address: listener.localAddress })).listener.isActive).toBe(true);
  } finally {
    child.stdin.end();
    await once(child, 'close');
  }
});

test('more connections than one wake-up takes are all accepted', async () => {
  const { address, accepted, listener } = await listen({ options: { autoRead: false } });
  await Promise.all(Array.from({ length: 50 }, () => netConnect(address)));
  await expectIdle();
  expect(accepted).toHaveLength(0);
  listener.read();
  await until(() => accepted.length > 0);
  await expectIdle();
  expect(accepted).toHaveLength(1);
  listener.setOption('autoRead', true);
  await until(() => accepted.length === 50);
});

nativeOnly('node:net sets the backlog once');
test('its backlog can be raised while it listens', async () => {
  const { address, listener } = await streams.unresponsive();
  listener.setOption('backlog', 16);
  expect((await connect(address, { options: { connectTimeout: 5000 } })).channel.isActive).toBe(
    true,
  );
});

test('it cannot write, connect, bind again or change how it was bound', async () => {
  const { address, listener } = await listen();
  const codeOf = async (future) => (await failureOf(future)).code.replace('ERR_MILLRACE_', '');
  expect(listener.isWritable).toBe(false);
  expect(await codeOf(listener.write(streams.pooled()))).toBe('UNSUPPORTED_MESSAGE');
  expect(await codeOf(listener.connect(address))).toBe('UNSUPPORTED_OPERATION');
  expect(await codeOf(listener.bind(address))).toBe('ILLEGAL_STATE');
  expect(thrownBy(() => listener.setOption('reusePort', true)).message).toMatch(/before binding/);
  expect([listener.isActive, listener.getOption('reusePort')]).toEqual([true, false]);
});

describe('a handler of the listener', () => {
  test('can turn a connection away before it is initialized', async () => {
    const { address, accepted, listener } = await listen();
    listener.pipeline.addLast({
      channelRead: (ctx, connection) => (connection.close(), ctx.fireChannelRead(connection)),
    });
    expect(await readFrom(await netConnect(address))).toHaveLength(0);
    expect(accepted).toEqual([]);
  });

  test('that is slow leaves no connection open when the listener closes', async () => {
    const { address, listener } = await listen({ options: { maxConcurrency: 1 } });
    const held = [];
    listener.pipeline.addLast(
      { channelRead: (ctx, one) => held.push(one) === 2 && held.map(ctx.fireChannelRead, ctx) },
      { channelRead: (ctx, one) => (one.close(), deferred()) },
    );
    const peers = [await netConnect(address), await netConnect(address)];
    await until(() => held.length === 2);
    listener.close();
    expect(await readFrom(peers[1])).toHaveLength(0);
  });
});

nativeOnly('Node drops the connections that it has no descriptor for');
test('out of descriptors it reports, pauses, and serves again', async () => {
  const result = await inChild(
    async ({ Bootstrap, ServerBootstrap }) => {
      const fs = require('node:fs');
      const errors = [];
      const hoard = [];
      let served;
      const accepted = new Promise((resolve) => (served = resolve));
      const listener = await new ServerBootstrap({ initializer: served }).bind({
        host: '127.0.0.1',
        port: 0,
      });
      listener.pipeline.addLast({
        exceptionCaught(ctx, { code, syscall }) {
          errors.push(`${syscall} ${code}`);
          // A listener that spun would fail many times before this.
          setTimeout(() => hoard.splice(0).forEach((fd) => fs.closeSync(fd)), 50);
        },
      });
      const client = new Bootstrap().connect(listener.localAddress);
      try {
        for (;;) hoard.push(fs.openSync('/dev/null'));
      } catch {
        // That was the last one.
      }
      for (const channel of [await accepted, await client, listener]) channel.close();
      return { errors, stats: listener.stats() };
    },
    { wrapper: ['sh', '-c', 'ulimit -n 64 && exec "$@"', 'sh'] },
  );
  expect(result).toMatchObject({
    errors: ['accept EMFILE'],
    stats: { accepted: 1, acceptErrors: 1 },
  });
});

describe('childOptions', () => {
  nativeOnly('node:net has no ttl, tos or buffer sizes');
  test('reach the kernel, and a change to one connection is its own', async () => {
    const childOptions = { noDelay: false, ttl: 9, tos: 16, recvBufferSize: 32768 };
    const { address, accepted } = await listen({ childOptions });
    await Promise.all([netConnect(address), netConnect(address)]);
    await until(() => accepted.length === 2);
    accepted[0].channel.setOption('ttl', 10).setOption('maxConcurrency', 1);
    const names = [...Object.keys(childOptions), 'maxConcurrency'];
    expect(accepted.map(({ channel }) => names.map((name) => channel.getOption(name)))).toEqual([
      [false, 10, 16, 65536, 1],
      [false, 9, 16, 65536, 1024],
    ]);
  });

  test('keepAlive starts the kernel’s timer, and false stops it', async () => {
    const { channel } = await pair({ options: { keepAlive: { initialDelay: 500_000 } } });
    const hex = ({ port }) => `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
    const row = `${hex(channel.localAddress)} ${hex(channel.remoteAddress)} 01 \\S+ (..):(\\S+)`;
    const timer = () => until(() => RegExp(row).exec(readFileSync('/proc/net/tcp', 'latin1')));
    const [, kind, hundredths] = await timer();
    expect([kind, Math.ceil(parseInt(hundredths, 16) / 10_000)]).toEqual(['02', 5]);
    channel.setOption('keepAlive', false);
    expect((await timer())[1]).toBe('00');
  });
});
