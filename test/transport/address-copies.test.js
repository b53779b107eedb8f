const { Bootstrap, DatagramChannel, DatagramPacket } = require('millrace');
const { closing } = require('../support/closing');

const COPIES = {
  'a spread': (address) => ({ ...address }),
  'a structured clone, as by postMessage': (address) => structuredClone(address),
  'a logger that lists its properties': (address) => Object.fromEntries(Object.entries(address)),
  JSON: (address) => JSON.parse(JSON.stringify(address)),
};

describe.each([
  ['IPv4', '127.0.0.1'],
  ['IPv6', '::1'],
])("a datagram's %s addresses", (family, host) => {
  test.each(Object.entries(COPIES))('are whole after %s', async (_, copy) => {
    const channel = closing(
      await new Bootstrap({ channel: DatagramChannel }).bind({ host, port: 0 }),
    );
    const packets = channel[Symbol.asyncIterator]();
    channel.writeAndFlush(new DatagramPacket('x', channel.localAddress));
    const { value: packet } = await packets.next();
    packet.release();
    const expected = { family, host, port: channel.localAddress.port };
    expect([copy(packet.sender), copy(packet.recipient)]).toEqual([expected, expected]);
  });
});
