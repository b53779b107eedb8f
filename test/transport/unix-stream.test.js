const { once } = require('node:events');
const { existsSync, mkdtempSync, readFileSync, rmSync, unlinkSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { until } = require('../support/helpers');
const streams = require('../support/streams');
const { nativeOnly } = require('../support/transports');

const { connect, ECHO, expectIdle, failureOf, listen, netListen, pair, pattern } = streams;
const { readFrom } = streams;

let directory;
let names = 0;
beforeAll(() => (directory = mkdtempSync(join(tmpdir(), 'millrace-'))));
afterAll(() => rmSync(directory, { recursive: true }));

const file = () => ({ path: join(directory, `${++names}.sock`) });
const abstract = () => ({ path: `\0millrace-${process.pid}-${++names}` });

test('a listener echoes to node:net, whose socket has an empty name', async () => {
  const address = file();
  const { channel, peer } = await pair({ address, handlers: [ECHO] });
  const data = pattern(1_000_000);
  peer.write(data);
  expect((await readFrom(peer, data.length)).equals(data)).toBe(true);
  expect(channel.localAddress).toEqual({ family: 'Unix', ...address });
  expect(channel.remoteAddress).toEqual({ family: 'Unix', path: '' });
});

test('a client talks to node:net, and the options of TCP do no harm', async () => {
  const { address, peers } = await netListen(file());
  const { channel } = await connect(address, { options: { keepAlive: true, ttl: 3 } });
  channel.write('hello');
  channel.shutdownOutput();
  expect(String(await readFrom(await until(() => peers[0])))).toBe('hello');
});

nativeOnly('Node 20 pads an abstract name, and cannot bind a client');
test('an abstract name has its exact length, at both ends', async () => {
  const [address, localAddress] = [abstract(), abstract()];
  const { accepted } = await listen({ address });
  expect(readFileSync('/proc/net/unix', 'latin1')).toContain(` @${address.path.slice(1)}\n`);
  const { channel } = await connect(address, { localAddress });
  expect(channel.remoteAddress.path).toBe(address.path);
  expect((await until(() => accepted[0])).channel.remoteAddress.path).toBe(localAddress.path);
  expect((await failureOf(connect({ path: `${address.path}\0` }))).code).toBe('ECONNREFUSED');
});

test('a path of 108 bytes works, and a longer one is refused, not shortened', async () => {
  const path = join(directory, 'x').padEnd(108, 'x');
  expect((await listen({ address: { path } })).address.path).toBe(path);
  for (const long of [{ path: `${path}y` }, { path: `${path.slice(0, -1)}é` }]) {
    expect((await failureOf(connect(long))).message).toMatch(/at most 108 bytes long, not 109/);
    expect((await failureOf(listen({ address: long }))).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
  }
});

test('the file is removed by the listener’s close, and by nothing else', async () => {
  const address = file();
  const { channel, listener } = await pair({ address });
  channel.close();
  expect((await failureOf(listen({ address }))).code).toBe('EADDRINUSE');
  expect(existsSync(address.path)).toBe(true);
  listener.close();
  expect(await failureOf(connect(address))).toMatchObject({
    code: 'ENOENT',
    address: address.path,
  });
});

nativeOnly('Node removes a socket file by its name, and only at a close');
test('a listener that has been replaced leaves its successor’s file', async () => {
  const address = file();
  const { listener } = await listen({ address });
  unlinkSync(address.path);
  await listen({ address });
  listener.close();
  expect((await connect(address)).channel.isActive).toBe(true);
});

test('a full backlog is a refusal, not a connect in progress', async () => {
  const { address } = await streams.unresponsive(abstract());
  expect(await failureOf(connect(address))).toMatchObject({ code: 'EAGAIN', syscall: 'connect' });
});

test('a paused socket whose peer has closed is idle, and loses nothing', async () => {
  const { channel, seen, peer } = await pair({ address: file() });
  channel.setOption('autoRead', false);
  await once(
    peer.end('last words', () => peer.destroy()),
    'close',
  );
  await expectIdle();
  expect([seen.length, channel.isOpen]).toEqual([0, true]);
  await channel.setOption('autoRead', true).closeFuture;
  expect(String(seen.bytes)).toBe('last words');
});

test('the answer of a peer that closes in the middle of an upload is read', async () => {
  const { address, accepted } = await listen({
    address: abstract(),
    childOptions: { autoRead: false },
  });
  const { channel, seen } = await connect(address);
  const server = (await until(() => accepted[0])).channel;
  const failure = failureOf(channel.writeAndFlush(Buffer.alloc(4 << 20)));
  server.writeAndFlush('too large');
  server.close();
  expect((await failure).code).toMatch(/^(EPIPE|ECONNRESET)$/);
  expect(String(seen.bytes)).toBe('too large');
});
