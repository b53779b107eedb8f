const { EmbeddedChannel, LineBasedFrameDecoder } = require('millrace');
const { consume, expectAtEverySplit, pooled, recordingChannel } = require('../../support/decoding');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };
const lines = (options) => new LineBasedFrameDecoder({ loneCr: true, ...options });

test.each([
  [{ partialFrame: 'fail' }, 'a\rb\nc\r\n\r\r\n\n\rd\r\n', ['a', 'b', 'c', '', '', '', '', 'd']],
  [{ stripDelimiter: false }, 'a\rb\nc\r\n', ['a\r', 'b\n', 'c\r']],
  [{ maxLength: 2 }, 'abc\r\nde\rfghi\rj\n', [TOO_LONG, 'de', TOO_LONG, 'j']],
  [{ partialFrame: 'emit' }, 'a\r\nb', ['a', 'b']],
])('with %j, decodes %j at every split', (options, input, expected) => {
  expectAtEverySplit(() => lines(options), input, expected);
});

test('a line is passed on as soon as its CR arrives', () => {
  const { channel, feed } = recordingChannel(lines());
  expect(feed('a\r')).toEqual(['a']);
  channel.finish();
});

test('a decoder that is removed after a line does not pass on the LF of its CRLF', () => {
  const channel = new EmbeddedChannel(lines(), {
    channelRead(ctx, line) {
      ctx.pipeline.remove(ctx.handler);
      ctx.pipeline.remove(LineBasedFrameDecoder);
      line.release();
    },
  });
  channel.writeInbound(pooled('a\r\nrest'));
  expect(consume(channel.readInbound())).toBe('rest');
});
