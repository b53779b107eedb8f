import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { buildJava } from '../support/peers';
import { atLeast, median, printTable } from '../support/report';

const LIVE = 256;
const RUNS = 3;
/** Each size, and how many times faster than `Buffer.allocUnsafe` the pool should be. */
const TARGETS = [
  [64, 1],
  [1500, 6],
  [16384, 6],
];

/** The numbers that a program prints, one a line. */
function numbersFrom([command, ...args]: string[], ...sizes: number[]): number[] {
  const output = execFileSync(command, [...args, ...[LIVE, ...sizes].map(String)], {
    stdio: 'pipe',
  });
  return output.toString().trim().split('\n').map(Number);
}

export function measureAllocation(withNetty: boolean): void {
  const netty = withNetty
    ? numbersFrom(buildJava('bench/buffer/NettyAllocation.java'), ...TARGETS.map(([size]) => size))
    : undefined;
  const rows = TARGETS.map(([size, target], row) => {
    const runs = Array.from({ length: RUNS }, () =>
      ['pooled', 'slicing', 'node'].flatMap((name) =>
        numbersFrom([process.execPath, join(__dirname, 'churn.js'), name], size),
      ),
    );
    const [pool, slice, node] = runs[0].map((_, i) => median(runs.map((run) => run[i])));
    return [
      `${size}`,
      ...[pool, slice, node, netty?.[row]].map((time) => time?.toFixed(1) ?? '-'),
      atLeast(node / pool, target),
      netty ? atLeast(netty[row] / pool, 2) : '-',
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
