// What the kernel does only on real networks, played by fixtures/faults.c.
const { constants } = require('node:os');
const { inChild, spawnNode } = require('../support/helpers');
const { withFaults } = require('./fixtures/faults');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile("It plays faults of the addon's system calls");

const { EAGAIN, EHOSTUNREACH, EINTR, EINVAL, EIO, EMSGSIZE, ENOBUFS } = constants.errno;
const env = withFaults();

/**
 * Flushes datagrams of the sizes in each of `flushes`, and checks that exactly those that were
 * reported as sent arrive, in order. `calls` has the segment sizes of each sendmmsg.
 */
async function flushWith(faults, ...flushes) {
  const main = async (millrace, flushes) => {
    const { closeAll } = require('./test/support/closing');
    const { open, pattern, peer, sendAll } = require('./test/support/datagrams');
    const server = await peer();
    const { channel, errors } = await open({ connect: server.address });
    const outcomes = [];
    const sent = [];
    for (const sizes of flushes) {
      const messages = sizes.map(pattern);
      const results = await sendAll(channel, messages);
      sent.push(...messages.filter((_, i) => results[i] === 'sent'));
      outcomes.push(...results);
    }
    require('node:assert').deepStrictEqual(await server.take(sent.length), sent);
    const gso = channel.getOption('gso');
    await closeAll();
    const failures = Object.entries(outcomes).filter(([, outcome]) => outcome !== 'sent');
    return { failures: Object.fromEntries(failures), gso, errors: errors.map(({ code }) => code) };
  };
  const { result, stderr } = await spawnNode(main, {
    argument: flushes,
    env: { ...env, ...faults },
  });
  if (result === undefined) throw new Error(stderr);
  return { ...result, calls: [...stderr.matchAll(/^sendmmsg (.*)$/gm)].map(([, sizes]) => sizes) };
}

const FINE = { failures: {}, gso: true, errors: [] };

test('a short sendmmsg resumes at the next message, and a full socket fails none', async () => {
  const FAULT_SEND = [2, -EAGAIN, -EINTR, 1].join();
  expect(await flushWith({ FAULT_SEND }, [1, 2, 2, 2, 3, 4, 4, 5])).toEqual({
    ...FINE,
    calls: ['0 2 0 4 0', '0 4 0', '0 4 0', '0 4 0', '4 0'],
  });
});

test('an error concerns the first datagram alone, which is not tried again', async () => {
  expect(await flushWith({ FAULT_SEND: [1, -ENOBUFS].join() }, [1, 2, 2, 2])).toEqual({
    ...FINE,
    failures: { 1: 'ENOBUFS' },
    calls: ['0 2', '2', '2'],
  });
});

test('an ICMP error is reported, and fails a datagram only if it persists', async () => {
  const FAULT_SEND = [-EHOSTUNREACH, 1, -EHOSTUNREACH, -EHOSTUNREACH].join();
  expect(await flushWith({ FAULT_SEND }, [1], [2], [3])).toMatchObject({
    failures: { 1: 'EHOSTUNREACH' },
    errors: ['EHOSTUNREACH'],
  });
});

test('an error that libuv has no name for has its code all the same', async () => {
  const { failures } = await flushWith({ FAULT_SEND: -constants.errno.ENETRESET }, [1]);
  expect(failures).toEqual({ 0: 'ENETRESET' });
});

test('an ICMP error that comes just as short datagrams are folded leaves GSO on', async () => {
  expect(await flushWith({ FAULT_SEND: -EMSGSIZE }, [10, 10], [10, 10])).toEqual({
    ...FINE,
    calls: ['10', '0 0', '10'],
  });
});

test.each([
  ['EIO', EIO, 1200],
  ['EINVAL', EINVAL, 100],
])('after %s from GSO the datagrams go one by one, from then on', async (_, FAULT_GSO, size) => {
  expect(await flushWith({ FAULT_GSO }, [size, size, size], [10, 10])).toEqual({
    ...FINE,
    gso: false,
    calls: [`${size}`, '0 0 0', '0 0'],
  });
});

test('a segment that is too long for the path leaves GSO on for shorter ones', async () => {
  expect(await flushWith({ FAULT_SEND: -EMSGSIZE }, [3000, 3000], [3000, 3000], [10, 10])).toEqual({
    ...FINE,
    calls: ['3000', '0 0', '0 0', '10'],
  });
});

test('GSO stays on if plain datagrams fail as well', async () => {
  expect(await flushWith({ FAULT_SEND: [-EIO, -EIO].join() }, [10, 10, 10])).toEqual({
    ...FINE,
    failures: { 0: 'EIO' },
    calls: ['10', '0 0 0', '10'],
  });
});

test('a kernel without GSO is never asked for it', async () => {
  const expected = { ...FINE, gso: false, calls: ['0 0'] };
  expect(await flushWith({ FAULT_NO_GSO: 1 }, [10, 10])).toEqual(expected);
});

test('the count of drops goes on when that of the kernel wraps', async () => {
  const main = async () => {
    const { channel } = await require('./test/support/datagrams').open();
    channel.unref();
    return [2 ** 31, 2 ** 32 - 2, 3].map((drops) => {
      process.env.FAULT_DROPS = drops;
      return channel.stats().kernelDrops;
    });
  };
  expect(await inChild(main, { env })).toEqual([2 ** 31, 2 ** 32 - 2, 2 ** 32 + 3]);
});

test('a datagram whose control messages were cut is delivered', async () => {
  const main = async ({ DatagramPacket }) => {
    const { open, sendAll } = require('./test/support/datagrams');
    const server = await open();
    const packets = ['a', 'bb'].map((text) => new DatagramPacket(text, server.address));
    await sendAll(server.channel.unref(), packets);
    return [String(await server.take(2)), server.channel.stats().truncated];
  };
  expect(await inChild(main, { env: { ...env, FAULT_CTRUNC: 1 } })).toEqual(['a,bb', 0]);
});

test('without IPv6 the default host is that of IPv4, and an IPv6 host is an error', async () => {
  const main = async ({ bindUdp }) => {
    const server = await bindUdp({ sockets: 2, initializer() {} });
    await server.close();
    const codeOf = (config) => bindUdp({ ...config, initializer() {} }).catch(({ code }) => code);
    const refused = [await codeOf({ host: '::' }), await codeOf({ options: { ipv6Only: true } })];
    return [server.address.host, ...refused];
  };
  const result = await inChild(main, { env: { ...env, FAULT_NO_IPV6: 1 } });
  expect(result).toEqual(['0.0.0.0', 'EAFNOSUPPORT', 'EAFNOSUPPORT']);
});
