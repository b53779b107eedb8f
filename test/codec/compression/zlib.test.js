const { readFileSync } = require('node:fs');
const path = require('node:path');
const zlib = require('node:zlib');
const {
  ChunkedWriteHandler,
  EmbeddedChannel,
  FileRegion,
  Unpooled,
  ZlibDecoder,
  ZlibEncoder,
} = require('millrace');
const { established } = require('../../handler/tls/support');
const { deferred, nextTurn, spawnNode, thrownBy, until } = require('../../support/helpers');
const { failureOf, pair, readFrom } = require('../../support/streams');
const { run } = require('../../support/tools');
const {
  cut,
  decode,
  decompress,
  expectSame,
  noise,
  pooled,
  sample,
  take,
  takeAll,
} = require('./support');
const { encodeZlib, gzipWithEveryField, ZLIB_CODECS } = require('./zlib-support');

const { gzip } = ZLIB_CODECS;
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const sent = (channel) => Buffer.concat(takeAll(() => channel.readOutbound()));
const flipped = (bytes, at, bits = 1) =>
  bytes.map((byte, i) => (i === (at + bytes.length) % bytes.length ? byte ^ bits : byte));

afterEach(() => jest.restoreAllMocks());

test('levels, dictionaries and faults agree with Node', async () => {
  expect(await run([process.execPath, path.join(__dirname, 'zlib-program.js')])).toBe('ok\n');
});

describe.each(Object.values(ZLIB_CODECS))('$format', (codec) => {
  const { format, pack, unpack } = codec;

  test('a flush makes all that was written readable, and the window outlasts it', () => {
    const writer = new EmbeddedChannel(new ZlibEncoder({ format }));
    const reader = new EmbeddedChannel(new ZlibDecoder({ format }));
    const bytes = noise(3000);
    const sizes = [0, 1].map(() => {
      writer.write(
        Unpooled.wrappedBuffer(pooled(bytes.subarray(0, 9)), pooled(bytes.subarray(9))).order('LE'),
      );
      writer.writeOutbound('é');
      const packed = sent(writer);
      reader.writeInbound(pooled(packed));
      expectSame(take(reader.readInbound()), join(bytes, 'é'));
      return packed.length;
    });
    expect(sizes[1]).toBeLessThan(100);
    writer.finish();
    reader.writeInbound(pooled(sent(writer)));
    expect(reader.finish()).toBe(false);
  });

  test('a stream with no writes is valid, and so is no input at all', () => {
    expect(unpack(encodeZlib({ format }))).toHaveLength(0);
    expect(decompress(codec, encodeZlib({ format }))).toHaveLength(0);
    expect(decompress(codec, [])).toHaveLength(0);
  });

  test('a stream decodes byte by byte, and is an error if it is cut anywhere', () => {
    const stream =
      format === 'gzip' ? gzipWithEveryField('text') : encodeZlib({ format }, 'te', 'xt');
    expect(decompress(codec, cut(stream, 1)).toString()).toBe('text');
    for (let length = 1; length < stream.length; length++) {
      const { errors } = decode(codec, [stream.subarray(0, length)]);
      expect(errors).toMatchObject([{ format, reason: 'truncated', offset: 0 }]);
    }
  });

  test('nothing is held back where a block fills just as the input runs out', () => {
    const stream = pack(Buffer.alloc(52_000));
    const options = { finishFlush: zlib.constants.Z_SYNC_FLUSH };
    for (let length = stream.length - 35; length <= stream.length; length++) {
      const head = stream.subarray(0, length);
      expect(decode(codec, [head]).plain.length).toBe(unpack(head, options).length);
    }
  });

  test.each([format === 'gzip' ? '\0\0x' : '\0', 'garbage'])(
    '%j behind a stream is an error, after all the data',
    (garbage) => {
      const stream = join(pack('text'), garbage);
      for (const size of [1, Infinity]) {
        const { plain, errors } = decode(codec, cut(stream, size));
        expect(plain.toString()).toBe('text');
        expect(errors).toMatchObject([{ code: 'ERR_MILLRACE_DECOMPRESSION', format }]);
      }
    },
  );

  test.each(['close', 'shutdownOutput'])(
    '%s() writes the trailer, also behind TLS',
    async (end) => {
      for (const open of [pair, established]) {
        const { channel, peer } = await open({ handlers: [new ZlibEncoder({ format })] });
        channel.write(sample(100_000));
        channel[end]();
        expectSame(unpack(await readFrom(peer)), sample(100_000));
      }
    },
  );
});

test('encoder.close() ends a member, and a new encoder can add another', async () => {
  const first = new ZlibEncoder();
  const { channel, peer } = await pair({ handlers: [first] });
  channel.write('one');
  await first.close();
  expect((await failureOf(channel.write('late'))).code).toBe('ERR_MILLRACE_ENCODER');
  channel.pipeline.remove(first);
  channel.pipeline.addFirst(new ZlibEncoder({ level: 0 }));
  channel.write('two');
  channel.close();
  const stream = await readFrom(peer);
  expect(zlib.gunzipSync(stream).toString()).toBe('onetwo');
  expect(decompress(gzip, cut(stream, 3)).toString()).toBe('onetwo');
});

test('a ChunkedWriteHandler feeds a file into the stream, in order with other writes', async () => {
  const { channel, peer } = await pair({
    handlers: [new ZlibEncoder(), new ChunkedWriteHandler()],
  });
  channel.write('<');
  channel.write(new FileRegion(__filename));
  await channel.writeAndFlush('>');
  channel.close();
  expectSame(zlib.gunzipSync(await readFrom(peer)), join('<', readFileSync(__filename), '>'));
});

test('removing the encoder writes what it holds, and no trailer', () => {
  const encoder = new ZlibEncoder();
  const channel = new EmbeddedChannel(encoder);
  channel.write('text');
  channel.pipeline.remove(encoder);
  channel.flush();
  const { plain, errors } = decode(gzip, [sent(channel)]);
  expect([plain.toString(), errors[0].reason]).toEqual(['text', 'truncated']);
  channel.finish();
});

const member = zlib.gzipSync('text');
const withDictionary = zlib.deflateSync('text', { dictionary: Buffer.from('text') });

test.each(
  [
    ['gzip', 'wrong-format', /the input is zlib/, zlib.deflateSync('text')],
    ['gzip', 'wrong-format', /offset 24: the signature of gzip/, join(member, 'junk')],
    ['gzip', 'unsupported', /reserved flag/, flipped(member, 3, 0x80)],
    ['gzip', 'checksum', /the header/, flipped(gzipWithEveryField('text'), 20)],
    ['gzip', 'checksum', /offset 24: the stream/, join(member, flipped(member, -5))],
    ['gzip', 'corrupt', /holds 4 bytes, but states 5/, flipped(member, -4)],
    ['gzip', 'corrupt', /invalid block type/, Buffer.from(member).fill(0xff, 10, 11)],
    ['zlib', 'wrong-format', /the input is gzip/, member],
    ['zlib', 'checksum', /the stream/, flipped(zlib.deflateSync('text'), -1)],
    ['zlib', 'unsupported', /dictionary.*none was given/, withDictionary],
    [
      'zlib',
      'unsupported',
      /dictionary.*another was given/,
      withDictionary,
      { dictionary: Buffer.of(1) },
    ],
    [
      'raw',
      'corrupt',
      /more bytes follow/,
      join(zlib.deflateRawSync('a'), zlib.deflateRawSync('b')),
    ],
  ].map(([format, reason, message, stream, options]) => ({
    format,
    reason,
    message,
    stream,
    options,
  })),
)('bad $format input is $reason: $message', ({ format, reason, message, stream, options }) => {
  for (const size of [1, Infinity]) {
    const { errors } = decode(ZLIB_CODECS[format], cut(stream, size), options);
    expect(errors).toMatchObject([{ reason, message: expect.stringMatching(message) }]);
  }
});

test.each([
  [ZlibEncoder, { format: 'deflate' }],
  [ZlibEncoder, { level: 10 }],
  [ZlibEncoder, { closeTimeout: -1 }],
  [ZlibEncoder, { dictionary: Buffer.of(1) }],
  [ZlibDecoder, { level: 1 }],
  [ZlibDecoder, { dictionary: Buffer.of(1) }],
  [ZlibDecoder, { dictionary: 'text', format: 'raw' }],
  [ZlibDecoder, { dictionary: Buffer.of(), format: 'zlib' }],
])('%p refuses %j, and names the option', (Handler, options) => {
  const { code, message } = thrownBy(() => new Handler(options));
  expect(code).toBe('ERR_MILLRACE_INVALID_OPTION');
  expect(message).toContain(Object.keys(options)[0]);
});

test.each([
  ['the peer ends', ({ peer }) => peer.end(), ['truncated']],
  ['the peer resets', ({ peer }) => peer.resetAndDestroy(), ['ECONNRESET', 'truncated']],
  ['this side closes', ({ channel }) => channel.close(), []],
])('when %s before the trailer, only a cut from outside is an error', async (_, end, expected) => {
  const ends = await pair({ handlers: [new ZlibDecoder()] });
  ends.peer.write(member.subarray(0, -1));
  await ends.seen.received(4);
  end(ends);
  await ends.seen.saw('handlerRemoved');
  expect(ends.seen.errors.map(({ reason, code }) => reason ?? code)).toEqual(expected);
});

test('a zlib stream gets the dictionary only if its header asks for it', () => {
  const dictionary = Buffer.from('a dictionary of words');
  const asking = zlib.deflateSync(dictionary, { dictionary });
  const notAsking = join(Buffer.of(0x78, 0x9c), asking.subarray(6));
  expect(() => zlib.inflateSync(notAsking, { dictionary })).toThrow('too far back');
  const read = (...streams) => {
    const { blocks, errors } = decode(ZLIB_CODECS.zlib, streams, { dictionary });
    return [blocks.join(''), ...errors.map(({ reason }) => reason)];
  };
  expect(read(notAsking)).toEqual(['', 'corrupt']);
  expect(read(asking, notAsking)).toEqual([`${dictionary}`, 'corrupt']);
  expect(read(zlib.deflateSync('plain '), asking)).toEqual([`plain ${dictionary}`]);
});

test('a dictionary is copied', () => {
  const dictionary = noise(100);
  const channel = new EmbeddedChannel(new ZlibEncoder({ format: 'zlib', dictionary }));
  dictionary.fill(0);
  channel.writeOutbound(noise(100));
  channel.finish();
  expectSame(zlib.inflateSync(sent(channel), { dictionary: noise(100) }), noise(100));
});

describe('a bomb', () => {
  const LENGTH = 8 * 2 ** 20;
  const BLOCK = 64 * 1024;
  const bomb = zlib.gzipSync(Buffer.alloc(LENGTH));

  /** `decoded.length` counts what has left the decoder. */
  async function bombed(options, open = pair) {
    const decoded = {
      length: 0,
      channelRead(ctx, block) {
        this.length += block.readableBytes;
        ctx.fireChannelRead(block);
      },
    };
    const ends = await open({ options, handlers: [new ZlibDecoder(), decoded] });
    const { pipeline } = ends.channel;
    // The fixture's last handler would take the blocks.
    pipeline.remove(pipeline.names.at(-1));
    ends.peer.end(bomb);
    return { channel: ends.channel, decoded };
  }

  test.each([
    ['TCP', pair],
    ['TLS', established],
  ])('is decoded at the pace of for await, over %s', async (_, open) => {
    const { channel, decoded } = await bombed({}, open);
    let [taken, ahead] = [0, 0];
    for await (const block of channel) {
      taken += take(block).length;
      await nextTurn();
      ahead = Math.max(ahead, decoded.length - taken);
    }
    expect(taken).toBe(LENGTH);
    expect(ahead).toBeLessThan(LENGTH / 4);
  });

  test.each([
    ['while reading is paused', (ctx) => ctx.pauseReading()],
    ['by the handler that takes it', (ctx) => ctx.close()],
  ])('is decoded no further after a close %s', async (_, stop) => {
    const { channel, decoded } = await bombed();
    const [taken, removed] = [deferred(), deferred()];
    const exceptionCaught = jest.fn();
    channel.pipeline.addLast({
      channelRead: (ctx, block) => void (block.release(), stop(ctx), taken.resolve()),
      exceptionCaught,
      handlerRemoved: () => removed.resolve(),
    });
    await taken;
    channel.abort(new Error('Too much'));
    await removed;
    expect(decoded.length).toBeLessThanOrEqual(BLOCK);
    expect(exceptionCaught).not.toHaveBeenCalled();
  });

  test('gives one block for each read() while autoRead is off', async () => {
    const { channel, decoded } = await bombed({ autoRead: false });
    let count = 0;
    channel.pipeline.addLast({ channelRead: (_ctx, block) => void (count++, block.release()) });
    for (let reads = 1; reads <= 3; reads++) {
      channel.read();
      await until(() => count >= reads);
      expect(count).toBe(reads);
    }
    expect(decoded.length).toBeLessThanOrEqual(3 * BLOCK);
    channel.setOption('autoRead', true);
    await channel.closeFuture;
    expect(decoded.length).toBe(LENGTH);
  });

  test.each([
    [
      'an async handler',
      (channel, work) =>
        channel.pipeline.addLast({
          channelRead: (_ctx, block) => work(block).then(() => block.release()),
        }),
    ],
    ['respond', (channel, work) => channel.chain().respond(work)],
  ])('waits for %s', async (_, attach) => {
    const { channel, decoded } = await bombed({ maxConcurrency: 2 });
    const gate = deferred();
    let taken = 0;
    attach(channel, async (block) => {
      taken += block.readableBytes;
      await gate;
    });
    await until(() => taken > 0);
    await nextTurn();
    expect(decoded.length).toBeLessThanOrEqual(3 * BLOCK);
    gate.resolve();
    await channel.closeFuture;
    expect(taken).toBe(LENGTH);
  });
});

test.each(['close', 'abort', 'remove'])("%s frees zlib's native state at once", async (how) => {
  const closes = [zlib.DeflateRaw, zlib.InflateRaw].map(({ prototype }) =>
    jest.spyOn(prototype, '_destroy'),
  );
  const handlers = [new ZlibDecoder(), new ZlibEncoder()];
  const { channel, peer, seen } = await pair({ handlers });
  peer.write(member.subarray(0, -1));
  await Promise.all([channel.writeAndFlush('text'), seen.received(4)]);
  for (const spy of closes) spy.mockClear();
  if (how === 'remove') for (const handler of handlers) channel.pipeline.remove(handler);
  else await Promise.all([channel[how](), seen.saw('handlerRemoved')]);
  expect(closes.map((spy) => spy.mock.calls.length)).toEqual([1, 1]);
});

test('a runtime whose node:zlib lacks the synchronous handle gets a clear error', async () => {
  const { result } = await spawnNode(({ ZlibDecoder }) => {
    const zlib = require('node:zlib');
    const { createInflateRaw } = zlib;
    const value = () => Object.assign(createInflateRaw(), { _writeState: undefined });
    Object.defineProperty(zlib, 'createInflateRaw', { value });
    try {
      new ZlibDecoder();
    } catch ({ code, message }) {
      return `${code} ${message}`;
    }
  });
  expect(result).toMatch(/^ERR_MILLRACE_UNSUPPORTED_OPERATION ZlibDecoder cannot drive/);
});
