import { boolean, checkFunction, checkOption, checkOptions, integer } from '../../common';
import { type LeakListener, type LeakReport, LeakReporter, ResourceLeakError } from './leak-report';
import { type LeakDetectionLevel, levelRule, OWNER } from './leak-settings';
import { type Check, checks, listeners, resample, settings } from './leak-tracker';

/**
 * Reports reference-counted objects that the collector finds unreleased. Each thread has its own
 * settings, and a change applies to objects that are allocated after it.
 */
export class ResourceLeakDetector {
  private constructor() {}

  /**
   * How many objects are tracked, and in what detail. It starts as `MILLRACE_LEAK_DETECTION`, or
   * else `'simple'`.
   */
  static get level(): LeakDetectionLevel {
    return settings.level;
  }

  /** Sets the level for the objects that this thread allocates from now on. */
  static set level(level: LeakDetectionLevel) {
    checkOption(OWNER, 'level', level, levelRule);
    settings.level = level;
    resample();
  }

  /** Records only `retain`, `release` and `touch`, so that reads and writes keep their speed. */
  static get retainAndReleaseOnly(): boolean {
    return settings.retainAndReleaseOnly;
  }

  /** Applies to this thread only. Throws unless `only` is a boolean. */
  static set retainAndReleaseOnly(only: boolean) {
    checkOption(OWNER, 'retainAndReleaseOnly', only, boolean);
    settings.retainAndReleaseOnly = only;
  }

  /**
   * Sends reports to `listener` instead of a process warning. Returns a function that removes it.
   */
  static onLeak(listener: LeakListener): () => void {
    checkFunction('listener', listener);
    const entry: LeakListener = (report) => listener(report);
    listeners.add(entry);
    return () => void listeners.delete(entry);
  }
}

/** Options for `new LeakCheck()`. */
export interface LeakCheckOptions {
  /**
   * How many objects have the place of their allocation recorded, which is most of a check's cost.
   * Later objects are tracked without it. By default there is no limit.
   */
  readonly maxTraces?: number;
}

/**
 * Fails a test that leaks. It tracks every object that this thread allocates from now until
 * `finish()`, at any level, and needs no garbage collection. While several checks are running, an
 * object belongs to the newest.
 */
export class LeakCheck {
  private readonly check: Check;

  /** Begins the check. Throws if an option is unknown or invalid. */
  constructor(options: LeakCheckOptions = {}) {
    checkOptions('LeakCheck', options, { maxTraces: integer(0, Number.MAX_SAFE_INTEGER) });
    this.check = { open: new Set(), tracesLeft: options.maxTraces ?? Infinity };
    checks.push(this.check);
    resample();
  }

  /** How many of its objects have not been released yet. */
  get outstanding(): number {
    return this.check.open.size;
  }

  /** Ends the check, and throws a `ResourceLeakError` if anything is outstanding. */
  finish(): void {
    const { check, outstanding } = this;
    if (!checks.includes(check)) return;
    checks.splice(checks.indexOf(check), 1);
    resample();
    const reports: LeakReport[] = [];
    const reporter = new LeakReporter((report) => reports.push(report));
    for (const tracker of check.open) tracker.reportTo(reporter);
    if (outstanding > 0) throw new ResourceLeakError(outstanding, reports);
  }

  /** The same as {@link finish}, for `using`. */
  [Symbol.dispose](): void {
    this.finish();
  }
}
