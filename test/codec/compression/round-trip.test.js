const fc = require('fast-check');
const { EmbeddedChannel, Unpooled } = require('millrace');
const {
  alloc,
  compress,
  compressEach,
  cut,
  decode,
  decompress,
  expectSame,
  noise,
  pooled,
  sample,
  seeded,
  take,
  takeAll,
  VARIANTS,
} = require('./support');

const check = (numRuns, ...property) => fc.assert(fc.property(...property), { seed: 5, numRuns });
const lengths = fc.oneof(
  fc.nat(80),
  fc.nat(5000),
  fc.nat(140_000),
  fc.constantFrom(32767, 32768, 65535, 65536, 65537),
);

describe.each(VARIANTS)('$name', (variant) => {
  test('gives back what was written, however it is cut into writes, flushes and reads', () => {
    check(20, lengths, fc.nat(), (length, seed) => {
      const below = seeded(seed);
      const plain = sample(length, seed);
      const channel = new EmbeddedChannel(new variant.Encoder(variant.options));
      for (const piece of cut(plain, () => 1 + below(length))) {
        channel.write(pooled(piece));
        if (below(3) === 0) channel.flush();
      }
      channel.finish();
      const stream = Buffer.concat(takeAll(() => channel.readOutbound()));
      expectSame(
        decompress(
          variant,
          cut(stream, () => 1 + below(stream.length / 4)),
        ),
        plain,
      );
    });
  });

  test('gives back runs of every short length, and of the lengths where a match is split', () => {
    const sizes = [0, 255, 515].flatMap((base) => Array.from({ length: 48 }, (_, i) => base + i));
    const runs = sizes.map((size) => Buffer.alloc(size, size));
    expectSame(decompress(variant, compress(variant, ...runs)), Buffer.concat(runs));
  });

  test('shrinks what repeats, and adds only headers to what does not', () => {
    expect(compress(variant, Buffer.alloc(100_000, 'abc')).length).toBeLessThan(6000);
    const plain = noise(100_000);
    const stream = compress(variant, plain);
    const blocks = Math.ceil(plain.length / (variant.options.blockSize ?? 32767));
    expect(stream.length).toBeLessThanOrEqual(plain.length + 21 * (blocks + 1));
    expectSame(decompress(variant, stream), plain);
  });

  test('decodes every stream of several in a row, empty ones too', () => {
    const parts = [sample(700, 1), Buffer.alloc(0), sample(900, 2)];
    const streams = parts.map((part) => compress(variant, part));
    expectSame(decompress(variant, Buffer.concat(streams)), Buffer.concat(parts));
  });

  test.each([
    ['a composite', (bytes) => Unpooled.wrappedBuffer(...cut(bytes, 7).map(pooled))],
    ['a read-only buffer', (bytes) => pooled(bytes).asReadOnly()],
    ['a little-endian buffer', (bytes) => pooled(bytes).order('LE')],
    [
      'a slice',
      (bytes) =>
        pooled(Buffer.concat([noise(9), bytes]))
          .skipBytes(4)
          .slice()
          .skipBytes(5),
    ],
  ])('reads from %s', (_name, wrap) => {
    const plain = sample(2000);
    const compressor = new variant.Compressor(variant.options);
    const input = wrap(plain);
    const stream = Buffer.concat(
      [compressor.compress(input, alloc), compressor.finish(alloc)].map(take),
    );
    input.release();
    expectSame(stream, compress(variant, plain));

    const decompressor = new variant.Decompressor();
    const packed = wrap(stream);
    expectSame(Buffer.concat(takeAll(() => decompressor.decompress(packed, alloc))), plain);
    decompressor.finish(packed);
    packed.release();
  });

  test('cut short anywhere, it gives the whole blocks, and an error unless it may end there', () => {
    const writes = [Buffer.alloc(90, 'abcde'), noise(20), Buffer.alloc(60, 'xy')];
    const parts = compressEach(variant, writes);
    const stream = Buffer.concat(parts);
    const ends = writes.map((_, i) => Buffer.concat(parts.slice(0, i + 1)).length);
    const isFrame = variant.options.format === 'frame';
    const mayEnd = isFrame ? [0] : [0, ...ends, ...(variant.format === 'snappy' ? [10] : [])];
    for (let length = 0; length < stream.length; length++) {
      const { blocks, errors } = decode(variant, [stream.subarray(0, length)]);
      expect({
        length,
        blocks: blocks.length,
        reasons: errors.map(({ reason }) => reason),
      }).toEqual({
        length,
        blocks: ends.filter((end) => end <= length).length,
        reasons: mayEnd.includes(length) ? [] : ['truncated'],
      });
    }
  });

  // An LZ4 frame that has only a content checksum shows its damage at the end.
  if (variant.isChecked || variant.options.format === 'frame') {
    test('with any one bit flipped, it gives the right bytes or one error', () => {
      const writes = [sample(400, 3), noise(30), sample(300, 4)];
      const plain = Buffer.concat(writes);
      const stream = compress(variant, ...writes);
      // No checksum covers a chunk's type: these bits make it one to skip, or one with no checksum.
      const isFlag = (at, bit) =>
        (variant.format === 'snappy' && bit === 7 && stream[at] < 2) ||
        (variant.format === 'fastlz' && bit === 4 && stream[at - 1] === 0x5a);
      check(200, fc.nat(stream.length - 1), fc.nat(7), (at, bit) => {
        fc.pre(!isFlag(at, bit));
        const damaged = Buffer.from(stream);
        damaged[at] ^= 1 << bit;
        const result = decode(variant, [damaged]);
        if (result.errors.length === 0) return expectSame(result.plain, plain);
        expect(result.errors.map(({ code }) => code)).toEqual(['ERR_MILLRACE_DECOMPRESSION']);
        if (variant.isChecked) expectSame(result.plain, plain.subarray(0, result.plain.length));
      });
    });
  }
});

// Snappy's long blocks come from the snappy package, which gives up on such a block.
describe.each(VARIANTS.filter(({ format }) => format !== 'snappy'))('$name', (variant) => {
  test.each([8, 16, 24, 40])('compresses as well after %i KiB that do not shrink', (kib) => {
    const words = cut(noise(3000, 2), 10);
    const below = seeded(kib);
    const text = Buffer.concat(Array.from({ length: 2000 }, () => words[below(words.length)]));
    const junk = noise(kib * 1024);
    const apart = compress(variant, junk, text).length;
    expect(compress(variant, Buffer.concat([junk, text])).length).toBeLessThan(apart * 1.08);
  });
});
