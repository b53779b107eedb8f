// Real ICMP errors, which a raw socket sends over the loopback of a network namespace.
const { inChild } = require('../support/helpers');

/** Says that a datagram from port 5001 to port 5000 was refused with `code`, and waits for that. */
const UNREACHABLE = `
import socket, struct, sys
code, mtu = map(int, sys.argv[1:])
own = socket.inet_aton('127.0.0.1')
quoted = struct.pack('!BBHIBBH4s4s4H', 0x45, 0, 1400, 0, 64, 17, 0, own, own, 5001, 5000, 1380, 0)
body = struct.pack('!HH', 0, mtu) + quoted
total = (3 << 8 | code) + sum(struct.unpack('!16H', body))
raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
raw.sendto(struct.pack('!BBH', 3, code, ~(total % 0xffff) & 0xffff) + body, ('127.0.0.1', 0))
raw.recv(100)`;

/** Flushes datagrams of these sizes while the error is pending, and then twice more. */
function flushAfter(code, sizes, mtu = 0) {
  const main = async (_, { script, code, sizes, mtu }) => {
    const { open, pattern, peer, sendAll } = require('./test/support/datagrams');
    const server = await peer({ port: 5000 });
    const bind = { host: '127.0.0.1', port: 5001 };
    const { channel, errors } = await open({ bind, connect: server.address });
    require('node:child_process').execFileSync('python3', ['-c', script, code, mtu]);
    const outcomes = [];
    for (let i = 0; i < 3; i++) outcomes.push(...(await sendAll(channel, sizes.map(pattern))));
    await server.take(outcomes.filter((outcome) => outcome === 'sent').length);
    const gso = channel.getOption('gso');
    await require('./test/support/closing').closeAll();
    return { outcomes: [...new Set(outcomes)], errors: errors.map(({ code }) => code), gso };
  };
  return inChild(main, {
    argument: { script: UNREACHABLE, code, sizes, mtu },
    wrapper: ['unshare', '-rn', 'sh', '-ec', 'ip link set lo up; exec "$@"', 'sh'],
  });
}

test.each([100, 1000, 1400])(
  '"fragmentation needed" before a run of %i bytes is reported once, and GSO stays',
  async (size) => {
    const expected = { outcomes: ['sent'], errors: ['EMSGSIZE'], gso: true };
    expect(await flushAfter(4, [size, size, size], 1300)).toEqual(expected);
  },
);

test.each([
  ['ENOPROTOOPT', 2],
  ['ECONNREFUSED', 3],
  ['ENETUNREACH', 6],
  ['EHOSTDOWN', 7],
  ['ENONET', 8],
  ['EHOSTUNREACH', 13],
])('a pending %s is reported, and fails no datagram', async (name, code) => {
  expect(await flushAfter(code, [1, 2])).toEqual({ outcomes: ['sent'], errors: [name], gso: true });
});
