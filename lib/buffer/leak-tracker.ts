/** The key under which a reference-counted object offers its tracker, if it has one. */
export const TRACKER = Symbol('leak tracker');

export interface LeakTracker {
  /** Whether every read and write is to be recorded, and not only changes of the count. */
  readonly recordsAccesses: boolean;
  record(action: 'access' | 'retain' | 'release' | 'touch', hint?: unknown): void;
  close(): void;
}

export interface Trackable {
  trackWith(leak: LeakTracker): void;
}

export function trackSample(_target: Trackable, _type: string, _origin?: string): void {}

/** The pipeline calls this for each handler that it gives a message to. */
export function noteHandler(_message: unknown, _handlerName: string): void {}
