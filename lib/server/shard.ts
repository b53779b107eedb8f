import type { InetAddress } from '../channel';

/** How one socket is to be bound. */
export interface BindPlan {
  readonly index: number;
  readonly host: string | undefined;
  readonly port: number;
  /**
   * `alone`: the port is not shared. `first`: it must be free, and is opened to others once it has
   * been bound. `join`: it is shared with those that have it.
   */
  readonly role: 'alone' | 'first' | 'join';
  /** With random balance, how many sockets there are. */
  readonly spreadOver: number | undefined;
  /** In memory that threads share. */
  readonly counters: Float64Array;
}

/** The part of a server that one thread runs. Arguments and results can cross threads. */
export interface Shard {
  /** Loads the module and sets it up. */
  prepare(): Promise<void>;
  bind(plan: BindPlan): Promise<InetAddress>;
  /** Brings the counters up to date. */
  refresh(): Promise<void>;
  /** Closes the sockets gracefully, and tears the module down if it was set up. */
  stop(timeout: number): Promise<void>;
  reference(isReferenced: boolean): void;
}
