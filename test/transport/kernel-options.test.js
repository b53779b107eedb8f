const { once } = require('node:events');
const { Bootstrap, Lz4FrameEncoder, ServerBootstrap, SocketChannel } = require('millrace');
const { established } = require('../handler/tls/support');
const { scratch } = require('../server/support');
const { thrownBy, until } = require('../support/helpers');
const {
  connect,
  failureOf,
  listen,
  netConnect,
  pair,
  pattern,
  readFrom,
} = require('../support/streams');
const { isNative, nativeOnly } = require('../support/transports');

const UNSUPPORTED = 'ERR_MILLRACE_UNSUPPORTED_OPERATION';
const unixAddress = () => ({ path: scratch('socket') });

describe('options', () => {
  test.each(['127.0.0.1', '::1'])('are read back on %s', async (host) => {
    const tuning = { userTimeout: 1234, notSentLowWater: 16384 };
    const { listener, address, accepted } = await listen({
      address: { host, port: 0 },
      options: { fastOpen: 7, freeBind: true },
      childOptions: tuning,
    });
    const client = await connect(address, { options: { ...tuning, freeBind: true } });
    await until(() => accepted.length > 0);
    expect([listener.getOption('fastOpen'), listener.getOption('freeBind')]).toEqual([7, true]);
    for (const { channel } of [client, accepted[0]]) {
      expect(channel.getOption('userTimeout')).toBe(1234);
      expect(channel.getOption('notSentLowWater')).toBe(16384);
      expect(channel.setOption('userTimeout', 0).getOption('userTimeout')).toBe(0);
    }
    expect(() => listener.setOption('freeBind', false)).toThrow(/only before binding/);
  });

  test('that are for TCP leave a Unix socket working', async () => {
    const { address, accepted } = await listen({
      address: unixAddress(),
      options: { fastOpen: true, freeBind: true },
      childOptions: { userTimeout: 100 },
    });
    const options = { fastOpen: true, notSentLowWater: 1 };
    await connect(address, { options, initializer: (channel) => void channel.writeAndFlush('a') });
    await until(() => accepted[0]?.seen.length === 1);
  });

  test.each([
    ['options', 'maxConnections', 0],
    ['options', 'fastOpen', -1],
    ['options', 'freeBind', 1],
    ['childOptions', 'userTimeout', 1.5],
    ['childOptions', 'notSentLowWater', 0],
    ['childOptions', 'fastOpen', true],
    ['childOptions', 'maxConnections', 1],
  ])('%s refuses %s: %p', (where, option, value) => {
    const config = { initializer() {}, [where]: { [option]: value } };
    expect(thrownBy(() => new ServerBootstrap(config))).toMatchObject({ option });
  });

  nativeOnly('node:net cannot set it');
  test('notSentLowWater keeps the backlog out of the kernel, and all still arrives', async () => {
    const { channel, peer } = await pair({ options: { notSentLowWater: 16384 } });
    const bytes = pattern(8 << 20);
    channel.writeAndFlush(bytes);
    await until(() => channel.tcpInfo().notSentBytes > 0);
    expect(channel.tcpInfo().notSentBytes).toBeLessThan(256 * 1024);
    expect((await readFrom(peer, bytes.length)).equals(bytes)).toBe(true);
  });
});

describe('maxConnections', () => {
  test('closes and counts those beyond it, and admits again when one has left', async () => {
    const { listener, address, accepted } = await listen({ options: { maxConnections: 1 } });
    expect(listener.stats().refused).toBe(0);
    await netConnect(address);
    expect(await readFrom(await netConnect(address))).toHaveLength(0);
    expect(accepted).toHaveLength(1);
    expect(listener.stats()).toMatchObject({ accepted: 1, connections: 1, refused: 1 });
    await accepted[0].channel.close();
    await netConnect(address);
    await until(() => accepted.length === 2);
    listener.setOption('maxConnections', 2);
    await netConnect(address);
    await until(() => accepted.length === 3);
    expect(listener.stats().refused).toBe(1);
  });
});

describe('reset', () => {
  test('fails what is queued, and the peer gets ECONNRESET', async () => {
    const { channel, peer, seen } = await pair();
    const queued = channel.write('never');
    channel.reset();
    channel.reset();
    expect(channel.isOpen).toBe(false);
    expect((await failureOf(queued)).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
    expect((await once(peer.resume(), 'error'))[0].code).toBe('ECONNRESET');
    await seen.saw('channelInactive');
    expect(seen.errors).toEqual([]);
  });

  test('lets no compressor write its trailer', async () => {
    const { channel, peer } = await pair({ handlers: [new Lz4FrameEncoder()] });
    channel.reset();
    expect((await once(peer.resume(), 'error'))[0].code).toBe('ECONNRESET');
    expect(peer.bytesRead).toBe(0);
  });

  test('sends no close_notify through TLS', async () => {
    const { channel, peer } = await established();
    // libuv takes a reset that comes with unread data, here the session tickets, for a clean end.
    channel.writeAndFlush('a');
    await once(peer, 'data');
    channel.reset();
    expect((await once(peer.resume(), 'error'))[0].code).toBe('ECONNRESET');
  });

  test('straight after shutdownOutput leaves no socket behind', async () => {
    const { channel, seen } = await pair();
    channel.shutdownOutput();
    channel.reset();
    await seen.saw('channelInactive');
  });

  test('closes a Unix socket, and a channel that has yet to connect', async () => {
    const { channel, peer } = await pair({ address: unixAddress() });
    channel.reset();
    expect(await readFrom(peer)).toHaveLength(0);
    const initializer = (early) => early.reset();
    const error = await failureOf(new Bootstrap({ initializer }).connect(unixAddress()));
    expect(error.code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });
});

describe('facts of a connection', () => {
  nativeOnly('node:net cannot read it');
  test('tcpInfo', async () => {
    const { channel, peer } = await pair();
    channel.writeAndFlush('a');
    await readFrom(peer, 1);
    await until(() => channel.tcpInfo().unackedSegments === 0);
    const info = channel.tcpInfo();
    expect(info).toMatchObject({ notSentBytes: 0, usedFastOpen: false });
    expect(info.roundTripTime).toBeGreaterThan(0);
    expect(info.retransmitTimeout).toBeGreaterThan(info.roundTripTime);
    expect(info.congestionWindow / info.maxSegmentSize).toBeGreaterThanOrEqual(1);
    channel.writeAndFlush(Buffer.alloc(32 << 20)).addListener(() => {});
    await until(() => !(channel.tcpInfo().sendWindow >= info.maxSegmentSize));
  });

  nativeOnly('node:net cannot read it');
  test('peerCredentials, at both ends', async () => {
    const { address, accepted } = await listen({ address: unixAddress() });
    const client = await connect(address);
    await until(() => accepted.length > 0);
    const own = { pid: process.pid, uid: process.geteuid(), gid: process.getegid() };
    expect(client.channel.peerCredentials()).toEqual(own);
    expect(accepted[0].channel.peerCredentials()).toEqual(own);
  });

  test('each says why it cannot be had', async () => {
    const [tcp, unix] = [(await pair()).channel, (await pair({ address: unixAddress() })).channel];
    expect(thrownBy(() => tcp.peerCredentials()).code).toBe(UNSUPPORTED);
    expect(thrownBy(() => unix.tcpInfo()).code).toBe(UNSUPPORTED);
    if (!isNative) {
      expect(() => tcp.tcpInfo()).toThrow(/portable transport.*TCP_INFO/);
      expect(() => unix.peerCredentials()).toThrow(/portable transport.*SO_PEERCRED/);
    }
    expect(() => new SocketChannel().tcpInfo()).toThrow(/not connected/);
    tcp.close();
    expect(thrownBy(() => tcp.tcpInfo()).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });
});
