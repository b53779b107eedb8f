import { emitWarning } from '../common';

/**
 * What was lost when a server closed, or gave up the socket of a dead worker.
 *
 * The counts of a close include what a handler drops by closing its own channel once the close has
 * begun. They leave out the writes of a channel that an error closed. Behind TLS or a compressor,
 * `unsentWrites` counts pieces of output and not your calls.
 */
export interface LossStats {
  /**
   * Messages that had been read, and still waited for a handler or a `for await` loop.
   *
   * It includes those of a peer that resets its connection around the time of the close. A large
   * backlog that was never decoded counts as one message.
   */
  readonly undeliveredMessages: number;
  /** Async `channelRead` calls and initializers that had not settled when `teardown` was due. */
  readonly unfinishedCalls: number;
  /** Writes that failed because their channel closed before they were sent. */
  readonly unsentWrites: number;
  /** Connections that were open at the deadline or never accepted, or that this side has reset. */
  readonly cutConnections: number;
  /** Datagrams that had reached the socket, and were never given to the pipeline. */
  readonly unreadDatagrams: number;
}

const NAMES = [
  'undeliveredMessages',
  'unfinishedCalls',
  'unsentWrites',
  'cutConnections',
  'unreadDatagrams',
] as const satisfies (keyof LossStats)[];

/** The counts of one socket, in memory that threads share. @internal */
export function newLosses(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(NAMES.length * Float64Array.BYTES_PER_ELEMENT));
}

/** @internal */
export function addLosses(losses: Float64Array, more: Partial<LossStats>): void {
  NAMES.forEach((name, i) => (losses[i] += more[name] ?? 0));
}

/** Sums the counts of `sockets`, and subtracts those in `known`. @internal */
export function lossStats(sockets: Float64Array[], known?: LossStats): LossStats {
  const sum = (i: number): number => sockets.reduce((total, losses) => total + losses[i], 0);
  const entries = NAMES.map((name, i) => [name, sum(i) - (known?.[name] ?? 0)]);
  return Object.fromEntries(entries) as LossStats;
}

/**
 * Warns if anything was lost. The warning is not rate-limited, because a peer cannot trigger it
 * repeatedly.
 * @internal
 */
export function warnOfLosses(summary: string, lost: Partial<LossStats>, advice: string): void {
  const counts = NAMES.filter((name) => lost[name]).map((name) => `${name}: ${lost[name]}`);
  if (counts.length === 0) return;
  const warning = new Error(`${summary} (${counts.join(', ')}). ${advice}`);
  const code = 'MILLRACE_SERVER_LOSS';
  emitWarning(Object.assign(warning, { name: 'MillraceWarning', code }, lost));
}
