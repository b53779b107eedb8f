import { channel } from 'node:diagnostics_channel';
import { emitWarning, MillraceError, printable } from '../../common';

/** One recent use of an object that leaked. */
export interface LeakRecord {
  /** The method that was called, such as `retain` or `readInt`. */
  readonly operation: string;
  /** What was given to `touch`, as text. */
  readonly hint: string | undefined;
  /** The stack frames of that call, innermost first. */
  readonly stack: readonly string[];
}

/** An object that was dropped without its last `release()`. */
export interface LeakReport {
  /** `ByteBuf`, `CompositeByteBuf`, or the name of your own class. */
  readonly type: string;
  /** The line that allocated it or, for a buffer that a transport filled, what was read. */
  readonly site: string;
  /** The stack of the allocation, innermost first. Empty for a buffer that a transport filled. */
  readonly stack: readonly string[];
  /** The name of the last handler that a pipeline gave it to. */
  readonly lastHandler: string | undefined;
  /** Its latest uses, newest first, at the levels that record them. */
  readonly records: readonly LeakRecord[];
  /** The whole report as text, for a log. */
  readonly message: string;
}

/** A callback for `ResourceLeakDetector.onLeak`. Leaks from the same site are reported once. */
export type LeakListener = (report: LeakReport) => void;

/** What is known of a leak. */
export type Leak = Omit<LeakReport, 'message'>;

const SHOWN_REPORTS = 10;

/** A `LeakCheck` found objects that were not released. */
export class ResourceLeakError extends MillraceError {
  readonly code = 'ERR_MILLRACE_RESOURCE_LEAK';

  /** The message shows the first ten reports. */
  constructor(
    /** How many objects leaked. */
    readonly count: number,
    /** One report for each place that allocated a leaked object. */
    readonly reports: readonly LeakReport[],
  ) {
    const shown = reports.slice(0, SHOWN_REPORTS).map(({ message }) => message);
    if (reports.length > shown.length) shown.push(`… ${reports.length - shown.length} more sites`);
    super([`${count} ${count === 1 ? 'object' : 'objects'} leaked`, ...shown].join('\n\n'));
  }
}

function format({ type, site, stack, lastHandler, records }: Leak): string {
  const indented = (frames: readonly string[]): string[] => frames.map((at) => `    at ${at}`);
  return [
    `${type} was never released. It came from ${site}`,
    ...indented(stack),
    ...(lastHandler === undefined ? [] : [`Last handler: ${lastHandler}`]),
    ...records.flatMap(({ operation, hint, stack }, index) => [
      `Recent use ${index + 1}: ${operation}${hint === undefined ? '' : ` (${hint})`}`,
      ...indented(stack),
    ]),
  ]
    .map(printable)
    .join('\n');
}

const diagnostics = channel('millrace:leak');
const MAX_REMEMBERED_SITES = 1024;

/** Turns leaks into reports, one for each site. */
export class LeakReporter {
  private readonly sites = new Set<string>();

  constructor(private readonly deliver: LeakListener) {}

  /** Every report goes through here. */
  report(leak: Leak): void {
    // All buffers that a transport reads have the same origin, so the handler distinguishes their
    // leaks.
    const key = [leak.type, leak.site, leak.stack[0], leak.lastHandler].join('\n');
    if (this.sites.has(key)) return;
    if (this.sites.size === MAX_REMEMBERED_SITES) this.sites.clear();
    this.sites.add(key);
    const report = { ...leak, message: format(leak) };
    if (diagnostics.hasSubscribers) diagnostics.publish(report);
    this.deliver(report);
  }
}

/** @internal */
export function warnOfLeak({ message, records }: LeakReport): void {
  const advice = 'Set MILLRACE_LEAK_DETECTION=paranoid to see where it was last used.';
  const detail = records.length === 0 ? advice : undefined;
  emitWarning(
    Object.assign(new Error(message), { name: 'MillraceWarning', code: 'MILLRACE_LEAK', detail }),
  );
}
