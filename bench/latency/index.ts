// usage: npm run bench -- latency [udp] [tcp] [--rounds N] [--seconds N]
import { commands, race, runParts, type Sample, type Timing } from '../sockets/race';
import { atMost, count, median, printMachine, printTable } from '../support/report';

async function measure(protocol: 'udp' | 'tcp', timing: Timing): Promise<void> {
  const service = `${protocol}-echo` as const;
  const peer = protocol === 'udp' ? 'node:dgram' : 'node:net';
  const servers: Record<string, string[]> = {
    [peer]: commands.node(service),
    'C loop': commands.c(service),
    ...(protocol === 'tcp' && { 'C, nested': commands.c('tcp-nested') }),
    millrace: commands.millrace(service),
  };
  const rows = [];
  for (const rate of [1000, 20_000]) {
    const samples = await race(servers, { mode: 'paced', protocol, shape: `8x${rate}x64` }, timing);
    for (const quantile of ['p50', 'p99'] as const) {
      const of = (each: Sample[]): number => median(each.map((sample) => sample[quantile]));
      const times = Object.values(samples).map((each) => of(each).toFixed(1));
      const ratio = of(samples.millrace) / of(samples[peer]);
      rows.push([count(rate), quantile, ...times, atMost(ratio, 1)]);
    }
  }
  printTable(
    `${protocol.toUpperCase()} echo at a fixed rate: round trip in µs`,
    ['Messages a second', 'Quantile', ...Object.keys(servers), 'To Node'],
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
