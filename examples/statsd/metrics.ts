// The StatsD line protocol, and what a collector adds its lines up to.

export interface Timer {
  count: number;
  sum: number;
  min: number;
  max: number;
}

/** The totals of one interval. They can cross threads, and be merged. */
export interface Totals {
  readonly counters: Map<string, number>;
  /** The last value that was set, if one was, and the sum of the changes since. */
  readonly gauges: Map<string, { value: number | undefined; change: number }>;
  readonly timers: Map<string, Timer>;
  readonly sets: Map<string, Set<string>>;
  lines: number;
  /** Lines that were malformed, or that came when the limit on names had been reached. */
  rejected: number;
}

/** Senders choose the names and the members of sets, so an interval holds only this many. */
const MAX_ENTRIES = 100_000;
const MAX_LINE_LENGTH = 1024;
/** `name:value|type`, then perhaps `|@rate`. Tags and other extensions after that are ignored. */
const LINE = /^([^:|\s\p{C}]+):([^|]+)\|(c|g|ms|h|d|s)((?:\|[^|]+)*)$/u;
const NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

export function emptyTotals(): Totals {
  const maps = { counters: new Map(), gauges: new Map(), timers: new Map(), sets: new Map() };
  return { ...maps, lines: 0, rejected: 0 };
}

function addToCounter({ counters }: Totals, name: string, amount: number): void {
  counters.set(name, (counters.get(name) ?? 0) + amount);
}

function addToGauge({ gauges }: Totals, name: string, value: number | undefined, by: number): void {
  const old = value === undefined ? gauges.get(name) : undefined;
  gauges.set(name, { value: value ?? old?.value, change: (old?.change ?? 0) + by });
}

function addToTimer({ timers }: Totals, name: string, more: Timer): void {
  const timer = timers.get(name);
  if (timer === undefined) return void timers.set(name, more);
  timer.count += more.count;
  timer.sum += more.sum;
  timer.min = Math.min(timer.min, more.min);
  timer.max = Math.max(timer.max, more.max);
}

function addToSet({ sets }: Totals, name: string, member: string): void {
  sets.set(name, (sets.get(name) ?? new Set<string>()).add(member));
}

export function merge(totals: Totals, more: Totals): void {
  more.counters.forEach((amount, name) => addToCounter(totals, name, amount));
  more.gauges.forEach(({ value, change }, name) => addToGauge(totals, name, value, change));
  more.timers.forEach((timer, name) => addToTimer(totals, name, timer));
  more.sets.forEach((set, name) => set.forEach((member) => addToSet(totals, name, member)));
  totals.lines += more.lines;
  totals.rejected += more.rejected;
}

/** Adds up the lines that one thread receives. */
export class Aggregator {
  private totals = emptyTotals();
  private entries = 0;

  /** Takes the text of one datagram: any number of lines. */
  add(text: string): void {
    for (const line of text.split('\n').map((each) => each.trim())) {
      if (line === '') continue;
      if (line.length <= MAX_LINE_LENGTH && this.addLine(line)) this.totals.lines++;
      else this.totals.rejected++;
    }
  }

  /** Returns the totals so far, and starts afresh. */
  take(): Totals {
    const { totals } = this;
    this.totals = emptyTotals();
    this.entries = 0;
    return totals;
  }

  private addLine(line: string): boolean {
    const [, name, text, type, extensions] = LINE.exec(line) ?? [];
    if (name === undefined) return false;
    const { totals } = this;
    if (type === 's') {
      if (!this.admit(totals.sets.get(name), text)) return false;
      addToSet(totals, name, text);
      return true;
    }
    const value = Number(text);
    const rate = Number(/\|@([^|]*)/.exec(extensions)?.[1] ?? 1);
    if (!NUMBER.test(text) || !Number.isFinite(value) || !(rate > 0 && rate <= 1)) return false;
    const kind = type === 'c' ? totals.counters : type === 'g' ? totals.gauges : totals.timers;
    if (!this.admit(kind, name)) return false;

    if (type === 'c') addToCounter(totals, name, value / rate);
    // A sign makes it a change.
    else if (type === 'g' && /^[+-]/.test(text)) addToGauge(totals, name, undefined, value);
    else if (type === 'g') addToGauge(totals, name, value, 0);
    else addToTimer(totals, name, { count: 1 / rate, sum: value / rate, min: value, max: value });
    return true;
  }

  private admit(known: { has(key: string): boolean } | undefined, key: string): boolean {
    return known?.has(key) || ++this.entries <= MAX_ENTRIES;
  }
}

/** One line for each metric. */
export function format({ counters, gauges, timers, sets, lines, rejected }: Totals): string {
  const rows = <T>(type: string, metrics: Map<string, T>, show: (metric: T) => unknown): string[] =>
    [...metrics.keys()]
      .sort()
      .map((name) => `${type.padEnd(8)}${name.padEnd(20)} ${String(show(metrics.get(name)!))}`);
  return [
    ...rows('counter', counters, (amount) => amount),
    ...rows('gauge', gauges, ({ value = 0, change }) => value + change),
    ...rows('timer', timers, ({ count, sum, min, max }) => {
      return `count=${count} mean=${sum / count} min=${min} max=${max}`;
    }),
    ...rows('set', sets, ({ size }) => `${size} distinct`),
    `${lines} lines, ${rejected} rejected`,
  ].join('\n');
}
