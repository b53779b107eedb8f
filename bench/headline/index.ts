// usage: npm run bench -- headline [--rounds N] [--seconds N]
// Races an async `respond` against Node, Netty and C, and draws docs/throughput.svg.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Column, compare, type Rates } from '../sockets/compare';
import { commands, runParts, type Timing } from '../sockets/race';
import { writeIdentity } from '../support/identity';
import { ROOT } from '../support/peers';
import { printMachine } from '../support/report';

const WIDTH = 720;
const BARS_FROM = 250;
const ROW = 18;
const SHAPES = { udp: ['64x4x64'], tcp: ['100x1x64', '16x32x64'], tls: ['100x1x64'] };

function text(x: number, y: number, words: string, attributes = ''): string {
  return `<text x="${x.toFixed(0)}" y="${y}" ${attributes}>${words}</text>`;
}

/** One group of bars for each shape, in multiples of its first server, which is Node's own. */
function draw(groups: [title: string, rates: Rates][]): string {
  const ratios = (rates: Rates): number[] =>
    Object.values(rates).map((rate, _, [node]) => rate / node);
  const scale =
    (WIDTH - BARS_FROM - 50) / Math.max(...groups.flatMap(([, rates]) => ratios(rates)));
  const title = "Replies for each second of server CPU, as multiples of Node's own sockets";
  const marks = [text(12, 24, title, 'font-weight="bold"')];
  let y = 36;
  for (const [shape, rates] of groups) {
    y += 10;
    marks.push(text(12, y + 12, shape));
    Object.keys(rates).forEach((name, i) => {
      const ratio = ratios(rates)[i];
      const fill = name === 'millrace' ? '#0b6fa4' : '#b4bcc4';
      marks.push(
        text(BARS_FROM - 8, y + 12, name, 'text-anchor="end"'),
        `<rect x="${BARS_FROM}" y="${y + 1}" width="${(ratio * scale).toFixed(0)}" height="14" fill="${fill}"/>`,
        text(BARS_FROM + ratio * scale + 6, y + 12, `${ratio.toFixed(1)}×`),
      );
      y += ROW;
    });
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 12}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...marks,
    '</svg>\n',
  ].join('\n');
}

async function chart(timing: Timing): Promise<void> {
  await writeIdentity();
  const groups: [string, Rates][] = [];
  for (const protocol of ['udp', 'tcp', 'tls'] as const) {
    const servers = {
      Node: commands.node(`${protocol}-async`),
      Netty: commands.netty(protocol === 'tcp' ? 'tcp-frames' : `${protocol}-echo`),
      'C loop': commands.c(`${protocol}-echo`),
      millrace: commands.millrace(`${protocol}-respond`),
    };
    const columns = ['Node', 'Netty', 'C loop'].map((peer): Column => [
      `To ${peer}`,
      (rates) => (rates.millrace / rates[peer]).toFixed(2),
    ]);
    const name = protocol.toUpperCase();
    const load = { mode: 'spin', protocol, shapes: SHAPES[protocol] } as const;
    const results = await compare(`Async ${name} echo: replies`, servers, load, timing, columns);
    for (const [shape, rates] of Object.entries(results)) groups.push([`${name} ${shape}`, rates]);
  }
  writeFileSync(join(ROOT, 'docs/throughput.svg'), draw(groups));
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { chart });
}
