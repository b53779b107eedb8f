// usage: npm run bench -- chart [--rounds N] [--seconds N]
// Runs the headline benchmarks, and draws them in docs/throughput.svg.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Rates } from '../sockets/compare';
import { runParts, type Timing } from '../sockets/race';
import { ROOT } from '../support/peers';
import { printMachine } from '../support/report';
import * as tcp from '../tcp';
import * as udp from '../udp';

const WIDTH = 720;
const BARS_FROM = 250;
const ROW = 18;
const COLOURS: Record<string, string> = { millrace: '#0b6fa4', 'no io_uring': '#7fb5d3' };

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
      const fill = COLOURS[name] ?? '#b4bcc4';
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
  const groups: [string, Rates][] = [];
  const races = { 'UDP echo': udp.echo, 'TCP echo': tcp.echo, RPC: tcp.rpc };
  for (const [name, measure] of Object.entries(races)) {
    for (const [shape, rates] of Object.entries(await measure(timing))) {
      groups.push([`${name} ${shape}`, rates]);
    }
  }
  writeFileSync(join(ROOT, 'docs/throughput.svg'), draw(groups));
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { chart });
}
