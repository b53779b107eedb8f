const { SlicingByteBufAllocator } = require('millrace');
const { inChild } = require('../support/helpers');

const placeOf = (buffer) => buffer.asBuffer(0, 1);

test('hands out consecutive slices, then starts another chunk', () => {
  const alloc = new SlicingByteBufAllocator({ chunkSize: 100 });
  expect(alloc.metrics()).toEqual({ activeBuffers: 0, usedBytes: 0, reservedBytes: 100 });
  const places = [7, 30, 63, 1].map((size) => placeOf(alloc.buffer(size)));
  expect(places.map(({ byteOffset }) => byteOffset)).toEqual([0, 7, 37, 0]);
  expect(places.map(({ buffer }) => buffer === places[0].buffer)).toEqual([
    true,
    true,
    true,
    false,
  ]);
  expect(alloc.metrics()).toEqual({ activeBuffers: 4, usedBytes: 101, reservedBytes: 200 });
});

test('gives a request of the chunk size or more memory of its own', () => {
  const alloc = new SlicingByteBufAllocator({ chunkSize: 100 });
  const [first, exact, larger, last] = [1, 100, 101, 1].map((size) => placeOf(alloc.buffer(size)));
  expect([exact.buffer.byteLength, larger.buffer.byteLength]).toEqual([100, 101]);
  expect([last.buffer === first.buffer, last.byteOffset]).toEqual([true, 1]);
});

test('grows the newest buffer in place, and moves an older one past its neighbour', () => {
  const alloc = new SlicingByteBufAllocator();
  const [older, newer] = ['ab', 'cd'].map((text) => alloc.buffer(2).writeString(text));
  expect(placeOf(newer.writeString('e')).byteOffset).toBe(2);
  expect(placeOf(older.writeString('f')).byteOffset).toBe(66);
  expect([older, newer].map(String)).toEqual(['abf', 'cde']);
  older.release();
  expect(alloc.metrics()).toMatchObject({ activeBuffers: 1, usedBytes: 64 });
});

test('gives its byte order to every kind of buffer', () => {
  const alloc = new SlicingByteBufAllocator({ order: 'LE' });
  for (const buffer of [alloc.buffer(), alloc.heapBuffer(), alloc.compositeBuffer()]) {
    expect(buffer.writeShort(1).toString('hex')).toBe('0100');
  }
});

test.each([{ chunkSize: 0 }, { chunkSize: 2 ** 30 + 1 }, { order: 'le' }, { size: 1 }])(
  'refuses %j',
  (options) => {
    const [option] = Object.keys(options);
    expect(() => new SlicingByteBufAllocator(options)).toThrow(expect.objectContaining({ option }));
  },
);

test('leaves chunks to the collector, which neither views nor stale buffers hold up', async () => {
  const main = async ({ ResourceLeakDetector, SlicingByteBufAllocator }) => {
    ResourceLeakDetector.level = 'paranoid';
    ResourceLeakDetector.onLeak(() => process.exit(1));
    const alloc = new SlicingByteBufAllocator({ chunkSize: 4096 });
    const kept = alloc.buffer(4096).writeString('kept');
    const stale = alloc.buffer(4000);
    stale.release();
    for (let i = 0; i < 100; i++) alloc.buffer(1024).writeInt(i).asBuffer();
    while (alloc.metrics().reservedBytes > 2 * 4096) {
      globalThis.gc();
      await new Promise(setImmediate);
    }
    return [alloc.metrics().activeBuffers, kept.toString(), stale.refCnt];
  };
  expect(await inChild(main, { flags: ['--expose-gc'], timeout: 20_000 })).toEqual([5, 'kept', 0]);
});

test('DEFAULT is one allocator with the default options, which cannot be replaced', () => {
  const { DEFAULT } = SlicingByteBufAllocator;
  expect(Reflect.set(SlicingByteBufAllocator, 'DEFAULT', undefined)).toBe(false);
  expect(SlicingByteBufAllocator.DEFAULT).toBe(DEFAULT);
  expect([DEFAULT.chunkSize, DEFAULT.order]).toEqual([2 ** 20, 'BE']);
  expect(DEFAULT.buffer(4).alloc).toBe(DEFAULT);
});
