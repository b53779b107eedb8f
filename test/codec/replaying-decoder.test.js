const { PooledByteBufAllocator, ReplayingDecoder } = require('millrace');
const { decodePieces, expectAtEverySplit, recordingChannel } = require('../support/decoding');

const replaying = (decode, state, options) =>
  Object.assign(new (class Replayer extends ReplayingDecoder {})(state, options), { decode });

function lengthThenBody(_ctx, input, out) {
  if (this.state === 'length') {
    this.length = input.readUnsignedShort();
    this.checkpoint('body');
  }
  out.push(input.readString(this.length));
  this.checkpoint('length');
}

describe.each(['merge', 'composite'])('with the %s cumulator', (cumulator) => {
  test('a decoder with checkpoints gives the same at every split', () => {
    const decoder = () => replaying(lengthThenBody, 'length', { cumulator });
    expectAtEverySplit(decoder, '\0\x03abc\0\0\0\x01z\0\x05cut', ['abc', '', 'z']);
  });

  test.each([
    ['readInt', (input) => input.readInt(), 0x6162630a],
    ['readMediumLE', (input) => input.skipBytes(1).readMediumLE(), 0x0a6362],
    ['order', (input) => input.order('LE').readInt(), 0x0a636261],
    ['readBytes', (input) => input.readBytes(4), 'abc\n'],
    ['readRetainedSlice', (input) => input.readRetainedSlice(4), 'abc\n'],
    ['getByte', (input) => input.readString(input.getByte(input.readerIndex + 3) - 6), 'abc\n'],
    ['bytesBefore', (input) => input.readString(input.bytesBefore(10) + 1), 'abc\n'],
    [
      'forEachByte',
      (input) => input.readString(input.forEachByte((byte) => byte !== 10) - input.readerIndex + 1),
      'abc\n',
    ],
  ])('%s waits for its bytes', (_name, read, value) => {
    const decode = (_ctx, input, out) => out.push(read(input));
    const decoder = () => replaying(decode, undefined, { cumulator });
    expectAtEverySplit(decoder, 'abc\nabc\nab', [value, value]);
  });
});

test('appending the whole input waits for its end, even where there is room', () => {
  const target = PooledByteBufAllocator.DEFAULT.buffer(64);
  const decoder = replaying((_ctx, input, out) => out.push(target.writeBytes(input).toString()));
  const { channel, feed, seen } = recordingChannel(decoder);
  expect(feed('ab', 'cd')).toEqual([]);
  channel.finish();
  expect(seen).toEqual(['abcd']);
  target.release();
});

test('a short read goes back to the checkpoint and keeps the state set there', () => {
  const decoder = replaying(lengthThenBody, 'length');
  const { feed } = recordingChannel(decoder);
  expect(feed('\0\x03ab')).toEqual([]);
  expect([decoder.state, decoder.actualReadableBytes]).toEqual(['body', 2]);
  expect(feed('c')).toEqual(['abc']);
});

test('every short read throws the same signal, and allocates no buffer', () => {
  const signals = new Set();
  const growth = new Set();
  const active = () => PooledByteBufAllocator.DEFAULT.metrics().activeBuffers;
  const decoder = replaying((_ctx, input) => {
    const before = active();
    try {
      input.readBytes(100);
    } catch (signal) {
      signals.add(signal);
      growth.add(active() - before);
      throw signal;
    }
  });
  expect(decodePieces(decoder, ['a', 'b', 'c'])).toEqual([]);
  expect(signals.size).toBe(1);
  expect([...growth]).toEqual([0]);
});

test.each([
  [/consume input or change the state/, () => {}],
  [/would give it again/, (_ctx, input, out) => out.push(input.readBytes(1)) && input.readLong()],
  [/cannot be replayed/, (_ctx, input) => input.discardReadBytes()],
  [/cannot be replayed/, (_ctx, input) => input.release()],
  [/cannot be replayed/, (_ctx, input) => input.toString()],
  [/cannot be replayed/, (_ctx, input) => input.slice()],
  [/cannot be replayed|read-only/, (_ctx, input) => input.setByte(0, 1)],
  [/length must be an integer/, (_ctx, input) => input.readBytes(-1)],
])('misuse is an error that matches %s', (pattern, decode) => {
  const { channel, errors, feed } = recordingChannel(replaying(decode));
  expect(feed('abc')).toEqual([{ error: 'ERR_MILLRACE_DECODER' }]);
  expect(errors[0].message).toMatch(pattern);
  channel.finish();
});

test('decodeLast sees how many bytes there really are', () => {
  const decoder = replaying((_ctx, input) => input.readLong());
  decoder.decodeLast = (_ctx, input, out) => out.push(input.readString(input.readableBytes));
  expect(decodePieces(decoder, ['ab', 'c'])).toEqual(['abc']);
});

describe('on input that has ended', () => {
  test('decode runs before a decodeLast that does nothing', () => {
    const decoder = replaying((_ctx, input, out) =>
      out.push(input.readString(input.readableBytes)),
    );
    decoder.decodeLast = () => {};
    expect(decodePieces(decoder, ['ab'])).toEqual(['ab']);
  });

  test('decode may find that too few bytes are left, and return', () => {
    const decode = (_ctx, input, out) => input.isReadable(2) && out.push(input.readString(2));
    const decoder = Object.assign(replaying(decode), { decodeLast() {} });
    expect(decodePieces(decoder, ['abc'])).toEqual(['ab']);
  });

  test('a message that is made of the rest without reading it comes once', () => {
    const decode = (_ctx, input, out) => out.push(input.getString(0, input.readableBytes));
    expect(decodePieces(replaying(decode), ['ab'])).toEqual(['ab']);
  });
});

test('on removal it hands over the bytes from its checkpoint on', () => {
  const decoder = replaying(lengthThenBody, 'length');
  const { channel, seen, feed } = recordingChannel(decoder);
  feed('\0\x03ab');
  channel.pipeline.remove(decoder);
  expect(seen).toEqual(['ab']);
});
