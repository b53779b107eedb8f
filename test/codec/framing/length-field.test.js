const {
  DatagramPacket,
  EmbeddedChannel,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
} = require('millrace');
const {
  consume,
  decodePieces,
  expectAtEverySplit,
  pooled,
  recordingChannel,
} = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };
const CORRUPT = { error: 'ERR_MILLRACE_CORRUPTED_FRAME' };

const decoder = (options) => () => new LengthFieldBasedFrameDecoder(options);

function prepend(options, message) {
  const channel = new EmbeddedChannel(new LengthFieldPrepender(options));
  channel.writeOutbound(message);
  const frame = channel.readOutbound();
  expect(channel.finish()).toBe(false);
  return frame;
}

describe.each([
  [1, 'BE', '\x82'],
  [2, 'BE', '\0\x82'],
  [2, 'LE', '\x82\0'],
  [3, 'BE', '\0\0\x82'],
  [3, 'LE', '\x82\0\0'],
  [4, 'BE', '\0\0\0\x82'],
  [4, 'LE', '\x82\0\0\0'],
  [8, 'BE', '\0\0\0\0\0\0\0\x82'],
  [8, 'LE', '\x82\0\0\0\0\0\0\0'],
])('a field of %i bytes, %s', (lengthFieldLength, order, field) => {
  const body = 'x'.repeat(0x82);

  test('is written', () => {
    expect(consume(prepend({ lengthFieldLength, order }, pooled(body)))).toBe(field + body);
  });

  test('is read at every split', () => {
    const options = { lengthFieldLength, order, initialBytesToStrip: lengthFieldLength };
    const empty = '\0'.repeat(lengthFieldLength);
    expectAtEverySplit(decoder(options), empty + field + body + empty, ['', body, '']);
  });
});

describe('LengthFieldBasedFrameDecoder', () => {
  test.each([
    ['\0\x02hi', {}, '\0\x02hi'],
    ['\0\x04hi', { lengthAdjustment: -2 }, '\0\x04hi'],
    ['T\0\x02hi', { lengthFieldOffset: 1, cumulator: 'composite' }, 'T\0\x02hi'],
    ['T\0\x02Uhi', { lengthFieldOffset: 1, lengthAdjustment: 1, initialBytesToStrip: 3 }, 'Uhi'],
  ])('cuts %j with %j', (frame, options, expected) => {
    const make = decoder({ lengthFieldLength: 2, ...options });
    expectAtEverySplit(make, frame + frame, [expected, expected]);
  });

  test('keeps to its own byte order in a little-endian buffer', () => {
    const { channel, seen } = recordingChannel(decoder({ initialBytesToStrip: 4 })());
    channel.writeInbound(pooled('\0\0\0\x01a').order('LE'));
    expect(seen).toEqual(['a']);
  });

  describe.each([true, false])('with failFast %s', (failFast) => {
    const short = decoder({ lengthFieldLength: 1, maxFrameLength: 4, failFast });

    test('a long frame is one error, between frames of exactly the limit', () => {
      expectAtEverySplit(short, '\x03abc\x04abcd\x03def', ['\x03abc', TOO_LONG, '\x03def']);
    });

    test('a long frame is dropped as it arrives, and the next waits for nothing', () => {
      const framer = short();
      const { seen, feed } = recordingChannel(framer);
      for (const piece of ['\xffa', ...'b'.repeat(253)]) {
        feed(piece);
        expect(framer.actualReadableBytes).toBe(0);
      }
      expect(seen).toEqual(failFast ? [TOO_LONG] : []);
      expect(feed('c\x01d')).toEqual([TOO_LONG, '\x01d']);
    });

    test.each([
      [4, '\xff\xff\xff\xff'],
      [4, '\x80\0\0\0'],
      [8, '\0\0\0\x01\0\0\0\x01'],
      [8, '\0\x20\0\0\0\0\0\x01'],
      [8, '\xff'.repeat(8)],
    ])('the %i-byte length %j is too long, and not negative or wrapped', (size, field) => {
      const make = decoder({ lengthFieldLength: size, lengthAdjustment: 1, failFast });
      expectAtEverySplit(make, `${field}abcdefghijkl`, [TOO_LONG]);
    });
  });

  test.each([
    ['its header', { lengthAdjustment: -2 }, '\x01\x04ab', '\x04ab'],
    ['initialBytesToStrip', { initialBytesToStrip: 3 }, '\x01a\x03abc', 'c'],
  ])('a frame shorter than %s is corrupt, and leaves no state', (_name, options, input, next) => {
    expectAtEverySplit(decoder({ lengthFieldLength: 1, ...options }), input, [CORRUPT, next]);
  });

  test('a last frame that is cut short is discarded, or an error if asked', () => {
    expect(decodePieces(decoder()(), ['\0\0\0\x02a'])).toEqual([]);
    expectAtEverySplit(decoder({ partialFrame: 'fail' }), '\0\0\0\x02a', [
      { error: 'ERR_MILLRACE_TRUNCATED_FRAME' },
    ]);
  });

  test.each([
    { lengthFieldLength: 5 },
    { maxFrameLength: 3 },
    { lengthFieldOffset: -1 },
    { initialBytesToStrip: 2 ** 21 },
    { order: 'be' },
    { partialFrame: 'emit' },
    { maxLength: 1 },
  ])('refuses %j', (options) => {
    expect(thrownBy(decoder(options)).option).toBe(Object.keys(options)[0]);
  });
});

describe('LengthFieldPrepender', () => {
  test.each([
    ['a string, by its bytes', 'é', '\0\0\0\x02\xc3\xa9'],
    ['a Uint8Array', Uint8Array.of(1, 2), '\0\0\0\x02\x01\x02'],
    ['nothing but a number', 7, 7],
  ])('frames %s', (_name, message, expected) => {
    expect(consume(prepend({}, message))).toBe(expected);
  });

  test.each([0, 8192, 8193, 0x010203])('frames %i bytes and leaves their index alone', (size) => {
    const payload = pooled(`skip${'x'.repeat(size)}`).skipBytes(4);
    const frame = prepend({}, payload.retain());
    expect(frame.readInt()).toBe(size);
    expect(consume(frame)).toBe('x'.repeat(size));
    expect(payload.readableBytes).toBe(size);
    expect(payload.release()).toBe(true);
  });

  test('frames the content of a datagram', () => {
    const recipient = { host: '127.0.0.1', port: 9 };
    const packet = prepend({ lengthFieldLength: 1 }, new DatagramPacket(pooled('a'), recipient));
    expect([packet.recipient, consume(packet.content)]).toEqual([recipient, '\x01a']);
  });

  test('adjusts the length', () => {
    const options = { lengthAdjustment: 3, lengthIncludesLengthFieldLength: true };
    expect(consume(prepend(options, 'a'))).toBe('\0\0\0\x08a');
  });

  test.each([
    [{ lengthFieldLength: 1 }, 256],
    [{ lengthFieldLength: 2 }, 65_536],
    [{ lengthAdjustment: -2 }, 1],
  ])('with %j, fails the write of %i bytes instead of wrapping', (options, size) => {
    const error = thrownBy(() => prepend(options, pooled('x'.repeat(size))));
    expect(error.code).toBe('ERR_MILLRACE_ENCODER');
    expect(error.message).toContain(`${size} bytes`);
  });
});
