// usage: npm run bench -- codec [--corpus DIR] [--codec NAME] [--millis N]
//                               [--only speed|messages|small|kernels|memory]
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { Lz4FrameEncoder } from 'millrace';
import { atLeast, atMost, count, median, printMachine, printTable } from '../support/report';
import { CODECS } from './codecs';
import { generateCorpus, readCorpus } from './data';
import { type JavaPeer, startJavaPeer } from './java-peer';
import { compareKernels } from './kernels';
import { encode, time, type Timing } from './speed';

const BULK = 65536;
const SMALL = 256;
const ROUNDS = 5;
/** How many rounds' time the compilers get first. */
const WARM_UP = 4;

interface Setup {
  readonly names: string[];
  readonly plain: Buffer;
  /** Holds `plain`, for other processes. */
  readonly file: string;
  /** How long each side runs in one round. */
  readonly millis: number;
  readonly java: JavaPeer;
}

/** Takes turns, so that both sides meet the same noise. The first round only warms them up. */
async function race(setup: Setup, name: string, writeSize: number): Promise<Timing[]> {
  const { plain, file, millis, java } = setup;
  const sides: Timing[][] = [[], []];
  for (let round = 0; round <= ROUNDS; round++) {
    const span = round > 0 ? millis : WARM_UP * millis;
    sides[0].push(await time(CODECS[name], plain, writeSize, span));
    const answer = await java.ask('time', name, file, writeSize, span);
    const [size, encode, decode] = answer.split(' ').map(Number);
    sides[1].push({ size, encode, decode });
  }
  return sides.map(([{ size }, ...rounds]) => ({
    size,
    encode: median(rounds.map((round) => round.encode)),
    decode: median(rounds.map((round) => round.decode)),
  }));
}

async function compare(setup: Setup, writeSize: number): Promise<void> {
  const rows: string[][] = [];
  const speed = (seconds: number): string => count(setup.plain.length / seconds / 1e6);
  for (const name of setup.names) {
    const [ours, theirs] = await race(setup, name, writeSize);
    const targets = { [BULK]: CODECS[name].targets, [SMALL]: CODECS[name].smallTargets }[writeSize];
    const speeds = (['encode', 'decode'] as const).flatMap((way, i) => {
      const ratio = theirs[way] / ours[way];
      const verdict = targets ? atLeast(ratio, targets[i]) : ratio.toFixed(2);
      return [`${speed(ours[way])} / ${speed(theirs[way])}`, verdict];
    });
    const size = ours.size / theirs.size;
    const sizes = [count(ours.size), CODECS[name].targets ? atMost(size, 1.03) : size.toFixed(2)];
    rows.push([name, CODECS[name].peer, ...speeds, ...sizes]);
  }
  printTable(
    `Flushed writes of ${count(writeSize)} bytes: plain MB/s, ours / the peer's`,
    ['Codec', 'Peer', 'Encode', 'Ratio', 'Decode', 'Ratio', 'Bytes', 'Ratio'],
    rows,
  );
}

/** FastLZ has never had a package's fixed cost, so it shows what a small message has to cost. */
async function compareWithFastLz({ names, plain, millis }: Setup): Promise<void> {
  const chosen = names.filter((name) => ['snappy', 'lz4'].includes(name));
  const rounds: Timing[][] = [];
  for (let round = 0; round <= ROUNDS && chosen.length > 0; round++) {
    const timings: Timing[] = [];
    for (const name of ['fastlz-1', ...chosen]) {
      timings.push(await time(CODECS[name], plain, SMALL, millis));
    }
    if (round > 0) rounds.push(timings);
  }
  const ratio = (i: number, way: 'encode' | 'decode'): string =>
    atLeast(median(rounds.map(([fastLz, ...rest]) => fastLz[way] / rest[i][way])), 0.8);
  printTable(
    `Flushed writes of ${SMALL} bytes: speed as a multiple of our fastlz-1`,
    ['Codec', 'Encode', 'Decode'],
    chosen.map((name, i) => [name, ratio(i, 'encode'), ratio(i, 'decode')]),
  );
}

function compareHighCompression({ plain, file }: Setup): void {
  const encoder = new Lz4FrameEncoder({ format: 'frame', highCompression: true });
  const ours = encode(encoder, plain, BULK).length;
  const theirs = execFileSync('lz4', ['-9', '-B4', '-c', file], {
    maxBuffer: Infinity,
    stdio: 'pipe',
  }).length;
  printTable(
    'LZ4 frames with high compression, in 64 KiB blocks',
    ['Bytes', 'lz4 -9', 'Ratio'],
    [[count(ours), count(theirs), atMost(ours / theirs, 1.05)]],
  );
}

const SCENARIOS = {
  socket: 'Both ends of a socket',
  streams: 'Both streams',
  'slow-handler': 'Zeros to a slow handler',
  'slow-stream': 'Zeros to a slow stream',
};

function measureMemory({ names, file }: Setup): void {
  const peaks = (name: string, scenario: string): string => {
    const args = [join(__dirname, 'memory.js'), name, scenario, file];
    const output = execFileSync(process.execPath, args, { encoding: 'utf8' });
    return (JSON.parse(output) as number[]).map(count).join(', ');
  };
  // The other two differ from these only in an engine that keeps nothing between blocks.
  const chosen = names.filter(
    (name) => names.length === 1 || !['fastlz-1', 'lz4-high'].includes(name),
  );
  printTable(
    'Peak resident MiB after each quarter of 1 GiB',
    ['Codec', ...Object.values(SCENARIOS)],
    chosen.map((name) => [name, ...Object.keys(SCENARIOS).map((each) => peaks(name, each))]),
  );
}

const PARTS: Record<string, (setup: Setup) => Promise<void> | void> = {
  async speed(setup) {
    await compare(setup, BULK);
    compareHighCompression(setup);
  },
  async messages(setup) {
    for (const size of [SMALL, 1024]) await compare(setup, size);
  },
  small: compareWithFastLz,
  kernels: ({ plain }) => compareKernels(plain),
  memory: measureMemory,
};

function choose(option: string, value: string | undefined, table: object): string[] {
  const names = Object.keys(table);
  if (value === undefined) return names;
  if (names.includes(value)) return [value];
  throw new Error(`--${option} must be one of ${names.join(', ')}`);
}

export async function run(args: string[]): Promise<void> {
  const text = { type: 'string' } as const;
  const options = { corpus: text, only: text, codec: text, millis: text };
  const { values } = parseArgs({ args, options });
  const parts = choose('only', values.only, PARTS);
  const names = choose('codec', values.codec, CODECS);
  const millis = Number(values.millis ?? 300);
  if (!Number.isInteger(millis) || millis < 1) throw new Error('--millis must be 1 or more');
  const plain = values.corpus === undefined ? generateCorpus() : readCorpus(values.corpus);

  printMachine();
  console.log(`${count(plain.length)} bytes of ${values.corpus ? 'corpus' : 'generated data'}`);
  const java = startJavaPeer();
  const folder = mkdtempSync(join(tmpdir(), 'millrace-codec-'));
  try {
    const file = join(folder, 'plain');
    writeFileSync(file, plain);
    for (const part of parts) await PARTS[part]({ names, plain, file, millis, java });
  } finally {
    await java.stop();
    rmSync(folder, { recursive: true });
  }
}
