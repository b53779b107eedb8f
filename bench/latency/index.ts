// usage: npm run bench -- latency [udp] [tcp] [--rounds N] [--seconds N]
import { commands, race, runParts, type Sample, type Timing } from '../sockets/race';
import { atMost, count, median, printMachine, printTable } from '../support/report';

async function measure(protocol: 'udp' | 'tcp', timing: Timing): Promise<void> {
  const service = `${protocol}-echo` as const;
  const servers = {
    node: commands.node(service),
    c: commands.c(service),
    ours: commands.millrace(service),
  };
  const rows = [];
  for (const rate of [1000, 20_000]) {
    const samples = await race(servers, { mode: 'paced', protocol, shape: `8x${rate}x64` }, timing);
    for (const quantile of ['p50', 'p99'] as const) {
      const of = (each: Sample[]): number => median(each.map((sample) => sample[quantile]));
      const [node, c, ours] = [samples.node, samples.c, samples.ours].map(of);
      const times = [node, c, ours].map((time) => time.toFixed(1));
      rows.push([count(rate), quantile, ...times, atMost(ours / node, 1)]);
    }
  }
  const peer = protocol === 'udp' ? 'node:dgram' : 'node:net';
  printTable(
    `${protocol.toUpperCase()} echo at a fixed rate: round trip in µs`,
    ['Messages a second', 'Quantile', peer, 'C loop', 'millrace', 'To Node'],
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
