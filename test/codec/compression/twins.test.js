// The checksums and FastLZ exist in C++ and in TypeScript. Each must give what the other does.
const fc = require('fast-check');
const { addon } = require('../../../dist/addon');
const { fastLzBound } = require('../../../dist/codec/compression/bounds');
const sums = require('../../../dist/codec/plain/checksums');
const fastLz = require('../../../dist/codec/plain/fastlz');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile('It compares with the addon');

const check = (numRuns, ...args) => fc.assert(fc.property(...args), { seed: 16, numRuns });

/** Noise, runs, and repeats from near and far, at lengths and distances around the formats' limits. */
const near = (...limits) =>
  fc.tuple(fc.constantFrom(...limits), fc.integer({ min: -3, max: 3 })).map(([a, b]) => a + b);
const piece = fc.record({
  length: fc.oneof(fc.integer({ min: 1, max: 40 }), near(32, 264, 519, 8192), fc.nat(3000)),
  distance: fc.oneof(fc.constant(0), fc.integer({ min: 1, max: 40 }), near(8192), fc.nat(65535)),
  seed: fc.integer({ min: 1, max: 2 ** 31 - 1 }),
});
const data = fc.array(piece, { maxLength: 40, size: 'max' }).map((pieces) => {
  const bytes = Buffer.alloc(65535);
  let at = 0;
  for (let { length, distance, seed } of pieces) {
    for (const end = Math.min(at + length, bytes.length); at < end; at++) {
      seed = (seed * 48271) % 0x7fffffff;
      bytes[at] = distance > 0 && distance <= at ? bytes[at - distance] : seed >> 8;
    }
  }
  return bytes.subarray(0, at);
});

const MARGIN = 5;
const inMargins = (bytes) =>
  Buffer.concat([Buffer.alloc(MARGIN, 7), bytes, Buffer.alloc(MARGIN, 7)]);
const rangeOf = (bytes) => [inMargins(bytes), MARGIN, bytes.length];

test.each(['crc32c', 'adler32', 'xxh32'])('%s', (name) => {
  const compare = (bytes, seed) =>
    expect(sums[name](...rangeOf(bytes), seed)).toBe(addon[name](...rangeOf(bytes), seed));
  check(
    300,
    fc.oneof(fc.uint8Array({ maxLength: 70, size: 'max' }), data),
    fc.nat(2 ** 32 - 1),
    compare,
  );
  // The largest sums.
  compare(Buffer.alloc(1 << 20, 255), 2 ** 32 - 1);
});

test('xxh32 of bytes that come in pieces', () => {
  check(300, fc.array(fc.uint8Array({ maxLength: 50, size: 'max' })), (pieces) => {
    const [ours, theirs] = [sums, addon].map((twin) => {
      const state = new Uint8Array(40);
      return pieces.map((bytes) => twin.continueXxh32(...rangeOf(bytes), state));
    });
    expect(ours).toEqual(theirs);
  });
});

function compress(twin, bytes, level) {
  const out = rangeOf(Buffer.alloc(fastLzBound(bytes.length)));
  return out[0].subarray(MARGIN, MARGIN + twin.compressFastLz(...rangeOf(bytes), ...out, level));
}

/** The number of the fault, or else the output with its margins. */
function decompress(twin, block, length, maxLevel) {
  const out = rangeOf(Buffer.alloc(length));
  return twin.decompressFastLz(...rangeOf(block), ...out, maxLevel) || out[0].toString('latin1');
}

describe.each([1, 2])('FastLZ at level %d', (level) => {
  test('compresses to the same bytes, and reads them back', () => {
    check(300, data, (bytes) => {
      const block = compress(fastLz, bytes, level);
      expect(block.equals(compress(addon, bytes, level))).toBe(true);
      if (bytes.length === 0) return;
      expect(decompress(fastLz, block, bytes.length, level)).toBe(
        inMargins(bytes).toString('latin1'),
      );
    });
  });

  test('has the same verdict on a block that is damaged, cut short or misstated', () => {
    const verdicts = new Set();
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 });
    const small = fc.constantFrom(0, 0, 0, 1, 2, 3);
    check(
      600,
      data,
      changes,
      small,
      small,
      fc.constantFrom(1, 2),
      (bytes, changes, cut, more, max) => {
        const whole = compress(addon, bytes, level);
        const block = whole.subarray(0, Math.max(0, whole.length - cut));
        for (const [at, byte] of changes) block[at % block.length] = byte;
        const verdict = decompress(addon, block, bytes.length + more, max);
        expect(decompress(fastLz, block, bytes.length + more, max)).toBe(verdict);
        verdicts.add(typeof verdict === 'number' ? verdict : 0);
      },
    );
    expect([...verdicts]).toEqual(expect.arrayContaining([0, 2, 3, 4, 5]));
  });
});
