import type { InetAddress } from '../channel';

/** Which of the server's sockets a channel is for. */
export interface Place {
  readonly index: number;
  /** In memory that threads share. */
  readonly counters: Float64Array;
}

/** How one socket is to be bound. */
export interface BindPlan {
  readonly host: string | undefined;
  readonly port: number;
  /**
   * `alone`: the port is not shared. `first`: it must be free, and is opened to others once it has
   * been bound. `join`: it is shared with those that have it.
   */
  readonly role: 'alone' | 'first' | 'join';
  /** With random balance, how many sockets there are. */
  readonly spreadOver: number | undefined;
}

/** The part of a server that one thread runs. Arguments and results can cross threads. */
export interface Shard {
  /** Loads the module and sets it up. */
  prepare(): Promise<void>;
  /** Makes a channel, and for UDP runs the initializer. */
  open(place: Place): Promise<void>;
  /** Binds the channel that was made last. */
  bind(plan: BindPlan): Promise<InetAddress>;
  /** Brings the counters up to date. */
  refresh(): Promise<void>;
  /** Closes the sockets gracefully, and tears the module down if it was set up. */
  stop(timeout: number): Promise<void>;
  reference(isReferenced: boolean): void;
}
