// lz4-napi and snappy are the judges of our own block codecs. The sizes lie on both sides of those
// where a package takes over.
const lz4Napi = require('lz4-napi');
const snappyPackage = require('snappy');
const { PooledByteBufAllocator, Unpooled } = require('millrace');
const { CODECS, compress, expectSame, hex, noise, sample, seeded, take } = require('./support');

const { lz4, snappy } = CODECS;
const SIZES = [40, 256, 256, 256, 1000, 5000, 30_000, 65_536];
const FRAME_LIMIT = 65536;
const HISTORY = sample(3000, 77);
const OLD_BYTE = 0xee;

const word = (value) => Buffer.from(Uint32Array.of(value).buffer);
const stored = (bytes) => [word(bytes.length + 2 ** 31), bytes];

function orUndefined(decode) {
  try {
    return decode();
  } catch {
    return undefined;
  }
}

const judgeLz4 = (block, limit, history) =>
  orUndefined(() => lz4Napi.uncompressSync(Buffer.concat([word(limit), block]), history));
const packLz4 = (plain, history) => lz4Napi.compressSync(plain, history).subarray(4);

/** `wrap` gives the parts of a stream whose last block is `block`, which held `length` bytes. */
const CONTAINERS = [
  {
    name: 'an LZ4Block stream',
    codec: lz4,
    pack: packLz4,
    wrap: (block, length) => [
      Buffer.from('LZ4Block\x26'),
      ...[block.length, length, 0].map(word),
      block,
    ],
    judge(block, length) {
      const plain = judgeLz4(block, length);
      return plain?.length === length ? plain : undefined;
    },
  },
  {
    name: 'an LZ4 frame',
    codec: lz4,
    pack: packLz4,
    wrap: (block) => [hex('04224d18 6040 82'), word(block.length), block],
    judge: (block) => judgeLz4(block, FRAME_LIMIT),
  },
  {
    name: 'an LZ4 frame of linked blocks',
    codec: lz4,
    before: HISTORY,
    pack: (plain) => packLz4(plain, HISTORY),
    wrap: (block) => [hex('04224d18 4040 c0'), ...stored(HISTORY), word(block.length), block],
    judge: (block) => judgeLz4(block, FRAME_LIMIT, HISTORY),
  },
  {
    name: 'a Snappy stream',
    codec: snappy,
    pack: (plain) => snappyPackage.compressSync(plain),
    wrap: (block) => [hex('ff060000 734e61507059'), word((block.length + 4) << 8), word(0), block],
    judge: (block) => orUndefined(() => snappyPackage.uncompressSync(block)),
  },
];

/** Has matches within itself and into HISTORY. */
function plainFor(seed, below) {
  const size = SIZES[seed % SIZES.length];
  const plain = sample(size - below(size / 2), seed);
  HISTORY.copy(plain, below(plain.length / 2), HISTORY.length - 1 - below(200));
  return plain.fill('ab', 0, 20);
}

function damage(block, below) {
  const at = below(block.length);
  const splice = (count, bytes) =>
    Buffer.concat([block.subarray(0, at), Buffer.from(bytes), block.subarray(at + count)]);
  return [
    () => splice(1, [block[at] ^ (1 << below(8))]),
    () => splice(1, [below(256)]),
    () => splice(2, [0, 0]),
    () => splice(2, [255, 255]),
    () => splice(1 + below(4), [below(256)]),
    () => block.subarray(0, at + 1),
    () => Buffer.concat([block, noise(1 + below(4), at)]),
  ][below(7)]();
}

/** A pool whose buffers are full of an earlier owner's bytes. */
class UsedPool extends PooledByteBufAllocator {
  buffer(...args) {
    const buffer = super.buffer(...args);
    return buffer.setBytes(0, Buffer.alloc(buffer.capacity, OLD_BYTE));
  }
}
const usedPool = new UsedPool();

/** The bytes of the last block, or `undefined` if it is refused. */
function verdict({ codec, wrap, before }, block, length) {
  const input = Unpooled.wrappedBuffer(Buffer.concat(wrap(block, length)));
  const decompressor = new codec.Decompressor({ validateChecksums: false });
  if (before) decompressor.decompress(input, usedPool).release();
  try {
    return take(decompressor.decompress(input, usedPool) ?? Unpooled.EMPTY_BUFFER);
  } catch (error) {
    if (error.code !== 'ERR_MILLRACE_DECOMPRESSION') throw error;
    return undefined;
  }
}

describe.each(CONTAINERS)('in $name', (container) => {
  const { pack, judge } = container;

  test("the package's blocks are decoded", () => {
    for (let seed = 0; seed < 80; seed++) {
      const plain = plainFor(seed, seeded(seed));
      expectSame(verdict(container, pack(plain), plain.length), plain);
    }
  });

  test("a damaged block gets the package's verdict, and its bytes", () => {
    const counts = { accepted: 0, refused: 0 };
    for (let seed = 0; seed < 80; seed++) {
      const below = seeded(seed);
      const plain = plainFor(seed, below);
      const sound = pack(plain);
      for (let round = 0; round < 15; round++) {
        const block = damage(sound, below);
        const [ours, theirs] = [
          verdict(container, block, plain.length),
          judge(block, plain.length),
        ];
        const isSame = ours && theirs ? ours.equals(theirs) : ours === theirs;
        if (!isSame) throw new Error(`The verdicts differ for seed ${seed}, round ${round}`);
        counts[ours ? 'accepted' : 'refused']++;
      }
    }
    expect(Math.min(counts.accepted, counts.refused)).toBeGreaterThan(100);
  });
});

test('a frame may have a compressed block that holds nothing', () => {
  expect(verdict(CONTAINERS[1], hex('00'))).toEqual(judgeLz4(hex('00'), FRAME_LIMIT));
});

test.each([
  [{ ...lz4, options: {} }, CONTAINERS[0], (stream) => stream.subarray(21, -21)],
  [{ ...snappy, options: { blockSize: 65536 } }, CONTAINERS[3], (stream) => stream.subarray(18)],
])('the package decodes our blocks, which are as small as its own (%#)', (ours, theirs, unwrap) => {
  const sizes = { ours: 0, theirs: 0 };
  for (let seed = 0; seed < 80; seed++) {
    // The run makes sure that it shrinks, and is not stored.
    const plain = Buffer.concat([Buffer.alloc(40), plainFor(seed, seeded(seed))]);
    const whole = plain.subarray(0, 65536);
    const block = unwrap(compress(ours, whole));
    expectSame(theirs.judge(block, whole.length), whole);
    if (whole.length > 5040) continue;
    sizes.ours += block.length;
    sizes.theirs += theirs.pack(whole).length;
  }
  expect(sizes.ours).toBeLessThan(sizes.theirs * 1.03);
});
