// Our block codecs beside those of the packages, by size. It is what the choice in
// lib/codec/compression/engines.ts rests on, so it has to reach into the build.
import { createRequire } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type ByteBuf, PooledByteBufAllocator } from 'millrace';
import type * as Kernels from '../../dist/codec/compression/kernels';
import type * as Packages from '../../dist/codec/compression/packages';
import type { Range } from '../../dist/codec/compression/ranges';
import { count, printTable } from '../support/report';

const load = createRequire(require.resolve('millrace'));
const kernels = load('./codec/compression/kernels') as typeof Kernels;
const packages = load('./codec/compression/packages') as typeof Packages;
const alloc = PooledByteBufAllocator.DEFAULT;

const SIZES = [256, 1024, 4096, 16_384, 32_768, 65_536];
const PASSES = 20;

interface Block {
  readonly plain: Range;
  readonly lz4: Range;
  readonly snappy: Range;
}

type Job = (block: Block) => ByteBuf | undefined;

function written(write: (out: ByteBuf) => void, { length }: Range): ByteBuf {
  const out = alloc.buffer(2 * length + 32);
  write(out);
  return out;
}

const lz4ByPackage: Job = ({ lz4, plain }) => packages.decompressLz4UpTo(lz4, plain.length, alloc);

/** The kernel's way, and the package's. */
const JOBS: Record<string, Job[]> = {
  'Decode LZ4Block': [
    ({ lz4, plain }) => kernels.decompressLz4(lz4, plain.length, alloc),
    lz4ByPackage,
  ],
  'Decode LZ4 frame': [
    ({ lz4, plain }) => kernels.decompressLz4UpTo(lz4, plain.length, alloc),
    lz4ByPackage,
  ],
  'Encode Snappy': [kernels, packages].map(
    (engine): Job =>
      ({ plain }) =>
        written((out) => engine.compressSnappy(plain, out), plain),
  ),
  'Decode Snappy': [kernels, packages].map(
    (engine): Job =>
      ({ snappy, plain }) =>
        engine.decompressSnappy(snappy, plain.length, alloc),
  ),
};

function blocksOf(bytes: Buffer, size: number): Block[] {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) => {
    const plain = { bytes, offset: i * size, length: Math.min(size, bytes.length - i * size) };
    const pack = (write: (out: ByteBuf) => void): Range => {
      const out = written(write, plain);
      const packed = out.toBuffer();
      out.release();
      return { bytes: packed, offset: 0, length: packed.length };
    };
    return {
      plain,
      lz4: pack((out) => kernels.compressLz4(plain, out, false)),
      snappy: pack((out) => packages.compressSnappy(plain, out)),
    };
  });
}

/** The milliseconds of each job's best pass. The jobs take turns. */
async function race(jobs: Job[], blocks: Block[]): Promise<number[]> {
  const best = jobs.map(() => Infinity);
  for (let pass = 0; pass < PASSES; pass++) {
    for (const [i, job] of jobs.entries()) {
      const start = performance.now();
      for (const block of blocks) job(block)!.release();
      await nextTurn();
      best[i] = Math.min(best[i], performance.now() - start);
    }
  }
  return best;
}

export async function compareKernels(plain: Buffer): Promise<void> {
  const rows: string[][] = [];
  for (const size of SIZES) {
    const blocks = blocksOf(plain, size);
    const row = [count(size)];
    for (const jobs of Object.values(JOBS)) {
      const times = await race(jobs, blocks);
      row.push(times.map((millis) => count(plain.length / millis / 1000)).join(' / '));
    }
    rows.push(row);
  }
  const title = "Raw blocks: plain MB/s, our kernel's / the package's";
  printTable(title, ['Bytes', ...Object.keys(JOBS)], rows);
}
