// Runs servers side by side under the load generator.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { CERT_FILE, KEY_FILE } from '../support/identity';
import { buildC, buildJava } from '../support/peers';
import { Program } from '../support/program';
import { median } from '../support/report';

export type Service =
  | `udp-${'echo' | 'slow' | 'sink' | 'gso' | 'async' | 'loop' | 'respond'}`
  | `tcp-${'echo' | 'single' | 'nested' | 'rpc' | 'frames' | 'async' | 'respond' | 'broadcast'}`
  | `tls-${'echo' | 'async' | 'respond'}`;

export const script = (name: string, ...args: string[]): string[] => [
  process.execPath,
  '--expose-gc',
  join(__dirname, name),
  ...args,
];

const IDENTITY = [CERT_FILE, KEY_FILE];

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
  c: (service: Service) => [buildC('bench/sockets/c-loop.c', '-lssl'), service, ...IDENTITY],
  netty: (service: Service) => [
    ...buildJava('bench/sockets/NettyServer.java'),
    service,
    ...IDENTITY,
  ],
};

export interface Load {
  readonly mode: 'spin' | 'wait' | 'share' | 'flood' | 'paced' | 'churn' | 'fetch';
  readonly protocol: 'udp' | 'tcp' | 'tls' | 'sni';
  /** Flows, messages in flight on each (or a second, when paced), and bytes: `64x4x64`. `fetch` has no second. */
  readonly shape: string;
  /** Seconds, for a load of so few events that compilers need longer than usual. */
  readonly warmUp?: number;
  /** The C source of a load for another protocol. It takes the port, the server's id, seconds and the shape. */
  readonly source?: string;
  /** What that load takes ahead of those. */
  readonly args?: string[];
}

export interface Sample {
  readonly count: number;
  readonly seconds: number;
  readonly cpuSeconds: number;
}

export interface Timing {
  readonly rounds: number;
  readonly seconds: number;
}

/** A server in a process of its own. If it is pinned it has core 0, and its load core 1. */
export class Contestant {
  port = 0;
  private readonly server: Program;

  private constructor(
    command: string[],
    private readonly isPinned: boolean,
  ) {
    this.server = new Program(this.onCore(0, command));
  }

  static async start(command: string[], isPinned = true): Promise<Contestant> {
    const contestant = new Contestant(command, isPinned);
    contestant.port = Number(await contestant.server.nextLine());
    return contestant;
  }

  async run(load: Load, seconds: number): Promise<Sample> {
    const [program, ...args] = this.loadCommand(load, seconds);
    return JSON.parse((await promisify(execFile)(program, args)).stdout) as Sample;
  }

  loadCommand({ mode, protocol, shape, source, args = [] }: Load, seconds: number): string[] {
    const numbers = [this.port, this.server.pid, seconds, ...shape.split('x')].map(String);
    if (source !== undefined) return this.onCore(1, [buildC(source), ...args, ...numbers]);
    if (mode === 'fetch') return this.onCore(1, [buildC('bench/push/fetch.c'), ...numbers]);
    const load = buildC('bench/sockets/load.c', '-lssl');
    return this.onCore(1, [load, mode, protocol, ...numbers]);
  }

  /** After a full collection. Only a Node server answers. */
  async residentBytes(): Promise<number> {
    return Number(await this.server.ask());
  }

  /** On the JavaScript heap, since the last call. Only a Node server answers. */
  async allocatedBytes(): Promise<number> {
    return Number(await this.server.ask('allocated'));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.server[Symbol.asyncDispose]();
  }

  private onCore(core: number, command: string[]): string[] {
    return this.isPinned ? ['taskset', '-c', String(core), ...command] : command;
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
      await contestant.run(load, load.warmUp ?? warmUp);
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
