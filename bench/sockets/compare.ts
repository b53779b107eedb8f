import { count, printTable } from '../support/report';
import { type Load, perCpuSecond, race, type Timing } from './race';

/** Messages for each second of server CPU, by server. */
export type Rates = Record<string, number>;

/** A column of ratios: its heading, and how to get its cell. */
export type Column = [heading: string, cell: (rates: Rates, shape: string) => string];

/** Races the servers on each shape and prints a row for it. Returns the rates by shape. */
export async function compare(
  title: string,
  servers: Record<string, string[]>,
  { shapes, ...load }: Omit<Load, 'shape'> & { shapes: string[] },
  timing: Timing,
  columns: Column[],
): Promise<Record<string, Rates>> {
  const results: Record<string, Rates> = {};
  for (const shape of shapes) {
    const samples = Object.entries(await race(servers, { ...load, shape }, timing));
    results[shape] = Object.fromEntries(samples.map(([name, each]) => [name, perCpuSecond(each)]));
  }
  printTable(
    `${title} for each second of server CPU`,
    ['Shape', ...Object.keys(servers), ...columns.map(([heading]) => heading)],
    Object.entries(results).map(([shape, rates]) => [
      shape,
      ...Object.values(rates).map(count),
      ...columns.map(([, cell]) => cell(rates, shape)),
    ]),
  );
  return results;
}

export const megabytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;
