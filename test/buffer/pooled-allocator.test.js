const { PooledByteBufAllocator, Unpooled } = require('millrace');
const { inChild } = require('../support/helpers');
const { pool, refusal } = require('./support/kinds');

const KiB = 1024;
const MiB = 1024 * KiB;

const allocateMany = (alloc, count, size) =>
  Array.from({ length: count }, () => alloc.buffer(size));

test('a stale buffer cannot touch the one that took its memory', () => {
  const stale = pool.buffer(64).writeLong(1).skipBytes(2).markReaderIndex().markWriterIndex();
  const { byteOffset } = stale.asBuffer(0, 1);
  stale.release();
  const fresh = pool.buffer(64).resetWriterIndex().resetReaderIndex();
  expect([fresh.readerIndex, fresh.writerIndex]).toEqual([0, 0]);
  expect(fresh.writeInt(7).asBuffer().byteOffset).toBe(byteOffset);
  expect(() => stale.setInt(0, 9)).toThrow(refusal.count);
  expect(() => stale.release()).toThrow(refusal.count);
  expect([fresh.readInt(), fresh.release()]).toEqual([7, true]);
});

test('wide text at the end of a buffer leaves its neighbours alone', () => {
  const buffers = allocateMany(new PooledByteBufAllocator(), 3, 16).map((b) => b.writeZero(16));
  expect(() => buffers[1].setString(14, '€€')).toThrow(refusal.bounds);
  buffers[1].setIndex(14, 14).writeString('€€');
  expect(buffers.map(String)).toEqual(['\0'.repeat(16), '€€', '\0'.repeat(16)]);
  for (const buffer of buffers) buffer.release();
});

test.each(['012', '021', '102', '120', '201', '210'])(
  'a chain of retained slices released in the order %s frees once, at the end',
  (order) => {
    const alloc = new PooledByteBufAllocator();
    const chain = [alloc.buffer().writeLong(1)];
    while (chain.length < 3) chain.push(chain.at(-1).retainedSlice());
    const steps = [...order].map((i) => `${chain[i].release()} ${alloc.metrics().activeBuffers}`);
    expect(steps).toEqual(['false 1', 'false 1', 'true 0']);
  },
);

test('a buffer keeps its bytes as it grows from a slot to a mapping of its own, and back', () => {
  const alloc = new PooledByteBufAllocator({ maxOrder: 5 });
  const buffer = alloc.buffer(0).writeString('kept');
  for (const capacity of [65, 64 * KiB + 1, 256 * KiB, 256 * KiB + 1, 20 * MiB, 100 * KiB, 5]) {
    expect(
      buffer
        .setCapacity(capacity)
        .setByte(capacity - 1, 1)
        .toString(),
    ).toBe('kept');
    const { activeBuffers, usedBytes } = alloc.metrics();
    expect([activeBuffers, usedBytes >= capacity]).toEqual([1, true]);
  }
  buffer.release();
  expect(alloc.metrics().usedBytes).toBe(0);
});

test('a buffer can append a view of itself, although growing frees what the view shows', () => {
  const size = 5 * MiB;
  const buffer = pool.buffer(size).writeBytes(Buffer.alloc(size, 7));
  expect(buffer.writeBytes(buffer.asBuffer()).bytesBefore(0)).toBe(-1);
  buffer.release();
});

describe('at maxMemory', () => {
  test('growth fails and changes nothing', () => {
    const alloc = new PooledByteBufAllocator({ maxMemory: MiB });
    const buffer = alloc.buffer(600 * KiB).writeString('kept');
    const before = alloc.metrics();
    expect(() => buffer.writeZero(600 * KiB)).toThrow(refusal.memory);
    expect(() => alloc.buffer(2 * MiB)).toThrow(/2097152 bytes.*maxMemory is 1048576/);
    expect([`${buffer}`, buffer.capacity, alloc.metrics()]).toEqual(['kept', 600 * KiB, before]);
    buffer.release();
  });

  test('what one size class has cached serves another', () => {
    const alloc = new PooledByteBufAllocator({ maxMemory: 256 * KiB });
    for (const size of [KiB, 64 * KiB, 256 * KiB, 512]) {
      const buffers = allocateMany(alloc, (256 * KiB) / size, size);
      expect(() => alloc.buffer(1)).toThrow(refusal.memory);
      for (const buffer of buffers) buffer.release();
    }
  });
});

test.each([1, 64, 4096])('every buffer starts at a multiple of an alignment of %i', (alignment) => {
  const alloc = new PooledByteBufAllocator({ alignment });
  const buffers = [1, 17, 100, 5000, 70_000].flatMap((size) => allocateMany(alloc, 3, size));
  expect(buffers.filter((each) => each.asBuffer(0, 1).byteOffset % alignment)).toEqual([]);
  for (const buffer of buffers) buffer.release();
});

test('an alignment above the largest size class is served from whole pages', () => {
  const alloc = new PooledByteBufAllocator({ pageSize: 128 * KiB, alignment: 128 * KiB });
  const buffer = alloc.buffer(0).writeInt(1);
  expect(alloc.metrics()).toMatchObject({ usedBytes: 128 * KiB, large: { activeBuffers: 1 } });
  buffer.release();
});

test('metrics count each size class', () => {
  const alloc = new PooledByteBufAllocator();
  const buffers = [60, 64, 1500, 100_000].map((size) => alloc.buffer(size));
  const { sizeClasses, ...totals } = alloc.metrics();
  expect(sizeClasses.filter((each) => each.activeBuffers > 0)).toMatchObject([
    { size: 64, activeBuffers: 2, usedBytes: 128 },
    { size: 1536, activeBuffers: 1, usedBytes: 1536 },
  ]);
  const large = { activeBuffers: 1, usedBytes: 104 * KiB };
  const usedBytes = 128 + 1536 + large.usedBytes;
  expect(totals).toEqual({ activeBuffers: 4, usedBytes, reservedBytes: 4 * MiB, chunks: 1, large });
  for (const buffer of buffers) buffer.release();
  alloc.trim();
  expect(alloc.metrics()).toMatchObject({ usedBytes: 0, reservedBytes: 0, chunks: 0 });
});

test('after a burst of any size, few chunks stay', async () => {
  const { sizes, failures } = await inChild(({ PooledByteBufAllocator }) => {
    const alloc = new PooledByteBufAllocator({ maxOrder: 7 });
    const classes = [...alloc.metrics().sizeClasses.map(({ size }) => size), alloc.chunkSize];
    const sizes = classes.flatMap((size) => [size - 1, size, size + 1]);
    const failures = [];
    for (const size of [...sizes, ...sizes.slice(30)]) {
      const buffers = [];
      while (alloc.metrics().chunks < 6) {
        for (let bytes = 0; bytes < 2 ** 19; bytes += size) buffers.push(alloc.buffer(size));
      }
      for (const buffer of buffers) buffer.release();
      const { usedBytes, chunks } = alloc.metrics();
      if (usedBytes !== 0 || chunks > 2) failures.push({ size, usedBytes, chunks });
    }
    return { sizes, failures };
  });
  expect(sizes.length).toBeGreaterThan(100);
  expect(failures).toEqual([]);
});

test('idle memory goes back to the system by itself', async () => {
  const reserved = await inChild((millrace) => {
    const timers = require('node:timers');
    const due = [];
    timers.setTimeout = (callback) => (due.push(callback), { unref: () => ({}) });
    const alloc = new millrace.PooledByteBufAllocator();
    alloc.buffer(64).release();
    const before = alloc.metrics().reservedBytes;
    while (due.length > 0) due.shift()();
    return [before, alloc.metrics().reservedBytes];
  });
  expect(reserved).toEqual([4 * MiB, 0]);
});

test.each(['buffer', 'compositeBuffer'])(
  "a slice shows no other buffer's bytes after its %s has shrunk and grown again",
  (kind) => {
    const pool = new PooledByteBufAllocator();
    const parent = pool[kind]().writeString('a'.repeat(256));
    const slice = parent.slice();
    parent.setCapacity(8);
    const others = Array.from({ length: 256 }, (_, size) => pool.buffer(size + 1));
    for (const other of others) other.writeString('S'.repeat(other.capacity)).release();
    parent.setCapacity(100).setCapacity(256);
    expect(slice.toString()).toBe('a'.repeat(8).padEnd(256, '\0'));
    parent.release();
  },
);

test.each([
  ['before', (composite) => composite.writeString('c').removeComponent(0)],
  ['after', (composite) => composite.removeComponent(0).writeString('c').ensureWritable(400)],
])("a composite's slice shows no other buffer's bytes if it grows %s a removal", (_, change) => {
  const pool = new PooledByteBufAllocator();
  const others = Array.from({ length: 1024 }, (_, size) => pool.buffer(size + 1));
  for (const other of others) other.writeString('S'.repeat(other.capacity)).release();
  const parts = ['a', 'b'].map((letter) => Unpooled.copiedBuffer(letter.repeat(300)));
  const composite = pool.compositeBuffer().addComponents(...parts);
  const slice = composite.slice();
  change(composite);
  expect(slice.toString()).toBe(`${'b'.repeat(300)}c`.padEnd(600, '\0'));
  expect(composite.component(composite.numComponents - 1).toString()).not.toMatch('S');
  composite.release();
});
