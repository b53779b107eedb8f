const { SocketAddress } = require('node:net');
const {
  EmbeddedChannel,
  HAProxyMessage,
  HAProxyMessageDecoder,
  HAProxyTLVType,
} = require('millrace');
const { pooled } = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');
const { decodeConnection, encode, TCP4, TCP4_HEX, tlv, v2, vectors } = require('./support');

const TCP6 = { ...TCP4, proxiedProtocol: 'TCP6', sourceAddress: '::1', destinationAddress: '::2' };
const UNIX = { proxiedProtocol: 'UNIX_STREAM', sourceAddress: 'a', destinationAddress: 'b' };

const roundTrip = (options) => decodeConnection(new HAProxyMessageDecoder(), [encode(options)])[0];

/** Leaves out what the encoder has to work out: the checksum, and the bytes of an SSL TLV. */
function toOptions({ type, hex, client, verify, tlvs }) {
  if (type === HAProxyTLVType.CRC32C) return { type };
  if (tlvs) return { type, client, verify, tlvs: tlvs.map(toOptions) };
  return { type, content: pooled(Buffer.from(hex, 'hex')) };
}

describe.each(vectors)('the bytes of $name', ({ header, fields }) => {
  test('are written from its fields', () => {
    expect(encode({ ...fields, tlvs: fields.tlvs.map(toOptions) })).toEqual(header);
  });

  test('are written again from the decoded message', () => {
    const channel = new EmbeddedChannel(new HAProxyMessageDecoder());
    channel.writeInbound(pooled(header));
    const message = channel.readInbound();
    expect(encode(message)).toEqual(header);
    expect(message.refCnt).toBe(0);
  });
});

test('the checksum option adds one CRC32C TLV, and a stale one is put right', () => {
  const expected = v2('2111', TCP4_HEX + tlv('03', '3f393485'));
  const stale = { ...TCP4, tlvs: [{ type: 3, content: 'abcd' }] };
  expect(encode(TCP4, { checksum: true })).toEqual(expected);
  expect(encode(stale, { checksum: true })).toEqual(expected);
});

test('TLVs are kept under UNKNOWN', () => {
  expect(encode({ tlvs: [{ type: 2, content: 'é' }] })).toEqual(v2('2100', tlv('02', 'c3a9')));
});

test.each([
  '::',
  '1::',
  '0:0:1:0:0:0:1:0',
  '1:0:0:2:0:0:3:4',
  '1:2:3:4:5:6:7::',
  '::FFFF:1.2.3.4',
  '64:ff9b::1.2.3.4',
  '2001:0db8:0:1:1:1:1:1',
])('%s comes back as Node spells it', (address) => {
  const { sourceAddress } = roundTrip({ ...TCP6, sourceAddress: address });
  expect(sourceAddress).toBe(new SocketAddress({ address, family: 'ipv6' }).address);
});

test('a version 1 line that would pass 107 bytes has its addresses shortened', () => {
  const long = 'ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255';
  const options = { ...TCP6, protocolVersion: 1, sourceAddress: long, destinationAddress: long };
  expect(roundTrip(options).sourceAddress).toBe('ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff');
});

test('a header that its checksum makes too long fails the write', () => {
  const full = { tlvs: [{ type: 4, content: Buffer.alloc(0xffff - 3) }] };
  expect(encode(full)).toHaveLength(16 + 0xffff);
  expect(thrownBy(() => encode(full, { checksum: true })).code).toBe('ERR_MILLRACE_ENCODER');
});

test('a message that was released, or changed to hold a line break, fails the write', () => {
  const released = new HAProxyMessage(TCP4);
  released.release();
  expect(() => encode(released)).toThrow(/already released/);
  const changed = new HAProxyMessage({ ...TCP4, protocolVersion: 1 });
  changed.sourceAddress = '1.1.1.1\r\n';
  expect(() => encode(changed)).toThrow(/sourceAddress/);
});

const circular = { type: 0x20, tlvs: [] };
circular.tlvs.push(circular);

test.each([
  ['protocolVersion', { protocolVersion: 3 }],
  ['command', { protocolVersion: 1, command: 'LOCAL' }],
  ['proxiedProtocol', { ...UNIX, protocolVersion: 1 }],
  ['proxiedProtocol', { ...TCP4, protocolVersion: 1, proxiedProtocol: 'UDP4' }],
  ['sourceAddress', { ...TCP4, sourceAddress: '::1' }],
  ['sourceAddress', { ...TCP4, sourceAddress: undefined }],
  ['sourceAddress', { ...TCP6, sourceAddress: 'fe80::1%lo' }],
  ['sourceAddress', { sourceAddress: '1.1.1.1' }],
  ['destinationAddress', { ...TCP4, destinationAddress: 'localhost' }],
  ['destinationAddress', { ...UNIX, destinationAddress: 'é'.repeat(55) }],
  ['destinationAddress', { ...UNIX, destinationAddress: 'a\0b' }],
  ['sourcePort', { ...TCP4, sourcePort: 65_536 }],
  ['sourcePort', { ...UNIX, sourcePort: 1 }],
  ['destinationPort', { ...TCP4, destinationPort: undefined }],
  ['destinationPort', { ...TCP4, destinationPort: '80' }],
  ['sourceHost', { sourceHost: 'a' }],
  ['type', { tlvs: [{ type: 256 }] }],
  ['tlvs', { protocolVersion: 1 }],
  ['tlvs', { tlvs: [{ type: 4, content: Buffer.alloc(0xffff) }] }],
  ['tlvs', { tlvs: [{ type: 5, content: Buffer.alloc(129) }] }],
  ['tlvs', { tlvs: [{ type: 0x20, content: 'abc' }] }],
  ['tlvs', { tlvs: [{ type: 1, verify: 0 }] }],
  ['tlvs', { tlvs: [{ type: 3 }, { type: 3 }] }],
  ['tlvs', { tlvs: [circular] }],
])('the constructor refuses a bad %s, and releases what it was given (%#)', (option, options) => {
  const content = pooled('a');
  const tlvs = [...(options.tlvs ?? []), { type: 0x20, tlvs: [{ type: 0x21, content }] }];
  expect(thrownBy(() => new HAProxyMessage({ ...options, tlvs })).option).toBe(option);
  expect(content.refCnt).toBe(0);
});

test('a destination of the other family can be relayed in version 1, and not in version 2', () => {
  const mixed = { ...TCP4, destinationAddress: '2001:db8::1' };
  const line = encode({ ...mixed, protocolVersion: 1 }).toString();
  expect(line).toBe('PROXY TCP4 192.0.2.1 2001:db8::1 1234 443\r\n');
  expect(thrownBy(() => encode(mixed)).option).toBe('destinationAddress');
});
