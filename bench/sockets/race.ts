// Runs servers side by side under the load generator.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { parseArgs, promisify } from 'node:util';
import { buildC, buildJava } from '../support/peers';
import { median } from '../support/report';

export type Service =
  `udp-${'echo' | 'slow' | 'sink' | 'gso'}` | `tcp-${'echo' | 'nested' | 'rpc'}`;

const script = (name: string, ...args: string[]): string[] => [
  process.execPath,
  '--expose-gc',
  join(__dirname, name),
  ...args,
];

/** The command that starts each kind of server. */
export const commands = {
  millrace: (service: Service, options = {}) =>
    script('millrace-server.js', service, JSON.stringify(options)),
  withoutRing: (service: Service): string[] => [
    'env',
    'MILLRACE_IO_URING=off',
    ...commands.millrace(service),
  ],
  node: (service: Service, dgram = 'node:dgram') => script('node-server.js', service, dgram),
  c: (service: Service) => [buildC('bench/sockets/c-loop.c'), service],
  netty: (service: Service) => [...buildJava('bench/sockets/NettyServer.java'), service],
};

export interface Load {
  readonly mode: 'spin' | 'wait' | 'flood' | 'paced';
  readonly protocol: 'udp' | 'tcp';
  /** Flows, messages in flight on each (or a second, when paced), and bytes: `64x4x64`. */
  readonly shape: string;
}

export interface Sample {
  readonly count: number;
  readonly seconds: number;
  readonly cpuSeconds: number;
  /** In microseconds, when paced. */
  readonly p50: number;
  readonly p99: number;
}

export interface Timing {
  readonly rounds: number;
  readonly seconds: number;
}

/** A server in a process of its own. If it is pinned it has core 0, and its load core 1. */
export class Contestant {
  port = 0;
  private readonly child: ChildProcess;
  private readonly lines: AsyncIterator<string>;

  private constructor(
    private readonly command: string[],
    private readonly isPinned: boolean,
  ) {
    const [program, ...args] = this.onCore(0, command);
    this.child = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.lines = createInterface({ input: this.child.stdout! })[Symbol.asyncIterator]();
  }

  static async start(command: string[], isPinned = true): Promise<Contestant> {
    const contestant = new Contestant(command, isPinned);
    contestant.port = await contestant.nextNumber();
    return contestant;
  }

  async run({ mode, protocol, shape }: Load, seconds: number): Promise<Sample> {
    const numbers = [this.port, this.child.pid, seconds].map(String);
    const load = [buildC('bench/sockets/load.c'), mode, protocol, ...numbers, ...shape.split('x')];
    const [program, ...args] = this.onCore(1, load);
    return JSON.parse((await promisify(execFile)(program, args)).stdout) as Sample;
  }

  /** After a full collection. Only a Node server answers. */
  residentBytes(): Promise<number> {
    this.child.stdin!.write('\n');
    return this.nextNumber();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }

  private onCore(core: number, command: string[]): string[] {
    return this.isPinned ? ['taskset', '-c', String(core), ...command] : command;
  }

  private async nextNumber(): Promise<number> {
    const line = await this.lines.next();
    if (line.done) throw new Error(`The server has ended: ${this.command.join(' ')}`);
    return Number(line.value);
  }
}

/** Each server's samples, by name. The rounds are interleaved, so that drift affects all alike. */
export async function race<Name extends string>(
  servers: Record<Name, string[]>,
  load: Load,
  { rounds, seconds }: Timing,
): Promise<Record<Name, Sample[]>> {
  const running: { name: string; contestant: Contestant; samples: Sample[] }[] = [];
  try {
    for (const [name, command] of Object.entries<string[]>(servers)) {
      const contestant = await Contestant.start(command, load.mode !== 'wait');
      running.push({ name, contestant, samples: [] });
      // Compilers share the server's core, and Java's takes the longest.
      const warmUp = command[0] === 'java' ? 6 : command.includes(process.execPath) ? 1.5 : 0.2;
      // A trickle would leave them compiling throughout the rounds.
      if (load.mode === 'paced')
        await contestant.run({ ...load, mode: 'spin', shape: '1x1x64' }, 2);
      await contestant.run(load, warmUp);
    }
    for (let round = 0; round < rounds; round++) {
      for (const { contestant, samples } of running) {
        samples.push(await contestant.run(load, seconds));
      }
    }
    const entries = running.map(({ name, samples }) => [name, samples]);
    return Object.fromEntries(entries) as Record<Name, Sample[]>;
  } finally {
    for (const { contestant } of running) await contestant[Symbol.asyncDispose]();
  }
}

export const perCpuSecond = (samples: Sample[]): number =>
  median(samples.map(({ count, cpuSeconds }) => count / cpuSeconds));

export const perSecond = (samples: Sample[]): number =>
  median(samples.map(({ count, seconds }) => count / seconds));

/** Runs the parts that the arguments name, or all. `--rounds` and `--seconds` set the timing. */
export async function runParts(
  args: string[],
  parts: Record<string, (timing: Timing) => Promise<unknown>>,
): Promise<void> {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      rounds: { type: 'string', default: '15' },
      seconds: { type: 'string', default: '0.5' },
    },
  });
  const timing = { rounds: Number(values.rounds), seconds: Number(values.seconds) };
  const names = Object.keys(parts);
  if (!(timing.rounds >= 1 && timing.seconds > 0) || positionals.some((p) => !names.includes(p))) {
    throw new Error(`The arguments are: [${names.join('] [')}] [--rounds N] [--seconds N]`);
  }
  for (const name of positionals.length > 0 ? positionals : names) await parts[name](timing);
}
