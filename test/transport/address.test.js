const net = require('node:net');
const { inspect } = require('node:util');
const fc = require('fast-check');
const { DatagramPacket } = require('millrace');
const { open, peer } = require('../support/datagrams');
const { isNative } = require('../support/transports');

/**
 * What the library makes of a host, found without using the network: the error of a send from a
 * Unix socket, which can reach no IP address, gives the recipient in its usual form. The portable
 * transport has no such socket, and fails for a datagram that is too long.
 */
async function reader() {
  const lookup = (name, options, callback) => callback(Object.assign(new Error(), { name }));
  const bind = isNative ? { path: `\0millrace-${process.pid}-reader` } : undefined;
  const { channel } = await open({ bind, lookup });
  const content = Buffer.alloc(isNative ? 0 : 70_000);
  return (host) =>
    channel.writeAndFlush(new DatagramPacket(content, { host, port: 9 })).catch((error) => {
      if (error.syscall === 'send') return error.address;
      return error.code ? { refused: error.message } : { lookedUp: error.name };
    });
}

const SEEDED = { seed: 20, numRuns: 400 };

test('IPv4 addresses keep their text, also when they are mapped into IPv6', async () => {
  const read = await reader();
  const property = fc.asyncProperty(fc.ipV4(), async (host) => {
    expect(await read(host)).toBe(host);
    expect(await read(`::FFFF:${host}`)).toBe(host);
    expect(await read(new URL(`http://[::ffff:${host}]`).hostname)).toBe(host);
  });
  await fc.assert(property, SEEDED);
});

test('IPv6 addresses mean what they do to Node, and are written as it writes them', async () => {
  const read = await reader();
  const group = fc.oneof(fc.constant(0), fc.integer({ min: 0, max: 0xfffe }));
  const withZeros = fc
    .array(group, { minLength: 8, maxLength: 8 })
    .map((groups) => groups.map((each) => each.toString(16).padStart(4, '0')).join(':'));
  const meaning = (address) => new net.SocketAddress({ address, family: 'ipv6' }).address;
  const property = fc.asyncProperty(fc.oneof(fc.ipV6(), withZeros), async (host) => {
    fc.pre(!meaning(host).startsWith('::ffff:'));
    const text = await read(host.toUpperCase());
    expect(meaning(text)).toBe(meaning(host));
    expect(`[${text}]`).toBe(new URL(`http://[${host}]`).hostname);
  });
  await fc.assert(property, SEEDED);
});

test('a damaged address is an address exactly if Node says so', async () => {
  const read = await reader();
  const damage = fc.constantFrom('', ':', '::', '.', '0', '9', 'g', '-');
  const address = fc.oneof(fc.ipV4(), fc.ipV6());
  const property = fc.asyncProperty(address, fc.nat(), damage, async (host, at, text) => {
    const damaged = host.slice(0, at % host.length) + text + host.slice((at % host.length) + 1);
    expect(typeof (await read(damaged)) === 'string').toBe(net.isIP(damaged) !== 0);
  });
  await fc.assert(property, SEEDED);
});

test.each([
  [' 127.0.0.1\r\n', '127.0.0.1'],
  ['\ufeff127.0.0.1\u00a0', '127.0.0.1'],
  ['[::1]', '::1'],
  ['0:0:0:0:0:0:0:1', '::1'],
  ['FE80::1%lo', 'fe80::1%lo'],
  ['[fe80::1%1]', 'fe80::1%lo'],
  [' db.test\n', { lookedUp: 'db.test' }],
  ['db.test.', { lookedUp: 'db.test.' }],
  ['10.0.0.1.test', { lookedUp: '10.0.0.1.test' }],
  ['3f2a9c_db-1', { lookedUp: '3f2a9c_db-1' }],
])('%j is read as %j', async (host, expected) => {
  expect(await (await reader())(host)).toEqual(expected);
});

test.each([
  ['127.0.0.010', 'without leading zeros'],
  ['127.1', 'four numbers'],
  ['127.0.0.256', 'from 0 to 255'],
  ['127.0.0.1.', 'four numbers'],
  ['2130706433', 'four numbers'],
  ['0x7f.0.0.1', 'four numbers'],
  ['１２７.０.０.０１０', 'four numbers'],
  ['127.0.0.1:8125', 'no port'],
  ['[::1]:8125', 'no port'],
  ['udp://localhost', 'scheme'],
  ['127.0.0.0/8', 'prefix length'],
  ['fe80::1%none0', 'one that this machine has'],
  ['local host', 'an IP address or a name'],
  ['localhost\0.test', 'an IP address or a name'],
  ['  ', 'an IP address or a name'],
  [127, 'an IP address or a name'],
])('%j is refused: %s', async (host, reason) => {
  expect(await (await reader())(host)).toEqual({ refused: expect.stringContaining(reason) });
});

test.each([
  ['127.0.0.1:0', 'address must be { host, port } or { path }'],
  [{ host: '127.0.0.1' }, 'port must be an integer'],
  [{ host: '127.0.0.1', port: '0' }, "but is '0'"],
  [{ host: '127.0.0.1', port: 0.5 }, 'port must be an integer'],
  [{ address: '127.0.0.1', port: 0 }, 'host must be'],
  [{ path: 'x', port: 0 }, 'not both'],
])('binding %j is refused', async (bind, reason) => {
  await expect(open({ bind })).rejects.toThrow(reason);
});

test('a sender can be logged, serialized and passed back', async () => {
  const [server, client] = [await open(), await peer({ host: '127.0.0.2' })];
  await client.send(server.address, 'x');
  await server.take(1);
  const { sender } = server.received[0];
  const plain = { family: 'IPv4', ...client.address };
  expect(JSON.parse(JSON.stringify(sender))).toEqual(plain);
  expect(inspect(sender)).toBe(inspect(plain));
  expect((await open({ connect: sender })).channel.remoteAddress).toEqual(plain);
  expect((await open({ connect: { ...sender } })).channel.remoteAddress).toEqual(plain);
  // A copy without its host must not come to mean localhost.
  const { family, port } = sender;
  await expect(open({ connect: { family, port } })).rejects.toThrow('host must be');
});
