const {
  CompressionEncoder,
  DecompressionDecoder,
  EmbeddedChannel,
  Lz4FrameEncoder,
  PooledByteBufAllocator,
  Unpooled,
} = require('millrace');
const { deferred, nextTurn, thrownBy, until } = require('../../support/helpers');
const { pair, readFrom, SMALL_BUFFER } = require('../../support/streams');
const {
  alloc,
  CODECS,
  compress,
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

const { lz4 } = CODECS;
const frame = { format: 'frame' };
const sent = (channel) => takeAll(() => channel.readOutbound());
const blockLengths = (parts) => decode(lz4, parts).blocks.map(({ length }) => length);
const ignore = () => {};

const connected = (handlers) => pair({ handlers, options: SMALL_BUFFER });

describe.each(Object.values(CODECS))('the $format encoder', (codec) => {
  test('compresses buffers, byte arrays and strings, and lets other messages by in order', () => {
    const channel = new EmbeddedChannel(new codec.Encoder());
    const other = { not: 'bytes' };
    channel.writeOutbound(pooled(Buffer.from('a')), Uint8Array.of(98), '', 'ç', other);
    const parts = [];
    for (let message; (message = channel.readOutbound()) !== other;) parts.push(take(message));
    expect(decompress(codec, parts).toString()).toBe('abç');
    channel.finishAndReleaseAll();
  });

  test('leaves the indexes of a shared buffer alone', () => {
    const shared = pooled(sample(100));
    const channel = new EmbeddedChannel(new codec.Encoder());
    channel.writeOutbound(shared.retain(), shared);
    channel.finish();
    expectSame(decompress(codec, sent(channel)), Buffer.alloc(200, sample(100)));
  });

  test('closed by itself, it ends the stream, fails later writes, and leaves the channel open', () => {
    const encoder = new codec.Encoder();
    expect(thrownBy(() => encoder.close()).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
    const channel = new EmbeddedChannel(encoder);
    channel.write('last');
    expect(encoder.close().isSuccess).toBe(true);
    expect([encoder.isClosed, channel.isOpen]).toEqual([true, true]);
    expect(() => channel.writeOutbound(pooled(noise(100_000)))).toThrow(/stream has ended/);
    channel.finish();
    expect(Buffer.concat(sent(channel))).toEqual(compress(codec, Buffer.from('last')));
  });

  test('closing the channel waits until a slow peer has been sent everything', async () => {
    const plain = Buffer.alloc(4_000_001, noise(70_000));
    const options = codec === lz4 ? frame : {};
    const { channel, peer } = await connected([new codec.Encoder(options)]);
    const written = channel.write(plain);
    const closed = channel.close();
    await nextTurn();
    expect(closed.isDone).toBe(false);
    expectSame(decompress(codec, await peer.toArray()), plain);
    await written;
    await closed;
  });
});

describe('an encoder that gathers', () => {
  test('writes a block when it is full, and the rest on a flush', () => {
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ blockSize: 100 }));
    const writes = [60, 39, 1, 250, 20].map((length) => sample(length, length));
    const futures = writes.map((bytes) => channel.write(pooled(bytes)));
    channel.pipeline.context(channel.pipeline.names[0]).flush();
    const parts = sent(channel);
    expect(blockLengths(parts)).toEqual([100, 100, 100]);
    expect(futures.map(({ isDone }) => isDone)).toEqual([true, true, true, false, false]);

    channel.flush();
    expect(futures.every(({ isSuccess }) => isSuccess)).toBe(true);
    expectSame(decompress(lz4, [...parts, ...sent(channel)]), Buffer.concat(writes));
    expect(channel.pendingBytes).toBe(0);
    channel.finishAndReleaseAll();
  });

  test('counts what it holds towards the water marks and maxPendingBytes', () => {
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ blockSize: 2 ** 20 }));
    channel.setOption('maxPendingBytes', 100_000);
    channel.write(Buffer.alloc(70_000));
    expect(channel.isWritable).toBe(false);
    expect(channel.write(pooled(noise(40_000))).addListener(ignore).cause.code).toMatch(/PENDING/);
    channel.flush();
    expect([channel.isWritable, channel.pendingBytes]).toEqual([true, 0]);
    expect(blockLengths(sent(channel))).toEqual([70_000]);
    channel.finishAndReleaseAll();
  });

  test('keeps the order of writes that are made from writability events and listeners', () => {
    const plain = sample(300_000);
    const pieces = cut(plain, 777);
    const writeNext = () =>
      pieces.length > 0 && channel.write(pieces.shift()).addListener(writeNext);
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ ...frame, blockSize: 2000 }), {
      channelWritabilityChanged: () => void (writeNext() && channel.flush()),
    });
    channel.setOption('writeBufferWaterMark', { low: 1000, high: 1500 });
    while (writeNext()) channel.runPendingTasks();
    channel.finish();
    expectSame(decompress(lz4, sent(channel)), plain);
  });

  test('fails only the write that is above maxEncodeSize', () => {
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ maxEncodeSize: 1024 }));
    const futures = ['a', pooled(noise(2000)), 'b'].map((message) =>
      channel.write(message).addListener(ignore),
    );
    channel.finish();
    expect(futures.map(({ cause }) => cause?.code)).toEqual([
      undefined,
      'ERR_MILLRACE_ENCODER',
      undefined,
    ]);
    expect(decompress(lz4, sent(channel)).toString()).toBe('ab');
  });

  test('keeps what it held when compressing a later write fails', () => {
    const checksum = (bytes) => (bytes.includes(0x21) ? undefined : 1);
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ blockSize: 64, checksum }));
    channel.write('a');
    expect(channel.write('!'.repeat(100)).addListener(ignore).cause.code).toBe(
      'ERR_MILLRACE_ENCODER',
    );
    channel.finish();
    expect(decompress(lz4, sent(channel), { checksum }).toString()).toBe('a');
  });

  test('neither goes on nor ends the stream once what it held is lost', () => {
    const channel = new EmbeddedChannel(new Lz4FrameEncoder({ checksum: () => undefined }));
    expect(() => channel.writeOutbound('a')).toThrow(/checksum function/);
    expect(channel.write('b').addListener(ignore).cause.code).toBe('ERR_MILLRACE_ENCODER');
    expect(channel.pendingBytes).toBe(0);
    expect(() => channel.finish()).toThrow(/checksum function/);
    expect([channel.isOpen, sent(channel)]).toEqual([false, []]);
  });

  test('fails a write of which only the first blocks were refused', () => {
    const refuse = {
      write: (_ctx, out, promise) => out.release() && promise.tryFailure(new Error('No')),
    };
    const channel = new EmbeddedChannel(refuse, new Lz4FrameEncoder({ blockSize: 64 }));
    const futures = [noise(10), noise(100)].map((bytes) =>
      channel.write(bytes).addListener(ignore),
    );
    expect(futures.map(({ cause }) => cause.message)).toEqual(['No', 'No']);
    channel.finish();
  });

  test('passes on what it holds when it is removed', () => {
    const encoder = new Lz4FrameEncoder();
    const channel = new EmbeddedChannel(encoder);
    channel.write('held');
    channel.pipeline.remove(encoder);
    channel.writeOutbound('plain');
    expect(decompress(lz4, take(channel.readOutbound())).toString()).toBe('held');
    expect(channel.readOutbound()).toBe('plain');
    expect(channel.finish()).toBe(false);
  });

  test('does not pass what it holds through its successor', () => {
    const channel = new EmbeddedChannel(new Lz4FrameEncoder());
    const first = channel.write('first ');
    channel.pipeline.replace(Lz4FrameEncoder, new Lz4FrameEncoder({ highCompression: true }));
    channel.write('second');
    channel.finish();
    expect(decompress(lz4, sent(channel)).toString()).toBe('first second');
    expect(first.isSuccess).toBe(true);
  });

  test('fails what it holds when the peer closes', async () => {
    const encoder = new Lz4FrameEncoder();
    const { channel, peer } = await connected([encoder]);
    const written = channel.write('held');
    peer.end();
    await expect(written).rejects.toMatchObject({ code: expect.stringMatching(/CLOSED/) });
    await expect(encoder.close()).rejects.toBe(written.cause);
  });
});

test.each(Object.values(CODECS))('$format leaves no gap when memory runs out', async (codec) => {
  const allocator = new PooledByteBufAllocator({ maxMemory: 2 ** 20 });
  const { channel, peer } = await pair({ handlers: [new codec.Encoder()], options: { allocator } });
  await channel.writeAndFlush('head');
  const writes = ['held', Buffer.alloc(2 ** 21), 'tail'].map((bytes) => channel.write(bytes));
  channel.flush();
  const outcomes = await Promise.allSettled(writes);
  expect(outcomes.map(({ status }) => status)).toEqual(Array(3).fill('rejected'));
  expect(outcomes[1].reason.cause.code).toBe('ERR_MILLRACE_OUT_OF_MEMORY');
  expect(decompress(codec, [await readFrom(peer)]).toString()).toBe('head');
});

test('closing gives up after closeTimeout, and says so', async () => {
  const errors = [];
  const handlers = [
    new Lz4FrameEncoder({ closeTimeout: 5 }),
    { exceptionCaught: (_ctx, error) => errors.push(error.message) },
  ];
  const { channel } = await connected(handlers);
  const written = channel.write(Buffer.alloc(2 ** 24, noise(70_000))).addListener(ignore);
  await channel.close();
  expect(errors).toEqual([expect.stringContaining('closeTimeout, 5 ms')]);
  expect(written.cause.code).toMatch(/CLOSED/);
});

test("the generic handlers take a format of the user's own", () => {
  const calls = [];
  const copy = (input, allocator) => allocator.buffer().writeBytes(input);
  const close = () => calls.push('close');
  const channel = new EmbeddedChannel(
    new CompressionEncoder(() => ({
      compress: copy,
      finish: () => Unpooled.copiedBuffer('.'),
      close,
    })),
    new DecompressionDecoder(() => ({
      decompress: copy,
      finish: () => calls.push('finish'),
      close,
    })),
  );
  channel.writeOutbound('out');
  channel.writeInbound(pooled(Buffer.from('in')));
  channel.finish();
  expect([sent(channel).join(''), take(channel.readInbound()).toString()]).toEqual(['out.', 'in']);
  expect(calls).toEqual(['finish', 'close', 'close']);
});

describe.each(Object.values(CODECS))('the $format decoder', (codec) => {
  const BLOCK = 30_000;
  const blocksOf = (count) => compress(codec, ...Array(count).fill(Buffer.alloc(BLOCK)));

  test('hands on each block before it decodes the next', () => {
    const live = [];
    const before = alloc.metrics().activeBuffers;
    const channel = new EmbeddedChannel(new codec.Decoder(), {
      channelRead(_ctx, block) {
        live.push(alloc.metrics().activeBuffers - before);
        block.release();
      },
    });
    channel.writeInbound(pooled(blocksOf(5)));
    expect(live).toEqual([2, 2, 2, 2, 2]);
    channel.finish();
  });

  test('gives one block for each read() while autoRead is off', () => {
    const channel = new EmbeddedChannel(new codec.Decoder());
    const arrived = () => takeAll(() => channel.readInbound()).length;
    channel.setOption('autoRead', false).read();
    channel.writeInbound(pooled(blocksOf(10)));
    expect([arrived(), arrived()]).toEqual([1, 0]);
    channel.read().read();
    expect(arrived()).toBe(2);
    channel.setOption('autoRead', true);
    expect(arrived()).toBe(7);
    channel.finish();
  });

  test('keeps pace with an async handler on a socket, up to the last block', async () => {
    const count = 1000;
    const gate = deferred();
    const before = alloc.metrics().usedBytes;
    let started = 0;
    let peak = 0;
    const slow = {
      async channelRead(_ctx, block) {
        started++;
        peak = Math.max(peak, alloc.metrics().usedBytes - before);
        await gate;
        await nextTurn();
        block.release();
      },
    };
    const { channel, peer } = await connected([new codec.Decoder(), slow]);
    channel.setOption('maxConcurrency', 2);
    peer.end(blocksOf(count));
    await until(() => started > 0);
    await nextTurn();
    expect(started).toBeLessThanOrEqual(2);
    gate.resolve();
    await channel.closeFuture;
    await until(() => started === count);
    expect(peak).toBeLessThan(2 ** 20);
  });
});
