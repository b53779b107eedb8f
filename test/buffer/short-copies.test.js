// Short copies between pooled buffers move eight bytes at a time, as doubles.
const { PooledByteBufAllocator, Unpooled } = require('millrace');
const { hex, pool, refusal } = require('./support/kinds');

/** Those that a trip through a double could change. */
const WORDS = {
  'a signalling NaN': 0x7ff0000000000001n,
  'a negative signalling NaN': 0xfff4000000abcdefn,
  'a quiet NaN with a payload': 0x7ff8000000c0ffeen,
  "V8's hole": 0xfff7fffffff7ffffn,
  'all ones': 0xffffffffffffffffn,
  infinity: 0x7ff0000000000000n,
  'negative zero': 0x8000000000000000n,
  'the least denormal': 0x0000000000000001n,
  'a negative denormal': 0x800fffffffffffffn,
};

const otherPool = new PooledByteBufAllocator();
afterAll(() => otherPool.trim());

const COPIES = [
  (source, target) => target.writeBytes(source),
  (source, target) => source.readBytes(target, source.readableBytes),
];

// The loop ends at 96 bytes within a chunk, and at 192 between two.
test.each(Object.entries(WORDS))('%s keeps its bits at every length', (_, word) => {
  const faults = [];
  for (const alloc of [pool, otherPool]) {
    const [source, target] = [pool.buffer(256), alloc.buffer(256)];
    for (let length = 0; length <= 208; length++) {
      for (const at of [0, 8, Math.max(0, (length & ~7) - 8), length & ~7]) {
        const bytes = Buffer.from(Array.from({ length: 216 }, (_, i) => (i % 100) + 1));
        bytes.writeBigUInt64LE(word, at);
        const [from, to] = [length % 5, length % 3];
        const expected = Buffer.alloc(256);
        bytes.copy(expected, to, 0, length);
        for (const copy of COPIES) {
          source.setBytes(from, bytes).setIndex(from, from + length);
          copy(source, target.setZero(0, 256).setIndex(to, to));
          const isMoved = !source.isReadable() && target.readableBytes === length;
          if (!isMoved || !target.toBuffer(0, 256).equals(expected)) faults.push({ length, at });
        }
      }
    }
    [source, target].forEach((buffer) => buffer.release());
  }
  expect(faults.slice(0, 5)).toEqual([]);
});

test('appending a view of the same bytes copies them as they were', () => {
  const bytes = Buffer.from(Array.from({ length: 32 }, (_, i) => i));
  const views = [(it) => it.slice(0, 32), (it) => Unpooled.wrappedBuffer(it.asBuffer(0, 32))];
  for (const viewOf of views) {
    const buffer = pool.buffer(64).writeBytes(bytes);
    buffer.setIndex(3, 3).writeBytes(viewOf(buffer));
    expect(hex(buffer)).toBe(bytes.toString('hex'));
    buffer.release();
  }
});

test('an append stays within a slice, and out of a read-only view', () => {
  const buffer = pool.buffer(16).writeZero(16);
  const source = pool.buffer(8).writeString('12345');
  expect(() => buffer.slice(0, 4).clear().writeBytes(source)).toThrow(refusal.bounds);
  expect(() => buffer.asReadOnly().clear().writeBytes(source)).toThrow(refusal.readOnly);
  expect([hex(buffer), source.readerIndex]).toEqual(['00'.repeat(16), 0]);
  [buffer, source].forEach((each) => each.release());
});
