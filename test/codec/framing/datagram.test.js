const {
  DatagramFrameDecoder,
  DatagramPacket,
  LengthFieldBasedFrameDecoder,
  LineBasedFrameDecoder,
  ProtobufVarint32FrameDecoder,
  StringDecoder,
  SyslogFrameDecoder,
} = require('millrace');
const { consume, pooled, recordingChannel } = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TRUNCATED = { error: 'ERR_MILLRACE_TRUNCATED_FRAME' };
const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };

/** Each datagram comes from the port that is its index. */
function decodeDatagrams(framer, contents) {
  const toValue = ({ sender, content }) => `${sender.port}:${consume(content)}`;
  const { channel, seen } = recordingChannel(new DatagramFrameDecoder(framer), toValue);
  contents.forEach((content, port) => {
    channel.writeInbound(new DatagramPacket(pooled(content), undefined, { host: '::1', port }));
  });
  expect(channel.isOpen).toBe(true);
  return seen;
}

test("the end of one sender's datagram does not join the next", () => {
  const seen = decodeDatagrams(new LineBasedFrameDecoder(), ['a\nb\nlong rest', '', 'c\n']);
  expect(seen).toEqual(['0:a', '0:b', TRUNCATED, '2:c']);
});

test('the last line of a datagram needs no ending if partialFrame says so', () => {
  const framer = new LineBasedFrameDecoder({ partialFrame: 'emit' });
  expect(decodeDatagrams(framer, ['a\nb', 'c'])).toEqual(['0:a', '0:b', '1:c']);
});

test.each([true, false])('discarding ends with the datagram, with failFast %s', (failFast) => {
  const lengths = { lengthFieldLength: 1, maxFrameLength: 4, initialBytesToStrip: 1, failFast };
  const framer = new LengthFieldBasedFrameDecoder(lengths);
  expect(decodeDatagrams(framer, ['\x01a\xffb', '\x01c'])).toEqual(['0:a', TOO_LONG, '1:c']);
  const lines = new LineBasedFrameDecoder({ maxLength: 2, failFast });
  expect(decodeDatagrams(lines, ['long\na\nlong', 'b\n'])).toEqual(['0:a', TOO_LONG, '1:b']);
});

test('only a frame decoder can be wrapped', () => {
  const error = thrownBy(() => new DatagramFrameDecoder(new StringDecoder()));
  expect(error.code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
});

test('a CR, a varint or a syslog count does not reach into the next datagram', () => {
  const lines = new LineBasedFrameDecoder({ loneCr: true });
  expect(decodeDatagrams(lines, ['a\r', '\nb\r\n'])).toEqual(['0:a', '1:', '1:b']);
  const varints = new ProtobufVarint32FrameDecoder({ maxFrameLength: 4 });
  expect(decodeDatagrams(varints, ['\x01a\0\x80', '\x09b', '\x01c'])).toEqual([
    '0:a',
    '0:',
    TRUNCATED,
    TOO_LONG,
    '2:c',
  ]);
  const syslog = new SyslogFrameDecoder({ maxFrameLength: 4, partialFrame: 'emit' });
  expect(decodeDatagrams(syslog, ['<1>a', '9 b', '3 c', '1 d<2>\n'])).toEqual([
    '0:<1>a',
    TOO_LONG,
    TRUNCATED,
    '3:d',
    '3:<2>',
  ]);
});
