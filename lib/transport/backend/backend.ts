// The interface between the transports and a socket implementation. An operation may call its
// `done` callback synchronously or later. If the operation throws, `done` is not called.
import type { ByteBuf } from '../../buffer';
import type { ChannelOptions, DatagramPacket, PeerCredentials, TcpInfo } from '../../channel';
import type { ChannelCore, OpenRegion, SendGroup } from '../../channel/internal';
import type { Resolved } from '../address';
import type { Description, Role } from '../sharing/inherited';
import type { ClusterBinding } from '../sharing/cluster-binding';
import type { DatagramWrite, StreamWrite } from './writes';

/** How many times to look for a free port, if another socket takes each one before the bind. */
export const MAX_PICKS = 8;

export type Done<Result = void> = (outcome: Result | Error) => void;

/** The transport that owns a socket. The socket calls it in the async context of `core`. */
export interface SocketOwner {
  readonly core: ChannelCore;
  readonly counters: Float64Array;
  readonly wantsInput: boolean;
  /** Called only while `wantsInput` is true, and repeatedly until the input has been read. */
  onReadable(): void;
  /** The socket is no longer busy. */
  onWritable(): void;
  /** The socket has failed and cannot be used any more. */
  onFailure(error: unknown): void;
}

/** A socket of any kind. A new socket already has its owner's options. */
export interface BackendSocket {
  /** Whether a send has to wait for `onWritable`. */
  readonly isBusy: boolean;
  /** Only listeners and datagram sockets have a port. */
  readonly port?: Port;
  localAddress(): Resolved;
  /** `undefined` if there is none, or the connection has been lost. */
  peerAddress(): Resolved | undefined;
  setOption(name: keyof ChannelOptions, settings: ChannelOptions): void;
  /** The option's effective value, for options where that can differ from the requested value. */
  getOption(name: keyof ChannelOptions): unknown;
  /** A connect or a send under way keeps the process alive even without a reference. */
  reference(isReferenced: boolean): void;
  /** The owner's `wantsInput` may have become true. */
  updateInterest(): void;
  /** Makes the socket busy until other sockets have had their turn. */
  yieldTurn(): void;
  /** The owner receives no calls after this. */
  close(): void;
}

export interface StreamSocket extends BackendSocket {
  /** Whether the socket has buffered input that `read` has not returned yet. */
  readonly holdsInput: boolean;
  /** Whether another `read` is likely to give something. */
  readonly mayHaveMore: boolean;
  /** Exists once `read` has met the end of the input. */
  readonly inputEnd: { readonly cause: Error | undefined } | undefined;
  /** The next bytes, for the caller to release. Throws if there is no memory. */
  read(): ByteBuf | undefined;
  /**
   * Sends bytes from the `count` writes that start at `first`. Returns how many bytes the system
   * has accepted since the last call, or the error. Throws if a buffer's memory has been released.
   */
  write(first: StreamWrite, count: number): number | Error;
  /** Adds the writes to a batch with other sockets. The next `write` returns the result. */
  offer?(first: StreamWrite, count: number): SendGroup | undefined;
  /** Like `write`, for `file` from the offset `sent`. Throws if the file cannot be read. */
  writeFile(file: OpenRegion, sent: number): number | Error;
  /** Sends the end of the stream. Called only after every write has been sent. */
  closeOutput(): Error | undefined;
  /** How many sent bytes the peer has not acknowledged yet. `undefined` if there may be some. */
  unacknowledgedBytes(): number | undefined;
  /** Closes a TCP connection so that the peer gets a reset. `close` then does nothing. */
  reset(): void;
  tcpInfo(): TcpInfo;
  peerCredentials(): PeerCredentials;
}

/** An accepted connection that has no owner yet. */
export interface Accepted {
  readonly peer: Resolved;
  /** Creates the connection's socket. If this throws, the connection has been closed. */
  open(owner: SocketOwner): StreamSocket;
  /** Closes the connection without opening it. */
  refuse(): void;
}

export interface ListenerSocket extends BackendSocket {
  /** Returns `undefined` if no connection is pending, and `'lost'` if one failed while pending. */
  accept(): Accepted | Error | 'lost' | undefined;
}

export interface ReceivedDatagrams {
  /** The caller must release the packets. */
  readonly packets: DatagramPacket[];
  readonly error: Error | undefined;
}

/** The options of `joinGroup` and `leaveGroup`. */
export interface MembershipOptions {
  /**
   * The interface's name, or one of its addresses. By default the group's zone, or else the routing table, decides.
   *
   * Where netlink sockets are denied, as by systemd's `RestrictAddressFamilies`, give the name. An
   * address works there only if both it and the group are IPv4.
   */
  readonly interface?: string;
  /** Receive only what this address sends to the group. */
  readonly source?: string;
}

export interface DatagramSocket extends BackendSocket {
  /** After a failure the socket keeps its previous peer. */
  connect(peer: Resolved, done: Done): void;
  disconnect(): void;
  setMembership(join: boolean, group: string, options: MembershipOptions): void;
  /** Reads a batch of datagrams, or only one. Returns `undefined` if none is waiting. */
  receive(local: Resolved, onlyOne: boolean): ReceivedDatagrams | undefined;
  /** Returns how many of the `count` writes from `first` were sent, or the first write's error. */
  send(first: DatagramWrite, count: number): number | Error;
  /** The system's wrapping 32-bit count of packets dropped, if it has one. */
  dropCount(): number | undefined;
}

/** Identifies an open socket to the other threads of this process. It can be sent to a worker. */
export interface SocketHandle {
  readonly fd: number;
  readonly family: number;
  readonly isStream: boolean;
  /** Detects that the socket has been closed and its descriptor reused. */
  readonly inode: bigint | undefined;
  /**
   * Whether this is a cluster's port. A listener's handle then has no socket, and its connections
   * arrive through `Port.offer`.
   */
  readonly isClusterPort: boolean;
  /** Whether the process inherited the socket, which may then outlive every channel. */
  readonly isInherited?: boolean;
  /** Whether another channel reads the same socket, and reports its drops. */
  readonly isSecondReader?: boolean;
}

/** A connection that one thread keeps open until a listener on another thread accepts it. */
export interface Handover {
  readonly handle: SocketHandle;
  readonly host: string | undefined;
  readonly port: number | undefined;
}

/**
 * What a server needs from a bound socket. Each kind of socket has only the members that apply.
 * `handle` and `balance` exist if sockets can share a port.
 */
export interface Port {
  handle?(): SocketHandle;
  /**
   * Spreads the port's traffic randomly over its first `count` sockets, or by flow if `count` is 0.
   * The setting belongs to the port, and outlasts this socket.
   */
  balance?(count: number): void;
  /** Counts arriving input, on sockets that receive input only as the event loop turns. */
  readonly arrivals?: number;
  /** Whether pending input survives the close, for the next process that uses the socket. */
  readonly outlivesClose?: boolean;
  /** Asks the system to drop new datagrams, if it can. */
  refuseInput?(): void;
  /** How many connections wait to be accepted. For a datagram socket, 1 if input waits. */
  waiting?(): number;
  /** Empties a datagram socket, and returns how many datagrams it had. */
  discardInput?(): number;
  /** On a cluster's port, passes each connection to `take`, to be released once it is accepted. */
  divert?(take: (connection: Handover, release: () => void) => void): void;
  /** Queues a cluster's connection. Resolves to whether it was accepted before the close. */
  offer?(connection: Handover): Promise<boolean>;
}

/** One of the sockets that share a port. */
export interface SharedPort extends Required<
  Pick<Port, 'handle' | 'balance' | 'refuseInput' | 'waiting' | 'discardInput'>
> {
  isConnected(): boolean;
  close(): void;
}

/**
 * How a bind gets its port. `'first'`: the port must be free, and other sockets may join. A handle:
 * use that bound socket. A `ClusterBinding`: use the port of the cluster's primary. `undefined`:
 * follow the options.
 */
export type BindMode = 'first' | SocketHandle | ClusterBinding | undefined;

/** An inherited socket that a server keeps open, and that its channels serve by the handle. */
export interface HeldSocket {
  readonly handle: SocketHandle;
  /** Closes the inherited descriptor, or with `givesBack` leaves it open for the program. */
  release(givesBack: boolean): void;
}

/** Adopts inherited sockets. The new socket owns the descriptor, which a failure leaves open. */
export interface SocketAdopter {
  /** Throws unless the descriptor can be adopted for `role`. */
  examine(fd: number, role: Role): Description;
  listener(
    owner: SocketOwner,
    socket: Description,
    forChildren: ChannelOptions,
    done: Done<ListenerSocket>,
  ): void;
  datagrams(owner: SocketOwner, socket: Description, done: Done<DatagramSocket>): void;
  connection(owner: SocketOwner, socket: Description): StreamSocket;
  /** Exists where threads can share a socket. */
  hold?(socket: Description): HeldSocket;
}

export interface Backend {
  readonly adopter: SocketAdopter;
  /** Calls `done` later, unless the socket closes first. The caller must close a failed socket. */
  connect(
    owner: SocketOwner,
    peer: Resolved,
    local: Resolved | undefined,
    done: Done,
  ): StreamSocket;
  listen(
    owner: SocketOwner,
    local: Resolved,
    mode: BindMode,
    forChildren: ChannelOptions,
    done: Done<ListenerSocket>,
  ): void;
  bindDatagrams(
    owner: SocketOwner,
    local: Resolved,
    mode: BindMode,
    done: Done<DatagramSocket>,
  ): void;
  connectDatagrams(owner: SocketOwner, peer: Resolved, done: Done<DatagramSocket>): void;
  /** Keeps another thread's socket open without reading it. `undefined` if it has been closed. */
  readonly keep?: (handle: SocketHandle) => SharedPort | undefined;
}

/** Avoids `instanceof Error`, which is false for an error from another realm, such as a test's. */
export function isFailure(outcome: unknown): outcome is Error {
  return typeof outcome === 'object' && outcome !== null && 'message' in outcome;
}
