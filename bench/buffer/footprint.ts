import { readFileSync } from 'node:fs';
import { type ByteBuf, PooledByteBufAllocator, SlicingByteBufAllocator } from 'millrace';
import { atMost, count, printTable } from '../support/report';

const BUFFERS = 1_000_000;
const SIZE = 64;
const FEW_CHUNKS = 3;

/** The resident bytes of every pool: its mappings are "do not fork" but, unlike V8's, not "no reserve". */
function residentInPools(): number {
  const mappings = readFileSync('/proc/self/smaps', 'latin1').matchAll(
    /^Size:[^]*?^Rss: +(\d+) kB[^]*?^VmFlags:(.*)$/gm,
  );
  let bytes = 0;
  for (const [, kB, flags] of mappings)
    if (/ dc\b/.test(flags) && !/ nr\b/.test(flags)) bytes += 1024 * Number(kB);
  return bytes;
}

export function measureFootprint(): void {
  const pool = new PooledByteBufAllocator();
  const allocators = { Pooled: pool, Slicing: new SlicingByteBufAllocator() };
  const before = residentInPools();
  const live: ByteBuf[] = [];
  const rows = Object.entries(allocators).map(([name, alloc]) => {
    for (let i = 0; i < BUFFERS; i++) live.push(alloc.buffer(SIZE).writeInt(i));
    const { reservedBytes } = alloc.metrics();
    return [name, count(reservedBytes), atMost(reservedBytes / (BUFFERS * SIZE), 1.1)];
  });
  printTable(
    `${count(BUFFERS)} live buffers of ${SIZE} bytes`,
    ['Allocator', 'Reserved bytes', 'Reserved / requested'],
    rows,
  );

  const full = residentInPools() - before;
  for (const buffer of live) buffer.release();
  const released = residentInPools() - before;
  pool.trim();
  const trimmed = residentInPools() - before;
  printTable(
    "The pool's resident bytes",
    ['Live', 'Released', 'Trimmed', 'Chunks after trim()'],
    [[...[full, released, trimmed].map(count), atMost(trimmed / pool.chunkSize, FEW_CHUNKS)]],
  );
}
