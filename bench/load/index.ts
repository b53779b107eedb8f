// usage: npm run bench -- load [--rounds N]
// How long a process takes to load each entry point and exit, beside one that loads nothing.
import { execFileSync } from 'node:child_process';
import { performance } from 'node:perf_hooks';
import { parseArgs } from 'node:util';
import { atMost, median, printMachine, printTable } from '../support/report';

/** The most that loading may add, as a part of the empty process's time. */
const LIMIT = 0.9;
const ENTRIES = ['millrace', 'millrace/dgram'];

function timeOf(entry?: string): number {
  const args = [require.resolve('./program'), ...(entry ? [entry] : [])];
  const start = performance.now();
  execFileSync(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit'] });
  return performance.now() - start;
}

export function run(args: string[]): void {
  const { values } = parseArgs({ args, options: { rounds: { type: 'string', default: '40' } } });
  const length = Number(values.rounds);
  if (!(length >= 1)) throw new Error('The arguments are: [--rounds N]');
  printMachine();
  // The rounds are interleaved, so that drift affects all programs alike.
  const rounds = Array.from({ length }, () => [undefined, ...ENTRIES].map(timeOf));
  const [empty, ...loaded] = rounds[0].map((_, i) => median(rounds.map((round) => round[i])));
  printTable(
    'Milliseconds from the start of a process to its exit',
    ['Entry point', 'Empty Node', 'With require()', 'Added, to empty'],
    loaded.map((time, i) => [
      ENTRIES[i],
      empty.toFixed(1),
      time.toFixed(1),
      atMost(time / empty - 1, LIMIT),
    ]),
  );
}
