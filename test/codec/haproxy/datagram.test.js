const {
  DatagramFrameDecoder,
  DatagramPacket,
  EmbeddedChannel,
  HAProxyDatagramDecoder,
  HAProxyDatagramPacket,
  HAProxyMessage,
  HAProxyMessageEncoder,
  LineBasedFrameDecoder,
  Unpooled,
} = require('millrace');
const { consume, pooled, recordingChannel } = require('../../support/decoding');
const { plainHeader, TCP4, TCP4_HEX, v2, vectors } = require('./support');

const PROXY = { host: '127.0.0.1', port: 5000 };
const HEADER = v2('2112', TCP4_HEX).toString('latin1');
const UDP4 = { ...TCP4, proxiedProtocol: 'UDP4' };

const fromProxy = (bytes) => new DatagramPacket(pooled(bytes), undefined, PROXY);
const toValue = ({ header, content }) => [header.sourcePort, consume(content)];

test.each(vectors.filter(({ fields }) => fields.protocolVersion === 2))(
  'reads $name from a datagram, whose replies go to the proxy',
  ({ bytes, fields, payload }) => {
    const channel = new EmbeddedChannel(new HAProxyDatagramDecoder());
    channel.writeInbound(fromProxy(bytes));
    const packet = channel.readInbound();
    expect(packet.reply('').recipient).toBe(PROXY);
    expect(consume(packet.content)).toBe(payload);
    expect(plainHeader(packet.header)).toEqual(fields);
  },
);

test('each datagram is judged alone, and a bad one is counted and closes nothing', () => {
  const decoder = new HAProxyDatagramDecoder();
  const { channel, seen } = recordingChannel(decoder, toValue);
  const contents = [HEADER.slice(0, 20), HEADER.slice(20), '', 'PROXY UNKNOWN\r\n', `${HEADER}a`];
  channel.writeInbound(...contents.map(fromProxy));
  expect(seen.map((each) => each.field ?? each)).toEqual([
    'length',
    'signature',
    'signature',
    'signature',
    [1234, 'a'],
  ]);
  expect([decoder.droppedDatagrams, channel.isOpen]).toEqual([4, true]);
});

test('frames cut from the payload keep the header', () => {
  const frames = new DatagramFrameDecoder(new LineBasedFrameDecoder());
  const { channel, seen } = recordingChannel([new HAProxyDatagramDecoder(), frames], toValue);
  channel.writeInbound(fromProxy(`${HEADER}a\nb\n`));
  expect(seen).toEqual(['a', 'b'].map((line) => [1234, line]));
});

test('one message can head many datagrams', () => {
  withHeader(new HAProxyMessage(UDP4), (header) => {
    const channel = new EmbeddedChannel(new HAProxyMessageEncoder());
    for (const payload of ['a', 'b']) {
      channel.writeOutbound(new HAProxyDatagramPacket(header, pooled(payload), PROXY));
      const { recipient, content } = channel.readOutbound();
      expect([recipient, consume(content)]).toEqual([PROXY, HEADER + payload]);
    }
  });
});

test('a datagram cannot carry a version 1 header', () => {
  withHeader(new HAProxyMessage({ protocolVersion: 1 }), (header) => {
    const channel = new EmbeddedChannel(new HAProxyMessageEncoder());
    const packet = new HAProxyDatagramPacket(header, pooled('a'), PROXY);
    expect(() => channel.writeOutbound(packet)).toThrow(/version 2/);
  });
});

test('a TLV that has been read is passed on whole', () => {
  const bytes = `${v2('2112', `${TCP4_HEX}020003616263`).toString('latin1')}x`;
  const channel = new EmbeddedChannel(new HAProxyDatagramDecoder(), new HAProxyMessageEncoder());
  channel.writeInbound(fromProxy(bytes));
  const { header, content } = channel.readInbound();
  expect(header.tlvs[0].content.readString(3)).toBe('abc');
  channel.writeOutbound(new HAProxyDatagramPacket(header, content, PROXY));
  expect(consume(channel.readOutbound().content)).toBe(bytes);
});

const tlv = (type, length) => ({ type, content: Unpooled.copiedBuffer(Buffer.alloc(length)) });

test.each([
  [{ command: 'local' }, '"command"'],
  [{ proxiedProtocol: 'SCTP' }, '"proxiedProtocol"'],
  [{ tlvs: undefined }, '"tlvs"'],
  [{ tlvs: [tlv(0x102, 1)] }, '"type"'],
  [{ tlvs: [{ type: 2, content: 'text' }] }, '"content" must be a ByteBuf'],
  [{ tlvs: [tlv(0x05, 129)] }, 'the limit is 128'],
  [{ tlvs: [tlv(0x20, 6)] }, 'stray bytes'],
])('a header that is a plain object is checked too: %#', (change, complaint) => {
  const header = { protocolVersion: 2, command: 'PROXY', tlvs: [], ...UDP4, ...change };
  const channel = new EmbeddedChannel(new HAProxyMessageEncoder());
  const packet = new HAProxyDatagramPacket(header, pooled('a'), PROXY);
  expect(() => channel.writeOutbound(packet)).toThrow(complaint);
});

function withHeader(message, action) {
  action(message);
  expect(message.release()).toBe(true);
}
