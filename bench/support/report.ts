import { cpus, release } from 'node:os';

export function median(values: readonly number[]): number {
  const sorted = [...values].sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function printMachine(): void {
  const cores = cpus();
  console.log(
    `${cores.length} cores, ${cores[0].model}, Linux ${release()}, Node ${process.version}`,
  );
}

/** Prints a Markdown table, ready for the docs. */
export function printTable(title: string, header: string[], rows: string[][]): void {
  const widths = header.map((_, i) => Math.max(...[header, ...rows].map((row) => row[i].length)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |`;
  const rule = widths.map((width) => '-'.repeat(width));
  console.log(`\n${title}\n\n${[header, rule, ...rows].map(line).join('\n')}`);
}

/** A ratio beside the least that it should be. */
export function atLeast(ratio: number, target: number): string {
  return `${ratio.toFixed(2)} (target ${target}: ${ratio >= target ? 'met' : 'MISSED'})`;
}

/** A ratio beside the most that it should be. */
export function atMost(ratio: number, target: number): string {
  return `${ratio.toFixed(2)} (limit ${target}: ${ratio <= target ? 'met' : 'MISSED'})`;
}

export function count(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}
