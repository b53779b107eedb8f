const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { inChild } = require('../../support/helpers');
const { run } = require('../../support/tools');

let work, env;

beforeAll(async () => {
  work = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
  env = { LD_PRELOAD: path.join(work, 'large-pages.so') };
  await run(['gcc', '-shared', '-fPIC', '-o', env.LD_PRELOAD, `${__dirname}/large-pages.c`]);
});

afterAll(() => fs.rmSync(work, { recursive: true, force: true }));

/** A page that has gone back to the system reads as zeros through a stale view. */
function trimInTwoSteps({ PooledByteBufAllocator }, { options, size, count }) {
  const pool = new PooledByteBufAllocator(options);
  const buffers = Array.from({ length: count }, () => pool.buffer(size));
  const views = buffers.map((buffer) => buffer.asBuffer(0, size).fill(1));
  const [even, odd] = [0, 1].map((rest) => buffers.filter((_, i) => i % 2 === rest));
  for (const buffer of even) buffer.release();
  pool.trim();
  const damaged = odd.filter((buffer) => buffer.asBuffer(0, size).includes(0)).length;
  for (const buffer of odd) buffer.release();
  pool.trim();
  const resident = views.filter((view) => view.includes(1)).length;
  return { damaged, resident, reservedBytes: pool.metrics().reservedBytes };
}

test.each([
  ['runs that share pages', { size: 72 * 1024, count: 400 }],
  ['slabs that share pages', { size: 8192, count: 1000 }],
  [
    'chunks smaller than a page',
    { size: 4096, count: 8, options: { pageSize: 4096, maxOrder: 0 } },
  ],
])('with pages of 64 KiB, trim gives back all of %s', async (_, argument) => {
  expect(await inChild(trimInTwoSteps, { argument, env })).toEqual({
    damaged: 0,
    resident: 0,
    reservedBytes: 0,
  });
});
