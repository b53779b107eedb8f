// usage: npm run bench -- tls [echo] [handshakes] [idle] [sni-handshakes] [sni-echo]
//                                [--rounds N] [--seconds N]
import type { Socket } from 'node:net';
import { connect } from 'node:tls';
import { type Column, compare } from '../sockets/compare';
import { commands, runParts, script, type Timing } from '../sockets/race';
import { readIdentity, writeIdentity } from '../support/identity';
import { atLeast, atMost, count, printMachine, printTable } from '../support/report';
import { CONNECTIONS, costOfConnection } from '../tcp/memory';

type Servers = Record<'node:tls' | 'native engine' | 'node engine', string[]>;

type Loads = { mode: 'spin' | 'churn'; shapes: string[]; warmUp?: number };

/** The engines' ratios to Node's server. */
const ratios = (targets: Record<string, number>): Column[] => [
  [
    'Native, to node:tls',
    (rates, shape) => atLeast(rates['native engine'] / rates['node:tls'], targets[shape]),
  ],
  ['Node engine, to node:tls', (rates) => (rates['node engine'] / rates['node:tls']).toFixed(2)],
];

async function idle(servers: Servers, ca: string): Promise<void> {
  const secure = (socket: Socket): Socket =>
    connect({ socket, ca, servername: 'localhost' }).on('error', () => {});
  const costs: number[] = [];
  for (const command of Object.values(servers)) costs.push(await costOfConnection(command, secure));
  printTable(
    `${count(CONNECTIONS)} idle TLS connections: resident bytes for each`,
    [...Object.keys(servers), 'Native, to node:tls'],
    [[...costs.map(count), atMost(costs[1] / costs[0], 1)]],
  );
}

/** Races an `SniHandler` of 1,000 names with `peer`. */
function raceSni(title: string, peer: string, load: Loads, timing: Timing): Promise<unknown> {
  const start = (kind: string): [string, string[]] => [kind, script('../tls/sni-server.js', kind)];
  const servers = Object.fromEntries([peer, 'SniHandler'].map(start));
  return compare(title, servers, { ...load, protocol: 'sni' }, timing, [
    ['Ratio', (rates) => atLeast(rates.SniHandler / rates[peer], 1)],
  ]);
}

export async function run(args: string[]): Promise<void> {
  printMachine();
  await writeIdentity();
  const servers = {
    'node:tls': commands.node('tls-echo'),
    'native engine': commands.millrace('tls-echo', { engine: 'native' }),
    'node engine': commands.millrace('tls-echo', { engine: 'node' }),
  };
  const race = (
    title: string,
    mode: 'spin' | 'churn',
    targets: Record<string, number>,
  ): ((timing: Timing) => Promise<unknown>) => {
    const load = { mode, protocol: 'tls', shapes: Object.keys(targets) } as const;
    return (timing) => compare(title, servers, load, timing, ratios(targets));
  };
  return runParts(args, {
    echo: race('TLS echo: replies', 'spin', { '100x1x64': 1.3, '16x1x16384': 1.05 }),
    handshakes: race('Full handshakes, each with one echo and a close,', 'churn', { '32x1x64': 1 }),
    idle: () => idle(servers, readIdentity().cert),
    'sni-handshakes': (timing) =>
      raceSni(
        'Full handshakes by name',
        'SNICallback',
        { mode: 'churn', shapes: ['32x1x64'], warmUp: 20 },
        timing,
      ),
    'sni-echo': (timing) =>
      raceSni(
        'TLS echo by name: replies',
        'TlsHandler',
        { mode: 'spin', shapes: ['100x1x64', '16x1x16384'] },
        timing,
      ),
  });
}
