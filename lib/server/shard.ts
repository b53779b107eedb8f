import type { Address, SocketAddress } from '../channel';
import type { InheritedSocket } from '../transport';
import type {
  Handover,
  ServerBindMode,
  ConnectionCount,
  SocketHandle,
} from '../transport/internal';

/** Which of the server's sockets a channel is for. */
export interface Place {
  readonly index: number;
  /** These three arrays are in shared memory. */
  readonly counters: Float64Array;
  readonly losses: Float64Array;
  readonly allocation: Float64Array;
  /** The connection count for `maxConnections`, if that is set. All sockets share it. */
  readonly connectionCount: ConnectionCount | undefined;
}

/** How one socket is to be bound. */
export interface BindPlan {
  readonly address: Address | InheritedSocket;
  readonly mode: ServerBindMode;
  /** With random balance, how many sockets there are. */
  readonly spreadOver: number | undefined;
}

export interface Bound {
  readonly address: SocketAddress;
  readonly handle: SocketHandle | undefined;
}

export interface Offer {
  readonly index: number;
  readonly connection: Handover;
}

/** The part of a server that one thread runs. Arguments and results can cross threads. */
export interface Shard {
  /** Loads the module and sets it up. */
  prepare(): Promise<void>;
  /** Makes a channel, and for UDP runs the initializer. */
  open(place: Place): Promise<void>;
  /** Binds the channel that was made last. */
  bind(plan: BindPlan): Promise<Bound>;
  /** Resolves when the channel that was made last has closed. */
  untilClosed(): Promise<void>;
  /**
   * Offers a connection from a cluster's port to a listener. Resolves to whether it was accepted.
   */
  offer(offer: Offer): Promise<boolean>;
  /** Stops taking new work. Resolves when the current work is done, or when `stop` is called. */
  retire(): Promise<void>;
  /** Brings the counters up to date. */
  refresh(): Promise<void>;
  /** Closes the sockets gracefully, counts what is lost, and tears the module down if it was set up. */
  stop(timeout: number): Promise<void>;
  reference(isReferenced: boolean): void;
}
