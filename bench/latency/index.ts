// usage: npm run bench -- latency [udp] [tcp] [--rounds N] [--seconds N]
import { commands, runParts, type Timing } from '../sockets/race';
import { atMost, count, median, printMachine, printTable } from '../support/report';
import { takeTurns } from './turns';

const FLOWS = 8;
const RATES = [1000, 20_000];

function percentile(times: number[], percent: number): number {
  return Float64Array.from(times).sort()[Math.floor((times.length * percent) / 100)];
}

async function measure(protocol: 'udp' | 'tcp', timing: Timing): Promise<void> {
  const service = `${protocol}-echo` as const;
  const peer = protocol === 'udp' ? 'node:dgram' : 'node:net';
  const shown: Record<string, string[]> = {
    [peer]: commands.node(service),
    'C loop': commands.c(service),
    ...(protocol === 'tcp' && { 'C, nested': commands.c('tcp-nested') }),
    millrace: commands.millrace(service),
  };
  // A second copy of the peer shows how small a difference the run can tell.
  const beside: Record<string, string[]> = {
    ...(protocol === 'tcp' && { 'With one handler': commands.millrace('tcp-single') }),
    'Node to itself': shown[peer],
  };
  const servers = { ...shown, ...beside };
  const rows = [];
  for (const rate of RATES) {
    const rounds = await takeTurns(servers, { protocol, flows: FLOWS, rate }, timing);
    for (const percent of [50, 99]) {
      const of = (name: string): number[] => rounds[name].map((all) => percentile(all, percent));
      const peers = of(peer);
      // Round by round, so that the machine's drift cancels out.
      const toPeer = (name: string): number => median(of(name).map((time, i) => time / peers[i]));
      rows.push([
        count(rate),
        `p${percent}`,
        ...Object.keys(shown).map((name) => median(of(name)).toFixed(1)),
        atMost(toPeer('millrace'), 1),
        ...Object.keys(beside).map((name) => toPeer(name).toFixed(2)),
      ]);
    }
  }
  printTable(
    `${protocol.toUpperCase()} echo at a fixed rate: round trip in µs`,
    ['Messages a second', 'Quantile', ...Object.keys(shown), 'To Node', ...Object.keys(beside)],
    rows,
  );
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, {
    udp: (timing) => measure('udp', timing),
    tcp: (timing) => measure('tcp', timing),
  });
}
