// usage: npm run bench -- portable [udp] [tcp] [--rounds N] [--seconds N]
import { compare } from '../sockets/compare';
import { commands, runParts, type Timing } from '../sockets/race';
import { atLeast, printMachine } from '../support/report';

const TARGET = 0.7;

function echo(protocol: 'udp' | 'tcp', shapes: string[], timing: Timing): Promise<unknown> {
  const service = `${protocol}-echo` as const;
  const servers = {
    Node: commands.node(service),
    portable: ['env', 'MILLRACE_TRANSPORT=portable', ...commands.millrace(service)],
  };
  const title = `${protocol.toUpperCase()} echo on the portable transport: replies`;
  return compare(title, servers, { mode: 'spin', protocol, shapes }, timing, [
    ['Ratio', (rates) => atLeast(rates.portable / rates.Node, TARGET)],
  ]);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, {
    udp: (timing) => echo('udp', ['64x4x64', '256x1x64', '8x32x1200'], timing),
    tcp: (timing) => echo('tcp', ['100x1x64', '16x1x16384', '16x32x64'], timing),
  });
}
