// The examples at real work, each on one core beside what it would replace.
// usage: npm run bench -- examples [dns] [statsd] [--rounds N] [--seconds N]
import { execFile } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { perCpuSecond, perSecond, runParts, type Sample, type Timing } from '../sockets/race';
import { ROOT } from '../support/peers';
import { Program } from '../support/program';
import { count, printMachine, printTable } from '../support/report';

const SCRATCH = join(ROOT, 'out/bench-examples');
const WARM_UP_SECONDS = 2;

interface Server extends AsyncDisposable {
  readonly program: Program;
  readonly port: number;
}

/** Loads a server for some seconds, and resolves to how many messages it handled and lost. */
type Load = (port: number, seconds: number) => Promise<{ count: number; lost: number }>;
type Result = Sample & { readonly lost: number };

const node = (file: string, ...args: string[]): string[] => [
  process.execPath,
  join(ROOT, file),
  ...args,
];

/** The server's first line says that it listens, and unless `port` is given, where. */
async function start(command: string[], port?: number): Promise<Server> {
  const program = new Program(['taskset', '-c', '0', ...command]);
  const line = await program.nextLine();
  port ??= Number(/port (\d+)/.exec(line)![1]);
  return { program, port, [Symbol.asyncDispose]: () => program[Symbol.asyncDispose]() };
}

async function onLoadCore(command: string[]): Promise<string> {
  return (await promisify(execFile)('taskset', ['-c', '1', ...command])).stdout;
}

/** Of all its threads, kernel included. */
function cpuSecondsOf({ pid }: Program): number {
  const nanoseconds = (task: string): number =>
    parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'latin1'));
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + nanoseconds(task), 0) / 1e9;
}

/** Each server's results. The rounds are interleaved, so that drift affects all alike. */
async function race(
  servers: Server[],
  load: Load,
  { rounds, seconds }: Timing,
): Promise<Result[][]> {
  const results = servers.map((): Result[] => []);
  for (const { port } of servers) await load(port, WARM_UP_SECONDS);
  for (let round = 0; round < rounds; round++) {
    for (const [i, { program, port }] of servers.entries()) {
      const before = cpuSecondsOf(program);
      const counts = await load(port, seconds);
      results[i].push({ ...counts, seconds, cpuSeconds: cpuSecondsOf(program) - before });
    }
  }
  return results;
}

const lostIn = (results: Result[]): string =>
  count(results.reduce((sum, { lost }) => sum + lost, 0));

async function dns(timing: Timing): Promise<void> {
  const queries = join(SCRATCH, 'queries');
  const names = ['www A', 'www AAAA', 'blog A', 'mail A', 'none A'];
  writeFileSync(queries, names.map((each) => `${each.replace(' ', '.example.test ')}\n`).join(''));
  const load: Load = async (port, seconds) => {
    const target = ['-s', '127.0.0.1', '-p', String(port), '-d', queries];
    const output = await onLoadCore([
      'dnsperf',
      ...target,
      '-c',
      '16',
      '-q',
      '200',
      '-l',
      String(seconds),
    ]);
    const figure = (name: string): number =>
      Number(new RegExp(`Queries ${name}: +(\\d+)`).exec(output)![1]);
    return { count: figure('completed'), lost: figure('lost') };
  };
  await using theirs = await start(node('out/bench/examples/node-dns.js'));
  await using ours = await start(node('out/examples/dns/main.js', '--port', '0', '--threads', '1'));
  const results = await race([theirs, ours], load, timing);
  printTable(
    'The DNS example under dnsperf',
    ['Server', 'Answers a second', 'For each second of CPU', 'Ratio', 'Lost'],
    results.map((each, i) => [
      ['node:dgram', 'millrace'][i],
      count(perSecond(each)),
      count(perCpuSecond(each)),
      (perCpuSecond(each) / perCpuSecond(results[0])).toFixed(2),
      lostIn(each),
    ]),
  );
}

/** The `statsd` package, at the version that the interop tests pin. */
async function startStatsd(): Promise<Server> {
  const { installTools } = createRequire(join(ROOT, 'package.json'))('./test/support/tools') as {
    installTools: (folder: string) => Promise<string>;
  };
  const tools = await installTools(join(ROOT, 'test/interop/dgram/tools'));
  // It does not say which port it got, so it is given one that was free a moment ago.
  const probe = createSocket('udp4').bind(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const [config, management] = ['statsd.json', 'management'].map((name) => join(SCRATCH, name));
  rmSync(management, { force: true });
  writeFileSync(
    config,
    JSON.stringify({ address: '127.0.0.1', port, mgmt_port: management, backends: [] }),
  );
  const server = await start([process.execPath, join(tools, 'statsd/stats.js'), config], port);
  while (!(await server.program.nextLine()).includes('server is up'));
  return server;
}

function dropsAt(port: number): number {
  const local = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const rows = readFileSync('/proc/net/udp', 'latin1')
    .split('\n')
    .map((row) => row.trim().split(/ +/));
  return Number(rows.find((row) => row[1] === local)!.at(-1));
}

async function statsd(timing: Timing): Promise<void> {
  await using theirs = await startStatsd();
  await using ours = await start(
    node('out/examples/statsd/main.js', '--serve', '--port', '0', '--threads', '1'),
  );
  const rows = [];
  for (const [lines, rate] of [
    [1, 40_000],
    [20, 5000],
  ]) {
    const load: Load = async (port, seconds) => {
      const before = dropsAt(port);
      const args = [port, seconds, rate, lines].map(String);
      const sent = Number(await onLoadCore(node('out/bench/examples/statsd-load.js', ...args)));
      const dropped = dropsAt(port) - before;
      return { count: (sent - dropped) * lines, lost: dropped * lines };
    };
    const results = await race([theirs, ours], load, timing);
    const rates = results.map(perCpuSecond);
    rows.push([
      String(lines),
      count(rate),
      ...rates.map(count),
      (rates[1] / rates[0]).toFixed(2),
      ...results.map(lostIn),
    ]);
  }
  printTable(
    'StatsD lines for each second of server CPU',
    [
      'Lines in a datagram',
      'Datagrams a second',
      'statsd',
      'millrace',
      'Ratio',
      'Lost by statsd',
      'Lost by millrace',
    ],
    rows,
  );
}

export function run(args: string[]): Promise<void> {
  printMachine();
  mkdirSync(SCRATCH, { recursive: true });
  return runParts(args, { dns, statsd });
}
