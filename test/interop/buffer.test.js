const { execFileSync } = require('node:child_process');
const { buildJava } = require('../../out/bench/support/peers');
const { kinds } = require('../buffer/support/kinds');
const {
  expectOutcomes,
  formatOperation,
  runRandomly,
  TYPES,
} = require('../buffer/support/operations');

const SEEDS = 30;
const STEPS = 200;

/** The calls on which docs/from-netty.md says that the two differ. The model test covers them. */
function isDeparture([method, ...args], buffer, { netty }) {
  const { capacity, writerIndex } = buffer;
  const [first, second] = args;
  if (method === 'bytesBefore' && args.length === 3) {
    return first < 0 || second < 0 || first + second > capacity;
  }
  if (method.startsWith('discard')) {
    // Netty lets the writer's mark go below 0 where it lies before the reader's.
    return buffer.writerMark < buffer.readerIndex && buffer.readerIndex < buffer.readerMark;
  }
  if (method === 'setZero' && second === 0) return first < 0 || first > capacity;
  if (method === 'setCapacity') return netty === 'duplicate' && first < writerIndex;
  // Netty stores the part of the value that fits, and then throws.
  const width = TYPES[/^set(\w+?)(LE)?$/.exec(method)?.[1]]?.width;
  return (
    netty === 'wrapped' && method.startsWith('set') && first < capacity && first + width > capacity
  );
}

const runs = new Map();

beforeAll(() => {
  const lines = [];
  for (const kind of kinds) {
    const ofKind = Array.from({ length: SEEDS }, (_, i) =>
      runRandomly(kind, i, STEPS, isDeparture),
    );
    runs.set(kind, ofKind);
    for (const { capacity, maxCapacity, steps } of ofKind) {
      lines.push(`new ${kind.netty} ${capacity} ${maxCapacity}`);
      lines.push(...steps.map(({ operation }) => formatOperation(operation)));
    }
  }
  const [java, ...args] = buildJava('test/interop/BufferPeer.java');
  const options = { input: lines.join('\n'), encoding: 'utf8', maxBuffer: 2 ** 28, stdio: 'pipe' };
  const outcomes = execFileSync(java, args, options).trimEnd().split('\n');
  for (const run of [...runs.values()].flat()) run.netty = outcomes.splice(0, STEPS);
});

test.each(kinds)("random operations on a $name buffer match Netty's", (kind) => {
  runs.get(kind).forEach((run, seed) => expectOutcomes(run, run.netty, `seed ${seed}`));
});
