import type { AllocatorMetrics } from '../buffer';
import type { LossStats } from './losses';

/**
 * The counters of one socket of a server, which accumulate across replaced workers, and the current
 * metrics of its channels' allocator.
 */
export type SocketStats<Counts> = Counts &
  LossStats &
  AllocatorMetrics & {
    /** How many times its worker has been replaced. */
    readonly restarts: number;
  };

/** Reads the stats of all of a server's sockets. @internal */
export type StatsReader = () => Promise<SocketStats<unknown>[]>;
