// The global `Buffer` is a getter, which would add to Node's time.
import { Buffer } from 'node:buffer';
import { execFileSync } from 'node:child_process';
import { type ByteBuf, PooledByteBufAllocator, SlicingByteBufAllocator } from 'millrace';
import { buildJava } from '../support/peers';
import { atLeast, printTable } from '../support/report';
import { race } from './timing';

const LIVE = 256;
/** Each size, and how many times faster than `Buffer.allocUnsafe` the pool should be. */
const TARGETS = [
  [64, 1],
  [1500, 6],
  [16384, 6],
];

const slicing = new SlicingByteBufAllocator();
const buffers = Array.from({ length: LIVE }, () => PooledByteBufAllocator.DEFAULT.buffer(0));
const slices = new Array<ByteBuf>(LIVE);
const nodeBuffers = new Array<Buffer>(LIVE);

function churnPool(count: number, size: number): void {
  const alloc = PooledByteBufAllocator.DEFAULT;
  for (let i = 0; i < count; i++) {
    buffers[i & (LIVE - 1)].release();
    buffers[i & (LIVE - 1)] = alloc.buffer(size);
  }
}

function churnSlices(count: number, size: number): void {
  for (let i = 0; i < count; i++) slices[i & (LIVE - 1)] = slicing.buffer(size);
}

function churnNode(count: number, size: number): void {
  for (let i = 0; i < count; i++) nodeBuffers[i & (LIVE - 1)] = Buffer.allocUnsafe(size);
}

function timeNetty(): number[] {
  const [java, ...args] = buildJava('bench/buffer/NettyAllocation.java');
  const sizes = TARGETS.map(([size]) => size);
  const output = execFileSync(java, [...args, ...[LIVE, ...sizes].map(String)], { stdio: 'pipe' });
  return output.toString().trim().split('\n').map(Number);
}

export function measureAllocation(withNetty: boolean): void {
  const netty = withNetty ? timeNetty() : undefined;
  const rows = TARGETS.map(([size, target], i) => {
    // Not in turns: the garbage of one would be collected in the time of another.
    const [pool, slice, node] = [churnPool, churnSlices, churnNode].flatMap((churn) =>
      race((count) => churn(count, size)),
    );
    return [
      `${size}`,
      ...[pool, slice, node, netty?.[i]].map((time) => time?.toFixed(1) ?? '-'),
      atLeast(node / pool, target),
      netty ? atLeast(netty[i] / pool, 2) : '-',
    ];
  });
  printTable(
    `Allocate and release with ${LIVE} buffers live, in ns`,
    [
      'Bytes',
      'Pooled',
      'Slicing',
      'allocUnsafe',
      'Netty',
      'allocUnsafe / pooled',
      'Netty / pooled',
    ],
    rows,
  );
}
