const { createHash } = require('node:crypto');
const {
  Lz4Compressor,
  PooledByteBufAllocator,
  SlicingByteBufAllocator,
  Unpooled,
} = require('millrace');
const { inChild, thrownBy } = require('../../support/helpers');
const {
  alloc,
  CODECS,
  compress,
  decode,
  decompress,
  expectSame,
  hex,
  noise,
  pooled,
  sample,
  take,
  VARIANTS,
} = require('./support');
const { nativeOnly } = require('../../support/transports');

const { lz4, snappy, fastlz, lzf } = CODECS;
const N = Buffer.from('123456789');
const N_HEX = N.toString('hex');
const LZ4_BLOCK = '4c5a34426c6f636b';
const END = `${LZ4_BLOCK} 16 ${'00'.repeat(12)}`;

describe.each(Object.values(CODECS))('$format', (codec) => {
  test('a compressor consumes its input without owning it, until it is finished or closed', () => {
    const compressor = new codec.Compressor();
    const input = pooled(N);
    const parts = [take(compressor.compress(input, alloc))];
    expect([input.readableBytes, input.refCnt, compressor.isFinished]).toEqual([0, 1, false]);
    expect(take(compressor.compress(input, alloc))).toHaveLength(0);

    parts.push(take(compressor.finish(alloc)));
    expectSame(decompress(codec, parts), N);
    expect([compressor.isFinished, compressor.isClosed]).toEqual([true, false]);
    expect(take(compressor.compress(input.writeBytes(N), alloc))).toHaveLength(0);
    expect(take(compressor.finish(alloc))).toHaveLength(0);

    compressor.close();
    compressor.close();
    expect(compressor.isClosed).toBe(true);
    expect(thrownBy(() => compressor.compress(input, alloc)).code).toBe(
      'ERR_MILLRACE_ILLEGAL_STATE',
    );
    expect(thrownBy(() => compressor.finish(alloc)).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
    input.release();
  });

  test('a decompressor gives one block for each call, in memory of its own', () => {
    const stream = compress(codec, N, sample(100));
    const decompressor = new codec.Decompressor();
    const input = pooled(stream.subarray(0, 12));
    expect(decompressor.decompress(input, alloc)).toBeUndefined();
    const blocks = [decompressor.decompress(input.writeBytes(stream.subarray(12)), alloc)];
    blocks.push(decompressor.decompress(input, alloc));
    expect(decompressor.decompress(input, alloc)).toBeUndefined();
    expect([input.readableBytes, input.refCnt]).toEqual([0, 1]);
    input.setZero(0, input.capacity);
    expect(blocks.map(take)).toEqual([N, sample(100)]);

    decompressor.finish(input);
    expect([decompressor.isFinished, decompressor.isClosed]).toEqual([true, false]);
    decompressor[Symbol.dispose]();
    expect(thrownBy(() => decompressor.decompress(input)).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
    input.release();
  });

  test('refuses input that is no ByteBuf, or has been released', () => {
    const released = pooled(N);
    released.release();
    for (const call of [
      (input) => new codec.Compressor().compress(input, alloc),
      (input) => new codec.Decompressor().decompress(input, alloc),
    ]) {
      expect(thrownBy(() => call(N)).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
      expect(thrownBy(() => call(released)).code).toMatch(/REFERENCE_COUNT/);
    }
  });

  test('refuses an allocator that is none, and goes on', () => {
    const [compressor, decompressor] = [new codec.Compressor(), new codec.Decompressor()];
    const plain = Unpooled.copiedBuffer(N);
    expect(() => compressor.compress(plain, null)).toThrow(/alloc must be a ByteBufAllocator/);
    expect(() => compressor.finish(null)).toThrow(/alloc must be/);
    const stream = Unpooled.wrappedBuffer(take(compressor.compress(plain, alloc)));
    expect(() => decompressor.decompress(stream, null)).toThrow(/alloc must be/);
    expect(take(decompressor.decompress(stream, alloc))).toEqual(N);
  });

  test('a factory makes a new one for each call', () => {
    for (const Class of [codec.Compressor, codec.Decompressor]) {
      const factory = Class.newFactory();
      factory().close();
      expect(factory()).toBeInstanceOf(Class);
      expect(factory().isClosed).toBe(false);
    }
  });

  test('a small result does not keep a large buffer', () => {
    const out = new codec.Compressor().compress(Unpooled.wrappedBuffer(Buffer.alloc(60_000)));
    expect(out.capacity).toBe(take(out).length);
  });

  test('unless there is no memory for a smaller one', () => {
    const pool = new PooledByteBufAllocator({ maxMemory: 2 ** 20 });
    const ballast = pool.buffer(2 ** 20 - 73_728);
    const plain = Buffer.alloc(60_000);
    const out = new codec.Compressor().compress(Unpooled.wrappedBuffer(plain), pool);
    expect(out.capacity).toBeGreaterThan(plain.length);
    expect(decompress(codec, [take(out)]).equals(plain)).toBe(true);
    ballast.release();
  });
});

test.each(VARIANTS)('$name writes the same with a little-endian allocator', (variant) => {
  const little = new SlicingByteBufAllocator({ order: 'LE' });
  const compressor = new variant.Compressor(variant.options);
  const parts = [
    compressor.compress(Unpooled.wrappedBuffer(sample(900)), little),
    compressor.finish(little),
  ];
  expectSame(Buffer.concat(parts.map(take)), compress(variant, sample(900)));
});

test.each([
  [lz4, {}, N, `${LZ4_BLOCK} 16 09000000 09000000 70c60b07 ${N_HEX} ${END}`],
  [lz4, {}, '', END],
  [lz4, { format: 'frame' }, '', '04224d18 6440a7 00000000 055dcc02'],
  [lz4, { format: 'frame' }, N, `04224d18 6440a7 09000080 ${N_HEX} 00000000 67ad7b93`],
  [
    lz4,
    { format: 'frame', blockSize: 2 ** 22, contentChecksum: false },
    '',
    '04224d18 607073 00000000',
  ],
  [snappy, {}, N, `ff060000734e61507059 010d0000 e5b08ac7 ${N_HEX}`],
  [snappy, {}, '', ''],
  [fastlz, {}, N, `464c5a00 0009 ${N_HEX}`],
  [fastlz, { checksum: true }, N, `464c5a10 091e01de 0009 ${N_HEX}`],
  [lzf, {}, N, `5a5600 0009 ${N_HEX}`],
  [lzf, {}, '', ''],
])('writes the bytes that other programs do (%#)', (codec, options, plain, expected) => {
  expect(compress({ ...codec, options }, Buffer.from(plain))).toEqual(hex(expected));
});

test.each([
  [64, 0],
  [1024, 0],
  [1025, 1],
  [2 ** 25, 15],
])('LZ4 blocks of %i bytes are of size class %i', (blockSize, sizeClass) => {
  const variant = { ...lz4, options: { blockSize } };
  const plain = Buffer.alloc(blockSize + 1, sample(5000));
  const stream = compress(variant, plain);
  expect(stream[8] & 15).toBe(sizeClass);
  const { blocks } = decode(variant, [stream]);
  expect(blocks.map(({ length }) => length)).toEqual([blockSize, 1]);
  expectSame(Buffer.concat(blocks), plain);
});

test.each([
  [snappy, [32767, 32767, 4466]],
  [fastlz, [65535, 4465]],
  [lzf, [65535, 4465]],
])('cuts a long write where Netty does (%#)', (codec, lengths) => {
  const { blocks } = decode(codec, [compress(codec, Buffer.alloc(70_000))]);
  expect(blocks.map(({ length }) => length)).toEqual(lengths);
});

const size = (codec, options) => compress({ ...codec, options }, sample(60_000)).length;

nativeOnly('lz4-napi has no high compression');
test('highCompression gives a smaller result', () => {
  expect(size(lz4, { highCompression: true })).toBeLessThan(size(lz4, {}));
});

test('FastLZ level 2 gives a smaller result', () => {
  expect(size(fastlz, { level: 2 })).toBeLessThan(size(fastlz, { level: 1 }));
  expect([size(fastlz, { level: 'auto' }), size(fastlz, { level: 0 })]).toEqual(
    Array(2).fill(size(fastlz, { level: 1 })),
  );
});

test.each([
  [fastlz, {}, 32, 3],
  [lzf, {}, 16, 2],
  [lzf, { compressThreshold: 1000 }, 1000, 2],
])('stores a write that is too short to compress (%#)', (codec, options, least, typeAt) => {
  const typeOf = (length) => compress({ ...codec, options }, Buffer.alloc(length))[typeAt];
  expect([typeOf(least - 1), typeOf(least)]).toEqual([0, 1]);
});

describe.each([
  [lz4, (stream) => stream.readUInt32LE(17)],
  [fastlz, (stream) => stream.readUInt32BE(4)],
])('a replaced checksum (%#)', (codec, checksumIn) => {
  const checksum = (bytes) => createHash('md5').update(bytes).digest().readInt32BE() | (1 << 31);

  test('is written whole, and the reader needs it too', () => {
    const stream = compress({ ...codec, options: { checksum } }, N);
    expect(checksumIn(stream)).toBe(checksum(N) >>> 0);
    expectSame(decompress(codec, stream, { checksum }), N);
    expect(decode(codec, [stream]).errors).toMatchObject([{ reason: 'checksum' }]);
  });

  test('that gives no integer fails the call, which consumes nothing', () => {
    const input = Unpooled.wrappedBuffer(N);
    const compressor = new codec.Compressor({ checksum: async () => 1 });
    expect(() => compressor.compress(input, alloc)).toThrow(/checksum function must be an integer/);
    expect(input.readableBytes).toBe(N.length);
  });
});

test('a call above maxEncodeSize fails, and the stream goes on without it', () => {
  const compressor = new Lz4Compressor({ format: 'frame', maxEncodeSize: 1024 });
  const feed = (bytes) => take(compressor.compress(Unpooled.wrappedBuffer(bytes), alloc));
  expect(() => feed(noise(1024))).toThrow(/maxEncodeSize is 1024/);
  expectSame(decompress(lz4, [feed(noise(900)), take(compressor.finish(alloc))]), noise(900));
});

test.each([
  [lz4, 'Compressor', { blockSize: 63 }],
  [lz4, 'Compressor', { blockSize: 2 ** 25 + 1 }],
  [lz4, 'Compressor', { blockSize: 2 ** 22 + 1, format: 'frame' }],
  [lz4, 'Compressor', { checksum: () => 0, format: 'frame' }],
  [lz4, 'Compressor', { blockChecksums: true }],
  [lz4, 'Compressor', { format: 'legacy' }],
  [lz4, 'Decompressor', { maxBlockSize: 0 }],
  [snappy, 'Compressor', { blockSize: 65537 }],
  [snappy, 'Decompressor', { validateChecksums: 0 }],
  [fastlz, 'Compressor', { level: 3 }],
  [fastlz, 'Decompressor', { level: 1 }],
  [lzf, 'Compressor', { compressThreshold: 15 }],
  [lzf, 'Decompressor', { maxBlockSize: 65536 }],
])('a bad option throws at once, and is named (%#)', (codec, kind, options) => {
  const Handler = kind === 'Compressor' ? codec.Encoder : codec.Decoder;
  const ways = [
    () => new codec[kind](options),
    () => codec[kind].newFactory(options),
    () => new Handler(options),
  ];
  for (const make of ways) {
    expect(thrownBy(make)).toMatchObject({
      code: 'ERR_MILLRACE_INVALID_OPTION',
      option: Object.keys(options)[0],
    });
  }
});

test('lz4-napi and snappy are loaded on first use, and a missing one is named', async () => {
  const result = await inChild((millrace) => {
    const loaded = () =>
      Object.keys(require.cache).filter((file) => /node_modules.*(lz4|snappy)/.test(file));
    new millrace.LzfEncoder();
    const before = loaded();
    const { dlopen } = process;
    process.dlopen = () => {
      throw new Error('No binary for this machine');
    };
    const errors = [millrace.Lz4FrameDecoder, millrace.SnappyFrameEncoder].map((Handler) => {
      try {
        return new Handler();
      } catch ({ code, message }) {
        return `${code}: ${message}`;
      }
    });
    process.dlopen = dlopen;
    new millrace.SnappyFrameEncoder();
    return { before, errors, isLoaded: loaded().length > 0 };
  });
  expect(result).toEqual({
    before: [],
    errors: [
      expect.stringMatching(/^ERR_MILLRACE_MISSING_DEPENDENCY: .*"lz4-napi"/),
      expect.stringMatching(/^ERR_MILLRACE_MISSING_DEPENDENCY: .*"snappy"/),
    ],
    isLoaded: true,
  });
});
