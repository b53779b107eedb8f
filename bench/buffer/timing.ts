import { performance } from 'node:perf_hooks';
import { median } from '../support/report';

/** Does its work `count` times. */
export type Work = (count: number) => unknown;

const ROUND_MS = 20;
const ROUNDS = 9;

function time(work: Work, count: number): number {
  const start = performance.now();
  work(count);
  return performance.now() - start;
}

/** The median nanoseconds for each, taken in turns so that all meet the same conditions. */
export function race(...contenders: Work[]): number[] {
  const counts = contenders.map((work) => {
    let count = 1024;
    for (let i = 0; i < 50; i++) work(count);
    while (time(work, count) < ROUND_MS) count *= 2;
    return count;
  });
  const rounds = Array.from({ length: ROUNDS }, () =>
    contenders.map((work, i) => (time(work, counts[i]) * 1e6) / counts[i]),
  );
  return contenders.map((_, i) => median(rounds.map((round) => round[i])));
}
