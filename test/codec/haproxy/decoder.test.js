const {
  EmbeddedChannel,
  HAProxyDatagramDecoder,
  HAProxyMessageDecoder,
  LineBasedFrameDecoder,
  Lz4FrameEncoder,
} = require('millrace');
const {
  expectAtEverySplit,
  pooled,
  readCounter,
  recordingChannel,
} = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');
const { decodeConnection, TCP4, TCP4_HEX, tlv, toValue, v2, vectors } = require('./support');

const decoder = (options) => () => new HAProxyMessageDecoder(options);
const bad = (field) => ({ error: 'ERR_MILLRACE_HAPROXY_PROTOCOL', field });
const withTlvs = (...tlvs) => v2('2111', TCP4_HEX + tlvs.join(''));
const nestedSsl = (depth) => (depth === 0 ? '' : tlv('20', `0100000000${nestedSsl(depth - 1)}`));

test.each(vectors)('reads $name at every split', ({ bytes, fields, payload }) => {
  expectAtEverySplit(decoder(), bytes, [fields, payload].filter(Boolean), decodeConnection);
});

test.each([
  ['text after UNKNOWN', `PROXY UNKNOWN ${'\xff'.repeat(91)}\r\n`, { sourceAddress: null }],
  ['IPv6 in capitals', 'PROXY TCP6 2001:DB8::1 :: 1 2\r\n', { sourceAddress: '2001:DB8::1' }],
  ['LOCAL with an unknown family', v2('20ff', 'ffff'), { command: 'LOCAL', tlvs: [] }],
  ['LOCAL with short addresses', v2('2021', TCP4_HEX), { proxiedProtocol: 'UNKNOWN' }],
  ['LOCAL with addresses and no family', v2('2000', TCP4_HEX), { tlvs: [] }],
  [
    'LOCAL with addresses and a TLV',
    v2('2011', TCP4_HEX + tlv('e0', '01')),
    { sourceAddress: null, tlvs: [{ type: 0xe0, hex: '01' }] },
  ],
  ['UNSPEC with a TLV', v2('2100', tlv('04')), { tlvs: [{ type: 4, hex: '' }] }],
  ['UNSPEC with addresses', v2('2100', TCP4_HEX), { proxiedProtocol: 'UNKNOWN', tlvs: [] }],
  [
    "nginx's IPv6 client of an IPv4 listener",
    'PROXY TCP6 2001:db8::7 192.0.2.1 51000 22\r\n',
    { proxiedProtocol: 'TCP6', sourceAddress: '2001:db8::7', destinationAddress: '192.0.2.1' },
  ],
  [
    "nginx's IPv4 client of an IPv6 listener",
    'PROXY TCP4 192.0.2.7 2001:db8::1 51000 25\r\n',
    { proxiedProtocol: 'TCP4', sourceAddress: '192.0.2.7', destinationAddress: '2001:db8::1' },
  ],
  ['SSL nested to the limit', withTlvs(nestedSsl(16)), TCP4],
  ['the longest UNIQUE_ID', withTlvs(tlv('05', '00'.repeat(128))), TCP4],
  [
    'an abstract and an unnamed Unix socket',
    v2('2131', '00610062'.padEnd(432, '0')),
    { sourceAddress: '\0a\0b', destinationAddress: '' },
  ],
])('accepts %s', (_name, header, fields) => {
  const input = Buffer.concat([Buffer.from(header, 'latin1'), Buffer.from('rest')]);
  const expected = [expect.objectContaining(fields), 'rest'];
  expectAtEverySplit(decoder(), input, expected, decodeConnection);
});

test('accepts the longest header that there can be', () => {
  const header = v2('2100', tlv('04').repeat(0xffff / 3));
  const [{ tlvs }] = decodeConnection(decoder()(), [header.subarray(0, 99), header.subarray(99)]);
  expect(tlvs).toHaveLength(0xffff / 3);
});

test.each([
  ['signature', 'G'],
  ['signature', 'proxy TCP4 1.1.1.1 2.2.2.2 1 2\r\n'],
  ['signature', '\r\n\r\n\0\r\nQUIT\r'],
  ['proxiedProtocol', 'PROXY UDP4 1.1.1.1 2.2.2.2 1 2\r\n'],
  ['proxiedProtocol', 'PROXY  TCP4 1.1.1.1 2.2.2.2 1 2\r\n'],
  ['proxiedProtocol', 'PROXY UNKNOWNS\r\n'],
  ['sourceAddress', 'PROXY TCP4\r\n'],
  ['sourceAddress', 'PROXY TCP4 01.1.1.1 2.2.2.2 1 2\r\n'],
  ['sourceAddress', 'PROXY TCP4 ::1 ::1 1 2\r\n'],
  ['sourceAddress', 'PROXY TCP6 [::1] ::1 1 2\r\n'],
  ['destinationAddress', 'PROXY TCP6 ::1 fe80::1%lo 1 2\r\n'],
  ['destinationAddress', 'PROXY TCP4 1.1.1.1 2.2.2.256 1 2\r\n'],
  ['sourcePort', 'PROXY TCP4 1.1.1.1 2.2.2.2 +80 2\r\n'],
  ['sourcePort', 'PROXY TCP4 1.1.1.1 2.2.2.2 080 2\r\n'],
  ['destinationPort', 'PROXY TCP4 1.1.1.1 2.2.2.2 1 65536\r\n'],
  ['destinationPort', 'PROXY TCP4 1.1.1.1 2.2.2.2 1\r\n'],
  ['lineEnding', 'PROXY TCP4 1.1.1.1 2.2.2.2 1 2 \r\n'],
  ['lineEnding', 'PROXY TCP4 1.1.1.1 2.2.2.2 1 2\n'],
  ['length', `PROXY UNKNOWN ${'x'.repeat(92)}\r\n`],
  ['protocolVersion', v2('ff11').subarray(0, 13)],
  ['protocolVersion', v2('1111', TCP4_HEX)],
  ['command', v2('2211', TCP4_HEX)],
  ['proxiedProtocol', v2('2110', TCP4_HEX)],
  ['proxiedProtocol', v2('2101').subarray(0, 14)],
  ['length', v2('2121', TCP4_HEX).subarray(0, 16)],
  ['tlvs', withTlvs(tlv('01', '6832'), '0400')],
  ['tlvs', withTlvs('0100036832')],
  ['tlvs', withTlvs(tlv('01'), tlv('20', '01000000'))],
  ['tlvs', withTlvs(tlv('20', '0100000000210001'), tlv('04'))],
  ['tlvs', withTlvs(nestedSsl(17))],
  ['tlvs', withTlvs(tlv('03', '000000'))],
  ['tlvs', withTlvs(tlv('03', '00000000').repeat(2))],
  ['tlvs', withTlvs(tlv('05', '00'.repeat(129)))],
  ['checksum', withTlvs(tlv('03', '3f393484'))],
  ['checksum', v2('2000', tlv('03', '00000000'))],
])('closes at once over a bad %s (%#)', (field, input) => {
  const run = (handler, pieces) => {
    const { channel, errors, seen, feed } = recordingChannel(handler);
    feed(...pieces);
    expect(channel.isOpen).toBe(false);
    expect(errors[0].message).toContain(field);
    return seen;
  };
  expectAtEverySplit(decoder(), input, [bad(field)], run);
});

test('passes nothing on after a bad header, although the close is held up', () => {
  const { channel, feed } = recordingChannel([{ close() {} }, decoder()()]);
  expect(feed('x', 'PROXY UNKNOWN\r\nrest')).toEqual([bad('signature')]);
  channel.pipeline.remove(HAProxyMessageDecoder);
  expect(feed()).toHaveLength(1);
});

test("a peer's control characters do not reach the error's message", () => {
  const { errors, feed } = recordingChannel(decoder()());
  feed('PROXY \x1b[2J\r\r\n');
  expect(errors[0].message).toMatch(/^[ -~]+$/);
});

test('a header that is cut short is an error, but no bytes at all are not', () => {
  const cut = withTlvs().subarray(0, 27);
  expectAtEverySplit(decoder(), cut, [bad('length')], decodeConnection);
  expect(decodeConnection(decoder()(), [])).toEqual([]);
});

test('maxHeaderLength is judged before the body comes', () => {
  const limited = decoder({ maxHeaderLength: 28 });
  expect(decodeConnection(limited(), [withTlvs()])).toMatchObject([TCP4]);
  const { feed } = recordingChannel(limited());
  expect(feed(withTlvs(tlv('04')).subarray(0, 16))).toEqual([bad('length')]);
});

test('protocolVersion refuses the other version', () => {
  const onlyV2 = decoder({ protocolVersion: 2 });
  expect(decodeConnection(onlyV2(), ['PROXY UNKNOWN\r\n'])).toEqual([bad('protocolVersion')]);
  expect(decodeConnection(onlyV2(), [withTlvs()])).toMatchObject([TCP4]);
});

test('it removes itself, and a payload that looks like a header is untouched', () => {
  const line = 'PROXY UNKNOWN\r\n';
  const { channel, feed } = recordingChannel(decoder()(), toValue);
  expect(feed(line + line, line).slice(1)).toEqual([line, line]);
  expect(channel.pipeline.get(HAProxyMessageDecoder)).toBeUndefined();
});

test('a handler that is put in on seeing the header gets the payload', () => {
  const switcher = {
    channelRead(ctx, header) {
      header.release();
      ctx.pipeline.replace(this, new LineBasedFrameDecoder());
    },
  };
  const { feed } = recordingChannel([decoder()(), switcher]);
  expect(feed('PROXY UNKNOWN\r\na\nb\n')).toEqual(['a', 'b']);
});

test('a handler that closes on seeing the header gets no payload', () => {
  const refuser = { channelRead: (ctx, message) => ctx.fireChannelRead(message).close() };
  const { feed } = recordingChannel([decoder()(), refuser], toValue);
  expect(feed('PROXY UNKNOWN\r\nrest')).toMatchObject([{ protocolVersion: 1 }]);
});

test('nor does it if an encoder has yet to send its last bytes', () => {
  const neverSent = { write: (_ctx, bytes) => void bytes.release() };
  const refuser = { channelRead: (ctx, message) => ctx.fireChannelRead(message).close() };
  const encoder = new Lz4FrameEncoder({ closeTimeout: 0 });
  const { channel, feed } = recordingChannel([neverSent, encoder, decoder()(), refuser], toValue);
  expect(feed('PROXY UNKNOWN\r\nrest')).toMatchObject([{ protocolVersion: 1 }]);
  expect(channel.isOpen).toBe(true);
  return channel.closeFuture;
});

test('with autoRead off, the header is the answer to a read()', () => {
  const counter = readCounter();
  const { channel, feed } = recordingChannel([counter, decoder()()], toValue);
  channel.setOption('autoRead', false);
  counter.reads = 0;
  expect(feed('PROXY UNKNOWN\r\n')).toMatchObject([{ protocolVersion: 1 }]);
  expect(counter.reads).toBe(0);
});

test('the message holds none of the read, and its last release frees every TLV', () => {
  const channel = new EmbeddedChannel(decoder()());
  const read = pooled(withTlvs(tlv('01', '6832'), nestedSsl(2)));
  channel.writeInbound(read);
  const message = channel.readInbound();
  const [alpn, ssl] = message.tlvs;
  expect(read.refCnt).toBe(0);
  expect(message.retain().release()).toBe(false);
  const kept = alpn.content.retain();
  expect(message.release()).toBe(true);
  expect(kept.toString()).toBe('h2');
  kept.release();
  expect([alpn, ssl, ssl.tlvs[0]].map(({ content }) => content.refCnt)).toEqual([0, 0, 0]);
});

describe('the deadline', () => {
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
  afterEach(() => jest.useRealTimers());

  test('is not put off by a header that trickles in', () => {
    const { channel, seen, feed } = recordingChannel(decoder()());
    jest.advanceTimersByTime(4999);
    expect(feed('PROXY')).toEqual([]);
    jest.advanceTimersByTime(1);
    channel.runPendingTasks();
    expect(seen).toEqual([{ error: 'ERR_MILLRACE_HAPROXY_TIMEOUT' }]);
    expect(channel.isOpen).toBe(false);
  });

  test('starts when the decoder joins an active channel, and ends with the header', () => {
    const { channel, feed } = recordingChannel([], toValue);
    channel.pipeline.addFirst(decoder()());
    expect(jest.getTimerCount()).toBe(1);
    feed('PROXY UNKNOWN\r\n');
    expect(jest.getTimerCount()).toBe(0);
  });

  test('ends with the channel, and is off at 0', () => {
    new EmbeddedChannel(decoder()()).finish();
    new EmbeddedChannel(decoder({ timeout: 0 })());
    expect(jest.getTimerCount()).toBe(0);
  });
});

test.each([
  ['', { state: 'NEEDS_MORE_DATA' }],
  ['PROXY', { state: 'NEEDS_MORE_DATA' }],
  ['\r\n\r\n', { state: 'NEEDS_MORE_DATA' }],
  ['PO', { state: 'INVALID' }],
  ['PROXY ', { state: 'DETECTED', protocolVersion: 1 }],
  ['\r\n\r\n\0\r\nQUIT\n', { state: 'DETECTED', protocolVersion: 2 }],
])('detectProtocol judges %j, and consumes nothing', (text, expected) => {
  const input = pooled(`x${text}`).skipBytes(1);
  expect(HAProxyMessageDecoder.detectProtocol(input)).toEqual(expected);
  expect(input.readerIndex).toBe(1);
  input.release();
});

test.each([
  [HAProxyMessageDecoder, { maxHeaderLength: 15 }],
  [HAProxyMessageDecoder, { timeout: -1 }],
  [HAProxyDatagramDecoder, { timeout: 1 }],
])('%p refuses %j', (Decoder, options) => {
  expect(thrownBy(() => new Decoder(options)).option).toBe(Object.keys(options)[0]);
});
