const {
  DatagramPacket,
  EmbeddedChannel,
  FileRegion,
  ProtobufVarint32FrameDecoder,
  ProtobufVarint32LengthFieldPrepender,
} = require('millrace');
const { consume, expectAtEverySplit, pooled, recordingChannel } = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };
const CORRUPT = { error: 'ERR_MILLRACE_CORRUPTED_FRAME' };
const TRUNCATED = { error: 'ERR_MILLRACE_TRUNCATED_FRAME' };
const long = 'x'.repeat(300);

test.each([
  ['frames', {}, `\x01a\0\xac\x02${long}\x81\x80\x80\x80\0b`, ['a', '', long, 'b']],
  ['a long frame', { maxFrameLength: 2 }, '\x03abc\x02de', [TOO_LONG, 'de']],
  [
    'a long frame, late',
    { maxFrameLength: 2, failFast: false },
    '\x03abc\x04a',
    [TOO_LONG, TOO_LONG],
  ],
  ['the largest length', {}, '\xff\xff\xff\xff\x07\x01a', [TOO_LONG]],
  ['a negative length', {}, '\x80\x80\x80\x80\x08\x01a', [CORRUPT, 'a']],
  ['an endless varint', {}, '\x80\x80\x80\x80\x80', [CORRUPT]],
  ['half a varint', { partialFrame: 'fail' }, '\x01a\x80', ['a', TRUNCATED]],
  ['half a frame', { partialFrame: 'fail' }, '\x02a', [TRUNCATED]],
])('decodes %s at every split', (_, options, input, expected) => {
  expectAtEverySplit(() => new ProtobufVarint32FrameDecoder(options), input, expected);
});

test('the limit is 1 MiB by default, and is checked before the frame arrives', () => {
  const { channel, errors, feed } = recordingChannel(new ProtobufVarint32FrameDecoder());
  expect(feed('\x81\x80\x40')).toEqual([TOO_LONG]);
  expect(errors[0].message).toMatch(/1048577 bytes.*maxFrameLength \(1048576\)/);
  channel.finish();
});

test.each([{ partialFrame: 'emit' }, { maxFrameLength: 0 }, { maxLength: 1 }])(
  'refuses %j',
  (options) => {
    const [option] = Object.keys(options);
    expect(thrownBy(() => new ProtobufVarint32FrameDecoder(options))).toMatchObject({ option });
  },
);

test.each([
  [0, '\0'],
  [127, '\x7f'],
  [128, '\x80\x01'],
  [16_384, '\x80\x80\x01'],
])('prepends the length %i to each kind of message', (length, varint) => {
  const channel = new EmbeddedChannel(new ProtobufVarint32LengthFieldPrepender());
  const text = 'x'.repeat(length);
  channel.writeOutbound(text, Buffer.from(text), pooled(text), new DatagramPacket(pooled(text)));
  const written = Array.from({ length: 4 }, () => channel.readOutbound());
  expect(written.map((each) => consume(each.content ?? each))).toEqual(
    Array(4).fill(varint + text),
  );
});

test('the prepender refuses a file', () => {
  const channel = new EmbeddedChannel(new ProtobufVarint32LengthFieldPrepender());
  expect(channel.writeAndFlush(new FileRegion(__filename)).cause.message).toMatch(
    'ProtobufVarint32LengthFieldPrepender cannot frame',
  );
});
