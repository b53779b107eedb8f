const { once } = require('node:events');
const { Writable } = require('node:stream');
const { pipeline } = require('node:stream/promises');
const zlib = require('node:zlib');
const { createDecompressStream, pipeTo, toDuplex, ZlibDecoder } = require('millrace');
const { nextTurn, until } = require('../../support/helpers');
const { pair } = require('../../support/stream-peers');
const { CODECS, compress, cut, decode, expectSame, sample } = require('./support');
const { ZLIB_CODECS } = require('./zlib-support');

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const plainOf = ({ blocks }) => Buffer.concat(blocks);
const reasonsOf = ({ errors }) => errors.map(({ reason }) => reason);

/** Takes one chunk in each turn. */
const slowSink = (parts, highWaterMark) =>
  new Writable({
    highWaterMark,
    write: (chunk, _, done) => setImmediate(() => (parts.push(chunk), done())),
  });

describe('zero padding', () => {
  const { gzip } = ZLIB_CODECS;

  test.each([1, 7, 512, 100_000])('of %i bytes may follow gzip, however it is split', (length) => {
    const stream = join(gzip.pack('one'), gzip.pack('two'), Buffer.alloc(length));
    expect(String(gzip.unpack(stream))).toBe('onetwo');
    for (const pieces of [[stream], cut(stream, Math.ceil(length / 100))]) {
      const result = decode(gzip, pieces);
      expect([String(plainOf(result)), result.errors]).toEqual(['onetwo', []]);
    }
  });

  test('is no stream by itself, and no stream may follow it', () => {
    expect(reasonsOf(decode(gzip, [Buffer.alloc(20)]))).toEqual(['wrong-format']);
    const result = decode(gzip, [gzip.pack('one'), Buffer.alloc(4), gzip.pack('two')]);
    expect([String(plainOf(result)), reasonsOf(result)]).toEqual(['one', ['wrong-format']]);
  });
});

describe.each(Object.values(ZLIB_CODECS))('$format', (codec) => {
  test.each([5, 3000, 48 * 1024, 200_000])('gives the %i bytes before a damaged block', (size) => {
    const plain = sample(size);
    const stream = join(codec.pack(plain, { finishFlush: zlib.constants.Z_SYNC_FLUSH }), [0xff, 0]);
    for (const pieces of [[stream], cut(stream, 1000)]) {
      const result = decode(codec, pieces);
      expectSame(plainOf(result), plain);
      expect(reasonsOf(result)).toEqual(['corrupt']);
    }
  });
});

const READERS = {
  async 'a slow loop'(stream, parts) {
    for await (const chunk of stream) await nextTurn(parts.push(chunk));
  },
  async 'a late listener'(stream, parts) {
    const ended = once(stream, 'end');
    await Promise.race([ended, until(() => stream.readableLength > 0).then(() => nextTurn())]);
    stream.on('data', (chunk) => parts.push(chunk));
    await ended;
  },
  'a slow pipe': (stream, parts) => pipeline(stream, slowSink(parts, 1)),
  'a reader of fixed sizes'(stream, parts) {
    stream.on('readable', () => {
      for (let chunk; (chunk = stream.read(700));) parts.push(chunk);
    });
    return once(stream, 'end');
  },
};

describe.each(Object.entries(READERS))(
  '%s gets all the good data, and then the error',
  (_, read) => {
    const plain = sample(5000);

    async function expectDataThenError(stream) {
      const parts = [];
      await expect(read(stream, parts)).rejects.toMatchObject({
        code: 'ERR_MILLRACE_DECOMPRESSION',
      });
      expectSame(Buffer.concat(parts), plain);
    }

    describe.each(Object.values(CODECS))('from a stream of $format', (codec) => {
      const good = () => compress(codec, ...cut(plain, 1000));

      test('with garbage behind it', () =>
        expectDataThenError(
          createDecompressStream(codec.format).end(join(good(), '\x02garbage here')),
        ));

      test('that is cut short', () =>
        expectDataThenError(
          createDecompressStream(codec.format).end(join(good(), good().subarray(0, 2))),
        ));
    });

    test('from a Duplex', async () => {
      const { channel, peer } = await pair();
      channel.pipeline.addLast(new ZlibDecoder());
      peer.on('error', () => {});
      peer.write(join(...cut(plain, 1000).map((part) => zlib.gzipSync(part)), 'garbage'));
      await expectDataThenError(toDuplex(channel));
    });
  },
);

test('pipeTo lets the Writable write the good data before it is destroyed', async () => {
  const plain = sample(5000);
  const { channel, peer } = await pair();
  channel.pipeline.addLast(new ZlibDecoder());
  peer.on('error', () => {});
  peer.write(join(...cut(plain, 1000).map((part) => zlib.gzipSync(part)), 'garbage'));
  const parts = [];
  const sink = slowSink(parts);
  await expect(pipeTo(channel, sink)).rejects.toMatchObject({ reason: 'wrong-format' });
  expectSame(Buffer.concat(parts), plain);
  expect([sink.destroyed, channel.isOpen]).toEqual([true, false]);
});
