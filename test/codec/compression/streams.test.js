const { Readable } = require('node:stream');
const { finished, pipeline } = require('node:stream/promises');
const { promisify } = require('node:util');
const { createCompressStream, createDecompressStream } = require('millrace');
const { inChild, nextTurn, thrownBy } = require('../../support/helpers');
const {
  CODECS,
  compress,
  cut,
  decode,
  decompress,
  expectSame,
  sample,
  seeded,
  VARIANTS,
} = require('./support');

const collect = async (chunks) => {
  const parts = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
};

test.each(VARIANTS)('$name passes through both streams', async ({ format, options }) => {
  const plain = sample(200_000);
  const source = Readable.from(cut(plain, 7001));
  const streams = [createCompressStream(format, options), createDecompressStream(format)];
  expectSame(await pipeline(source, ...streams, collect), plain);
});

describe.each(Object.values(CODECS))('$format', (codec) => {
  const { format } = codec;

  test('an empty stream is valid', async () => {
    const stream = await collect(createCompressStream(format).end());
    expect(stream).toEqual(compress(codec));
    expect(await collect(createDecompressStream(format).end(stream))).toHaveLength(0);
  });

  test('flush() makes what was written readable, and is harmless after the end', async () => {
    const stream = createCompressStream(format);
    const flush = promisify(stream.flush.bind(stream));
    stream.write('so far');
    await flush();
    expect(decompress(codec, stream.read()).toString()).toBe('so far');
    stream.end().resume();
    await flush();
    await finished(stream);
    await flush();
  });

  test('decodes no further ahead than the reader has room for', async () => {
    const stream = createDecompressStream(format);
    stream.end(compress(codec, Buffer.alloc(2 ** 23)));
    let total = 0;
    let peak = 0;
    while (!stream.readableEnded) {
      await nextTurn();
      peak = Math.max(peak, stream.readableLength);
      total += stream.read(Math.min(stream.readableLength, 16_000) || undefined)?.length ?? 0;
    }
    expect(total).toBe(2 ** 23);
    expect(peak).toBeLessThanOrEqual(stream.readableHighWaterMark + 2 * 65536);
  });

  test('never stalls, whatever the sizes of the writes, blocks and reads', async () => {
    for (let seed = 0; seed < 12; seed++) {
      const below = seeded(seed);
      const size = () => 1 + below(1 << (6 + below(11)));
      const plain = sample(120_000, seed);
      const stream = createDecompressStream(format);
      const parts = [];
      const read = (length) => parts.push(stream.read(length) ?? Buffer.alloc(0));
      Readable.from(cut(compress(codec, ...cut(plain, size)), size)).pipe(stream);
      if (seed % 2) {
        stream.on('data', (chunk) => {
          parts.push(chunk);
          if (below(2)) setImmediate(() => stream.resume(), stream.pause());
        });
        await finished(stream);
      }
      for (; !stream.readableEnded; await nextTurn()) read(size());
      expectSame(Buffer.concat(parts), plain);
    }
  });

  test('a writer may reuse its chunk once the write is done', async () => {
    const plain = sample(5000);
    const chunk = Buffer.alloc(100);
    async function through(stream, bytes) {
      const result = collect(stream);
      for (const piece of cut(bytes, chunk.length)) {
        await promisify(stream.write.bind(stream))(chunk.subarray(0, piece.copy(chunk)));
      }
      stream.end();
      return result;
    }
    const packed = await through(createCompressStream(format), plain);
    expectSame(await through(createDecompressStream(format), packed), plain);
  });

  test.each([
    ['truncated', (stream) => stream.subarray(0, -1)],
    ['wrong-format', (stream) => stream.subarray(1)],
  ])('fails with the reason %s', async (reason, damage) => {
    const stream = createDecompressStream(format).end(damage(compress(codec, sample(500))));
    await expect(collect(stream)).rejects.toMatchObject({ format, reason });
  });
});

test('LZ4 gathers small writes into whole blocks', async () => {
  const source = Readable.from(cut(sample(2500), 7));
  const stream = await pipeline(source, createCompressStream('lz4', { blockSize: 1000 }), collect);
  expect(decode(CODECS.lz4, [stream]).blocks.map(({ length }) => length)).toEqual([
    1000, 1000, 500,
  ]);
});

test('a source that never waits does not keep the event loop from turning', async () => {
  const chunk = sample(65536);
  let written = 0;
  function* source() {
    for (; written < 256; written++) yield chunk;
  }
  const writtenAtTurn = nextTurn().then(() => written);
  await pipeline(Readable.from(source()), createCompressStream('lz4'), collect);
  expect(await writtenAtTurn).toBeLessThan(128);
});

test('nor does a reader that never waits', async () => {
  const stream = compress(CODECS.lzf, Buffer.alloc(2 ** 24));
  let length = 0;
  const decompressing = createDecompressStream('lzf');
  decompressing.on('data', (block) => (length += block.length));
  const lengthAtTurn = nextTurn().then(() => length);
  await finished(decompressing.end(stream));
  expect(await lengthAtTurn).toBeLessThan(2 ** 22);
  expect(length).toBe(2 ** 24);
});

test('a failure to compress fails the stream', async () => {
  const stream = createCompressStream('lz4', { maxEncodeSize: 100 }).end(sample(200));
  await expect(collect(stream)).rejects.toMatchObject({ code: 'ERR_MILLRACE_ENCODER' });
});

test.each([createCompressStream, createDecompressStream])('%p checks its arguments', (create) => {
  expect(() => create('gzip')).toThrow(/format must be one of 'lz4', 'snappy', 'fastlz', 'lzf'/);
  expect(thrownBy(() => create('lzf', { level: 1 })).option).toBe('level');
});

test('streams that are dropped half way leak nothing', async () => {
  const result = await inChild(
    async (millrace) => {
      let leaks = 0;
      millrace.ResourceLeakDetector.level = 'paranoid';
      millrace.ResourceLeakDetector.onLeak(() => leaks++);
      millrace.createCompressStream('lz4').write('held');
      millrace.createDecompressStream('lz4').write('LZ4B');
      for (let i = 0; i < 5; i++)
        await new Promise((resolve) => setTimeout(resolve, 1, global.gc()));
      return [leaks, millrace.PooledByteBufAllocator.DEFAULT.metrics().activeBuffers];
    },
    { flags: ['--expose-gc'] },
  );
  expect(result).toEqual([0, 0]);
});
