// Whatever could crash the process, or measures its memory, runs in a child.
const { inChild, spawnNode } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');

const MiB = 2 ** 20;
const flags = ['--expose-gc'];

/** AddressSanitizer, where it is loaded, holds freed memory back, which would count as ours. */
function measure(main) {
  const ASAN_OPTIONS = `${process.env.ASAN_OPTIONS ?? ''}:quarantine_size_mb=0`;
  return inChild(main, { env: { ASAN_OPTIONS } });
}

test('memory stays flat in a loop that never yields', async () => {
  const growth = await measure(({ PooledByteBufAllocator }) => {
    const alloc = PooledByteBufAllocator.DEFAULT;
    const run = (count) => {
      for (let i = 0; i < count; i++) {
        const size = i % 1000 === 0 ? 5e6 + i : i % 100 === 0 ? 1e5 : i % 2000;
        alloc.buffer(size).writeInt(i).release();
      }
      return process.memoryUsage.rss();
    };
    const warm = run(3e5);
    return run(1e6) - warm;
  });
  expect(growth).toBeLessThan(24 * MiB);
});

test.each(['PooledByteBufAllocator', 'SlicingByteBufAllocator'])(
  'a %s reserves little more than small buffers need',
  async (argument) => {
    const main = (millrace, name) => {
      const alloc = new millrace[name]();
      const buffers = Array.from({ length: 6e5 }, () => alloc.buffer(64));
      return alloc.metrics().reservedBytes / (64 * buffers.length);
    };
    expect(await inChild(main, { argument })).toBeLessThanOrEqual(1.1);
  },
);

nativeOnly('An ArrayBuffer cannot give back single pages');
test('trim returns resident memory, even around buffers that stay', async () => {
  const { peak, after, kept } = await measure(({ PooledByteBufAllocator }) => {
    const alloc = new PooledByteBufAllocator();
    const start = process.memoryUsage.rss();
    const buffers = Array.from({ length: 4096 }, () => alloc.buffer(2 ** 15).writeZero(2 ** 15));
    const peak = process.memoryUsage.rss() - start;
    const kept = buffers.filter((buffer, i) => i % 128 === 0 || !buffer.release());
    for (const buffer of kept) buffer.setInt(0, 7);
    alloc.trim();
    return { peak, after: process.memoryUsage.rss() - start, kept: kept.map((b) => b.getInt(0)) };
  });
  expect(peak).toBeGreaterThan(120 * MiB);
  expect(after).toBeLessThan(24 * MiB);
  expect(kept).toEqual(new Array(32).fill(7));
});

test.each([
  ['PooledByteBufAllocator', {}],
  ['PooledByteBufAllocator', { pageSize: 4096, maxOrder: 0 }],
  ['SlicingByteBufAllocator', { chunkSize: 1000 }],
])('no view can detach a chunk of a %s %j', async (...argument) => {
  const main = async (millrace, [name, options]) => {
    const alloc = new millrace[name](options);
    const neighbour = alloc.buffer(16).writeString('safe');
    const attempts = [
      ({ buffer }) => structuredClone(buffer, { transfer: [buffer] }),
      ({ buffer }) => new MessageChannel().port1.postMessage(buffer, [buffer]),
      ({ buffer }) => buffer.transfer(),
      (view) => new ReadableStream({ type: 'bytes', start: (stream) => stream.enqueue(view) }),
      (view) => new Blob(['data']).stream().getReader({ mode: 'byob' }).read(view),
    ];
    const seen = [];
    for (const attempt of attempts) {
      const buffer = alloc.buffer(16).writeString('view');
      const view = buffer.asBuffer();
      // Versions of Node differ in which of these they refuse, and which they serve by copying.
      await (async () => attempt(view))().catch(() => {});
      seen.push(`${view.buffer.byteLength > 0} ${neighbour}`);
      buffer.release();
    }
    neighbour.release();
    return seen;
  };
  const transfer = process.version.startsWith('v20.') ? ['--harmony-rab-gsab-transfer'] : [];
  expect(await spawnNode(main, { argument, flags: transfer })).toMatchObject({
    status: 0,
    stderr: '',
    result: new Array(5).fill('true safe'),
  });
});

test('a view outlives its buffer, its chunk and its allocator without a crash', async () => {
  const main = async ({ PooledByteBufAllocator }) => {
    const { views, copy } = (() => {
      const alloc = new PooledByteBufAllocator({ maxOrder: 4 });
      const buffers = Array.from({ length: 40 }, (_, i) => alloc.buffer(1e5 * (1 + (i % 2))));
      const views = buffers.map((buffer) => buffer.writeString('mine').asBuffer());
      const copy = buffers[0].toBuffer();
      for (const buffer of buffers) buffer.release();
      alloc.trim();
      return { views, copy };
    })();
    for (let i = 0; i < 5; i++) {
      globalThis.gc();
      await new Promise(setImmediate);
    }
    return [...new Set(views.map((view) => view.fill('x').toString())), copy.toString()];
  };
  expect(await inChild(main, { flags })).toEqual(['xxxx', 'mine']);
});

test('a worker that ends with buffers outstanding gives its memory back', async () => {
  const growth = await measure(async () => {
    const { Worker } = require('node:worker_threads');
    const { once } = require('node:events');
    const source = `
      const alloc = require('millrace').PooledByteBufAllocator.DEFAULT;
      globalThis.kept = alloc.buffer(2 ** 25).writeZero(2 ** 25).asBuffer();
      require('node:worker_threads').parentPort.postMessage('ready');
      for (;;) alloc.buffer(1e5).release();`;
    const sizes = [];
    for (let i = 0; i < 4; i++) {
      const worker = new Worker(source, { eval: true });
      await once(worker, 'message');
      await worker.terminate();
      sizes.push(process.memoryUsage.rss());
    }
    return sizes[3] - sizes[0];
  });
  expect(growth).toBeLessThan(32 * MiB);
});

nativeOnly('It calls the addon');
test("the addon's memory functions throw on every wrong call, and still work after", async () => {
  const { accepted, tried, reserved } = await inChild(() => {
    const { createArena } = require('./dist/addon').addon;
    const arena = createArena(8192, 4, 16, 2 ** 24);
    const words = (...values) => Int32Array.from(values);
    const [slot, run, freed, detached] = [0, 0, 0, 0].map(() => words(0, 0));
    arena.allocateSlots(3, slot, 1);
    arena.allocatePages(20_000, run);
    arena.allocateSlots(3, freed, 1);
    arena.free(freed, 1);
    structuredClone(detached.buffer, { transfer: [detached.buffer] });

    const junk = [undefined, null, '1', 1n, -1, 0.5, NaN, Infinity, 2 ** 60, {}, [0, 0], Symbol()];
    const arrays = [detached, words(0), new Uint8Array(8), new DataView(slot.buffer), slot.buffer];
    const valid = [
      [createArena, 8192, 4, 16, 2 ** 24],
      [arena.allocateSlots, 3, words(0, 0), 1],
      [arena.allocatePages, 1, words(0, 0)],
      [arena.free, slot, 1],
      [arena.chunkMemory, 0],
    ];
    const calls = [
      ...valid.flatMap(([call, ...args]) =>
        args.flatMap((_, i) => [...junk, ...arrays].map((bad) => [call, ...args.with(i, bad)])),
      ),
      [createArena, 5000, 4, 16, 1],
      [createArena, 2 ** 30, 14, 16, 1],
      [createArena, 8192, 64, 0, 1],
      [arena.allocateSlots, arena.slotSizes.length, words(0, 0), 1],
      [arena.allocateSlots, 0, words(0, 0), 2],
      [arena.allocateSlots, 0, new Int32Array(2000), 513],
      [arena.allocatePages, 0, words(0, 0)],
      [arena.allocatePages, 2 ** 31, words(0, 0)],
      [arena.chunkMemory, 1],
      ...[
        freed,
        words(1, 0),
        words(-1, 0),
        words(0, -1),
        words(0, 2 ** 17),
        words(0, slot[1] + 1),
        words(0, run[1] + 8192),
      ].map((block) => [arena.free, block, 1]),
    ];
    const accepted = calls.filter(([call, ...args]) => {
      try {
        call(...args);
        return true;
      } catch (error) {
        return !(error instanceof TypeError || error instanceof RangeError);
      }
    });
    arena.free(words(...slot, ...run), 2);
    arena.trim();
    const describe = (call) => require('node:util').inspect(call);
    return {
      accepted: accepted.map(describe),
      tried: calls.length,
      reserved: arena.reservedBytes(),
    };
  });
  expect({ accepted, reserved }).toEqual({ accepted: [], reserved: 0 });
  expect(tried).toBeGreaterThan(200);
});
