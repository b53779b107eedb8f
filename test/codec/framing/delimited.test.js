const {
  ByteBuf,
  DelimiterBasedFrameDecoder,
  EmbeddedChannel,
  FixedLengthFrameDecoder,
  LineBasedFrameDecoder,
} = require('millrace');
const { expectAtEverySplit, pooled, recordingChannel } = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };

afterEach(() => jest.restoreAllMocks());

describe.each([
  ['LineBasedFrameDecoder', (maxLength, rest) => new LineBasedFrameDecoder({ maxLength, ...rest })],
  [
    'DelimiterBasedFrameDecoder',
    (maxFrameLength, rest) =>
      new DelimiterBasedFrameDecoder({ delimiters: ['\r\n', '\n'], maxFrameLength, ...rest }),
  ],
])('%s, on lines,', (_name, lines) => {
  test.each([
    ['a\nbc\r\n\n\r\nd\re\r\r\nrest', {}, ['a', 'bc', '', '', 'd\re\r']],
    ['a\nbc\r\n', { stripDelimiter: false, cumulator: 'composite' }, ['a\n', 'bc\r\n']],
    ['1234\r\n1234\n', {}, ['1234', '1234']],
    ['a\nb\r', { partialFrame: 'emit' }, ['a', 'b\r']],
    ['a\nb', { partialFrame: 'fail' }, ['a', { error: 'ERR_MILLRACE_TRUNCATED_FRAME' }]],
    ['1234\r', { partialFrame: 'emit' }, [TOO_LONG]],
  ])('cuts %j with %j', (input, options, expected) => {
    expectAtEverySplit(() => lines(4, options), input, expected);
  });

  test('a line that never ends is refused once, when it passes the limit', () => {
    const errors = [];
    const channel = new EmbeddedChannel(lines(4), {
      exceptionCaught: (_, e) => errors.push(e.code),
    });
    const counts = ['1234', '5', '6789'].map((text) => {
      channel.writeInbound(pooled(text));
      return errors.length;
    });
    channel.finish();
    expect([counts, errors]).toEqual([[0, 1, 1], ['ERR_MILLRACE_TOO_LONG_FRAME']]);
  });

  describe.each([true, false])('with failFast %s,', (failFast) => {
    test('gives one error for each long line', () => {
      const input = '12345\r\nok\n1234\r\r\n123456789\nok\n123456';
      const expected = [TOO_LONG, 'ok', TOO_LONG, TOO_LONG, 'ok', TOO_LONG];
      expectAtEverySplit(() => lines(4, { failFast }), input, expected);
    });

    test('drops a long line as it arrives', () => {
      const decoder = lines(4, { failFast });
      const { feed } = recordingChannel(decoder);
      expect(feed('123', '456', '789')).toEqual(failFast ? [TOO_LONG] : []);
      expect(decoder.actualReadableBytes).toBe(0);
      expect(feed('0\nok\n')).toEqual([TOO_LONG, 'ok']);
    });
  });

  test('looks at each byte of a line in small pieces only a few times', () => {
    const line = 'x'.repeat(4000);
    const searches = jest.spyOn(ByteBuf.prototype, 'indexOf');
    const peeks = jest.spyOn(ByteBuf.prototype, 'getUnsignedByte');
    expect(recordingChannel(lines(4000)).feed(...line.match(/.{8}/g), '\n')).toEqual([line]);
    const searched = searches.mock.calls.reduce((sum, [from, to]) => sum + to - from, 0);
    expect(searched + peeks.mock.calls.length).toBeGreaterThanOrEqual(line.length);
    expect(searched + peeks.mock.calls.length).toBeLessThan(2 * line.length);
  });
});

describe('DelimiterBasedFrameDecoder', () => {
  test.each([
    [['aab'], 'xaaabyaab', ['xa', 'y']],
    [['|', Uint8Array.of(0)], 'a\0b|', ['a', 'b']],
    [['--!', '-'], 'a--!b--c-', ['a', 'b', '', 'c']],
    [['-', '--!'], 'a--!b-', ['a', '', '!b']],
    [['abc', 'b'], '1abc2ab', ['1', '2a']],
  ])('with %j, cuts %j', (delimiters, input, expected) => {
    expectAtEverySplit(() => new DelimiterBasedFrameDecoder({ delimiters }), input, expected);
  });

  test('a frame behind a long one is not lost if both are settled only by the end', () => {
    const options = { delimiters: ['-ab!', '-'], maxFrameLength: 1, failFast: false };
    const decoder = () => new DelimiterBasedFrameDecoder({ ...options, partialFrame: 'emit' });
    expectAtEverySplit(decoder, 'xx-a', [TOO_LONG, 'a']);
  });

  test('copies a delimiter that is a ByteBuf', () => {
    const delimiter = pooled(';');
    const decoder = new DelimiterBasedFrameDecoder({ delimiters: [delimiter] });
    expect(delimiter.release()).toBe(true);
    expect(recordingChannel(decoder).feed('a;')).toEqual(['a']);
  });

  test.each([[undefined], [[]], [['']], [[7]], ['\n']])(
    'refuses the delimiters %j',
    (delimiters) => {
      expect(thrownBy(() => new DelimiterBasedFrameDecoder({ delimiters })).option).toBe(
        'delimiters',
      );
    },
  );
});

describe('FixedLengthFrameDecoder', () => {
  test.each([
    [undefined, ['abc', 'def']],
    ['emit', ['abc', 'def', 'g']],
  ])('cuts frames, with partialFrame %s', (partialFrame, expected) => {
    const decoder = () => new FixedLengthFrameDecoder({ frameLength: 3, partialFrame });
    expectAtEverySplit(decoder, 'abcdefg', expected);
  });

  test.each([undefined, 0, 1.5])('refuses a frameLength of %s', (frameLength) => {
    expect(thrownBy(() => new FixedLengthFrameDecoder({ frameLength })).option).toBe('frameLength');
  });
});
