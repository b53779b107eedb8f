import { performance } from 'node:perf_hooks';
import { describe, realClock, type Timer } from '../../common';
import {
  type Leak,
  type LeakListener,
  type LeakRecord,
  LeakReporter,
  warnOfLeak,
} from './leak-report';
import { leakSettingsFromEnvironment } from './leak-settings';
import { type Boundary, StackTrace } from './stack-trace';

/** The key under which a reference-counted object offers its tracker, if it has one. */
export const TRACKER = Symbol('leak tracker');

/**
 * This many objects are tracked before sampling starts, since sampling would miss a leak in a small
 * program.
 */
const FIRST_OBJECTS = 16;
const SAMPLING_INTERVAL = 128;
const SAMPLES_PER_MS = 1;
const SAMPLE_BURST = 200;
/**
 * The pause after the sample budget is used up. On such a busy thread, capturing a stack trace
 * takes up to 100 µs, against 4 µs in a loop, because caches are cold and frames are optimised.
 */
const PAUSE_MS = 20;
const MAX_RECORDS = 8;
const MAX_HINT_LENGTH = 200;
const RESOLVE_DELAY_MS = 50;

/** Call `resample` after changing these. */
export const settings = leakSettingsFromEnvironment();
/** The state of a running `LeakCheck`. */
export interface Check {
  readonly open: Set<LeakTracker>;
  tracesLeft: number;
}

/** New trackers join the last. */
export const checks: Check[] = [];
export const listeners = new Set<LeakListener>();

/** The only state that allocating an untracked object touches. */
const counters = { untilSample: 1, openTrackers: 0 };
let firstObjectsLeft = FIRST_OBJECTS;
let budget = SAMPLE_BURST;
let budgetTime = 0;

const reporter = new LeakReporter((report) => {
  if (listeners.size === 0) warnOfLeak(report);
  for (const listener of [...listeners]) listener(report);
});
const collected = new FinalizationRegistry<LeakTracker>((tracker) => tracker.reportTo(reporter));

/**
 * An unresolved stack trace may keep its object alive through a frame's `this`. Most sampled
 * objects are released at once, so only traces of longer-lived objects are converted to text.
 */
const unresolved = new Set<StackTrace>();
let resolveTimer: Timer | undefined;

function resolveSoon(trace: StackTrace): void {
  unresolved.add(trace);
  resolveTimer ??= realClock.after(RESOLVE_DELAY_MS, () => {
    resolveTimer = undefined;
    for (const each of unresolved) each.resolve();
    unresolved.clear();
  });
}

/**
 * The history of one object. It must not refer to the object, which could then never be collected.
 */
export class LeakTracker {
  /** Whether changes of the count are to be recorded. */
  readonly isDetailed: boolean;
  /** Whether every read and write is recorded as well. */
  readonly recordsAccesses: boolean;
  lastHandler: string | undefined = undefined;
  private readonly records: LeakRecord[] | undefined;
  private readonly check = checks.at(-1);
  private isOpen = true;

  constructor(
    target: object,
    private readonly type: string,
    private readonly origin: StackTrace | string,
  ) {
    const isDetailed = settings.level === 'advanced' || settings.level === 'paranoid';
    this.isDetailed = isDetailed;
    this.records = isDetailed ? [] : undefined;
    this.recordsAccesses = isDetailed && !settings.retainAndReleaseOnly;
    counters.openTrackers++;
    if (this.check !== undefined) {
      this.check.open.add(this);
      return;
    }
    collected.register(target, this, this);
    if (typeof origin === 'string') return;
    if (isDetailed) origin.resolve();
    else resolveSoon(origin);
  }

  record(action: 'access' | 'retain' | 'release' | 'touch', hint?: unknown): void {
    const { records } = this;
    if (records === undefined) return;
    const { method, frames: stack } = new StackTrace();
    const operation = action === 'access' ? (method ?? action) : action;
    // Skip repeats, so that one call or one loop does not evict all the earlier records.
    const [last] = records;
    if (action === 'access' && last?.operation === operation && last.stack[0] === stack[0]) return;
    const text = hint === undefined ? undefined : hintText(hint);
    if (records.unshift({ operation, hint: text, stack }) > MAX_RECORDS) records.pop();
  }

  /** The object was released, or has been reported. */
  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    counters.openTrackers--;
    if (this.check !== undefined) return void this.check.open.delete(this);
    collected.unregister(this);
    if (typeof this.origin !== 'string') unresolved.delete(this.origin);
  }

  reportTo(target: LeakReporter): void {
    const { type, origin, lastHandler, records = [] } = this;
    const place: Pick<Leak, 'site' | 'stack'> =
      typeof origin === 'string'
        ? { site: origin, stack: [] }
        : { site: origin.site, stack: origin.frames };
    this.close();
    target.report({ type, ...place, lastHandler, records: [...records] });
  }
}

function hintText(hint: unknown): string {
  return typeof hint === 'string' ? hint.slice(0, MAX_HINT_LENGTH) : describe(hint);
}

const tracksAll = (): boolean => checks.length > 0 || settings.level === 'paranoid';

/** Chooses the next object to track: at random, so that no pattern of use is always missed. */
export function resample(): void {
  if (tracksAll()) counters.untilSample = 1;
  else if (settings.level === 'disabled') counters.untilSample = 2 ** 30;
  else if (firstObjectsLeft > 0) counters.untilSample = 1;
  else counters.untilSample = 1 + ((Math.random() * (2 * SAMPLING_INTERVAL - 1)) | 0);
}
resample();

function takeSample(): boolean {
  if (firstObjectsLeft > 0 && settings.level !== 'disabled') firstObjectsLeft--;
  resample();
  if (tracksAll()) return true;
  if (settings.level === 'disabled') return false;
  const now = performance.now();
  if (now < budgetTime) return false;
  budget = Math.min(SAMPLE_BURST, budget + (now - budgetTime) * SAMPLES_PER_MS);
  if (budget < 1) {
    budgetTime = now + PAUSE_MS;
    budget = 1;
    return false;
  }
  budgetTime = now;
  budget--;
  return true;
}

/** Counts a new object, and says whether to `track` it. */
export function isSampled(): boolean {
  // The comparison tells V8 that the result is a boolean, which a call alone would not.
  return --counters.untilSample <= 0 && takeSample() === true;
}

/** `origin` is a description to report in place of the stack, or else where the stack starts. */
export function track(target: object, type: string, origin?: string | Boundary): LeakTracker {
  const check = checks.at(-1);
  if (check !== undefined && typeof origin !== 'string' && check.tracesLeft-- <= 0) {
    origin = 'an unknown place, which a higher maxTraces would show';
  }
  return new LeakTracker(
    target,
    type,
    typeof origin === 'string' ? origin : new StackTrace(origin),
  );
}

/** The pipeline calls this for each handler that it gives a message to. */
export function noteHandler(message: unknown, handlerName: string): void {
  if (counters.openTrackers === 0) return;
  const tracker = (message as { [TRACKER]?: unknown } | null | undefined)?.[TRACKER];
  if (tracker !== undefined) noteOn(tracker, handlerName);
}

function noteOn(tracker: unknown, handlerName: string): void {
  // The pipeline's head and tail release what they receive, so blame the handler before them.
  if (handlerName === 'the transport' || handlerName === 'the tail') return;
  if (tracker instanceof LeakTracker) tracker.lastHandler = handlerName;
}
