// usage: npm run bench -- allocations [--rounds N] [--seconds N]
// The bytes that a warmed-up server allocates on the JavaScript heap for each message. The figure
// depends much less on the machine than a rate does, so it shows small regressions.
import { commands, Contestant, type Load, runParts, script, type Timing } from '../sockets/race';
import { count, median, printMachine, printTable } from '../support/report';

const WARM_UP_SECONDS = 3;

const { millrace } = commands;
const tcp = (shape: string, mode: Load['mode'] = 'spin'): Load => ({
  mode,
  protocol: 'tcp',
  shape,
});
const udp = (shape: string): Load => ({ mode: 'spin', protocol: 'udp', shape });

const PATHS: [name: string, server: string[], load: Load][] = [
  ['TCP echo, synchronous', millrace('tcp-echo'), tcp('100x1x64')],
  ['TCP, async respond', millrace('tcp-respond'), tcp('100x1x64')],
  ['TCP, async respond', millrace('tcp-respond'), tcp('16x32x64')],
  ['UDP, async respond', millrace('udp-respond'), udp('256x1x64')],
  [
    'Group write, for each member',
    script('../push/server.js', 'millrace'),
    tcp('1000x64', 'fetch'),
  ],
  ['Short connection, synchronous', millrace('tcp-echo'), tcp('32x1x64', 'churn')],
  ['Short connection, async respond', millrace('tcp-respond'), tcp('32x1x64', 'churn')],
];

async function bytesPerMessage(command: string[], load: Load, timing: Timing): Promise<number> {
  await using server = await Contestant.start(command);
  await server.run(load, WARM_UP_SECONDS);
  await server.allocatedBytes();
  const rounds = [];
  while (rounds.length < timing.rounds) {
    const sample = await server.run(load, timing.seconds);
    rounds.push((await server.allocatedBytes()) / sample.count);
  }
  return median(rounds);
}

async function heap(timing: Timing): Promise<void> {
  const rows = [];
  for (const [name, command, load] of PATHS) {
    rows.push([name, load.shape, count(await bytesPerMessage(command, load, timing))]);
  }
  const title = 'Bytes allocated on the JavaScript heap for each message or short connection';
  printTable(title, ['Path', 'Shape', 'Bytes'], rows);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  // Each round opens its connections anew, and a long round makes their share small.
  return runParts(['--rounds', '3', '--seconds', '3', ...args], { heap });
}
