// usage: npm run bench -- udp [echo] [async] [dgram] [receive] [threads] [memory] [--rounds N] [--seconds N]
import { compare, megabytes } from '../sockets/compare';
import { commands, Contestant, perSecond, race, runParts, type Timing } from '../sockets/race';
import { atLeast, atMost, count, printMachine, printTable } from '../support/report';

const { c, millrace, node } = commands;
const ECHO = { mode: 'spin', protocol: 'udp' } as const;

function echo(timing: Timing): Promise<unknown> {
  const servers = {
    'node:dgram': node('udp-echo'),
    'C loop': c('udp-echo'),
    'C with GSO': c('udp-gso'),
    millrace: millrace('udp-echo'),
  };
  const shapes = ['64x4x64', '256x1x64', '8x32x1200'];
  return compare('UDP echo: replies', servers, { ...ECHO, shapes }, timing, [
    ['To dgram', (rates) => (rates.millrace / rates['node:dgram']).toFixed(2)],
    ['To C', (rates) => atLeast(rates.millrace / rates['C loop'], 0.85)],
    ['To C with GSO', (rates) => (rates.millrace / rates['C with GSO']).toFixed(2)],
  ]);
}

function asyncEcho(timing: Timing): Promise<unknown> {
  const servers = {
    'C loop': c('udp-echo'),
    writeAndFlush: millrace('udp-async'),
    'for await': millrace('udp-loop'),
    respond: millrace('udp-respond'),
  };
  const targets: Record<string, number> = { '64x4x64': 1, '256x1x64': 0.85 };
  const load = { ...ECHO, shapes: Object.keys(targets) };
  return compare('UDP echo from async code: replies', servers, load, timing, [
    ['writeAndFlush to C', (rates) => atLeast(rates.writeAndFlush / rates['C loop'], 0.85)],
    ['for await to C', (rates) => atLeast(rates['for await'] / rates['C loop'], 0.75)],
    ['respond to C', (rates, shape) => atLeast(rates.respond / rates['C loop'], targets[shape])],
  ]);
}

function dgram(timing: Timing): Promise<unknown> {
  const servers = {
    'node:dgram': node('udp-echo'),
    'millrace/dgram': node('udp-echo', 'millrace/dgram'),
  };
  const targets: Record<string, number> = { '64x4x64': 2.5, '256x1x64': 1.5 };
  const load = { ...ECHO, shapes: Object.keys(targets) };
  return compare('One program with its import changed: replies', servers, load, timing, [
    [
      'Ratio',
      (rates, shape) => atLeast(rates['millrace/dgram'] / rates['node:dgram'], targets[shape]),
    ],
  ]);
}

function receive(timing: Timing): Promise<unknown> {
  const servers = {
    'node:dgram': node('udp-sink'),
    'C loop': c('udp-sink'),
    millrace: millrace('udp-sink'),
    'with GRO': millrace('udp-sink', { options: { gro: true } }),
  };
  const load = { mode: 'flood', protocol: 'udp', shapes: ['64x32x64', '8x32x1200'] } as const;
  return compare(
    'Receive only: datagrams',
    servers,
    { ...load, shapes: [...load.shapes] },
    timing,
    [
      ['To dgram', (rates) => (rates.millrace / rates['node:dgram']).toFixed(2)],
      ['To C', (rates) => atLeast(rates.millrace / rates['C loop'], 0.75)],
      ['With GRO, to C', (rates) => (rates['with GRO'] / rates['C loop']).toFixed(2)],
    ],
  );
}

/** The load has no core of its own here, so the figure is replies by the clock. */
async function threads(timing: Timing): Promise<void> {
  const rows = [];
  for (const [shape, balance] of [
    ['64x4x64', 'flow'],
    ['1x64x64', 'random'],
  ]) {
    const servers = {
      one: millrace('udp-slow', { threads: 1 }),
      two: millrace('udp-slow', { threads: 2, balance }),
    };
    const samples = await race(servers, { mode: 'wait', protocol: 'udp', shape }, timing);
    const [one, two] = [samples.one, samples.two].map(perSecond);
    rows.push([shape, balance, count(one), count(two), atLeast(two / one, 1.7)]);
  }
  const header = ['Shape', 'Balance', 'One thread', 'Two threads', 'Ratio'];
  printTable('A handler that takes 50 µs: replies a second', header, rows);
}

/** V8 enlarges its young generation in steps, up to a limit, so one row starts at that limit. */
async function memory(): Promise<void> {
  const [program, ...args] = millrace('udp-echo');
  const settings = { default: [], 'full from the start': ['--min-semi-space-size=16'] };
  const rows = [];
  for (const [name, flags] of Object.entries(settings)) {
    await using server = await Contestant.start([program, ...flags, ...args]);
    const resident = [];
    let packets = 0;
    for (const goal of [1e6, 1e7]) {
      while (packets < goal)
        packets += (await server.run({ ...ECHO, shape: '64x4x64' }, 0.25)).count;
      resident.push(await server.residentBytes());
    }
    rows.push([name, ...resident.map(megabytes), atMost(resident[1] / resident[0], 1.05)]);
  }
  const header = ["V8's young generation", 'After 1 million packets', 'After 10 million', 'Ratio'];
  printTable('Resident memory of the echo server', header, rows);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { echo, async: asyncEcho, dgram, receive, threads, memory });
}
