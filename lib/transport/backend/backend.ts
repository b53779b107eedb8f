// What the policy in stream/ and datagram/ needs of an implementation of sockets. An operation with
// a `done` may call it inside the call or later. One that throws does not call it.
import type { ByteBuf } from '../../buffer';
import type { ChannelOptions, DatagramPacket, PeerCredentials, TcpInfo } from '../../channel';
import type { ChannelCore, OpenRegion, SendGroup } from '../../channel/internal';
import type { Resolved } from '../address';
import type { Description, Role } from '../sharing/inherited';
import type { ClusterBinding } from '../sharing/cluster-binding';
import type { DatagramWrite, StreamWrite } from './writes';

/** How often a free port is looked for, should others take each before it is bound. */
export const MAX_PICKS = 8;

export type Done<Result = void> = (outcome: Result | Error) => void;

/** The transport that a socket serves. A socket calls it in the async context of `core`. */
export interface SocketOwner {
  readonly core: ChannelCore;
  readonly counters: Float64Array;
  readonly wantsInput: boolean;
  /** Comes only while `wantsInput`, and again and again until the input has been taken. */
  onReadable(): void;
  /** The socket is no longer busy. */
  onWritable(): void;
  /** The socket cannot go on. */
  onFailure(error: unknown): void;
}

/** A new socket has the options of its owner's settings. */
export interface BackendSocket {
  /** Whether a send has to wait for `onWritable`. */
  readonly isBusy: boolean;
  /** It exists for listeners and datagram sockets. */
  readonly port?: Port;
  localAddress(): Resolved;
  /** `undefined` if there is none, or the connection has been lost. */
  peerAddress(): Resolved | undefined;
  setOption(name: keyof ChannelOptions, settings: ChannelOptions): void;
  /** What the system has made of an option, where that can differ from what was asked for. */
  getOption(name: keyof ChannelOptions): unknown;
  /** A connect or a send under way keeps the process alive even without a reference. */
  reference(isReferenced: boolean): void;
  /** The owner's `wantsInput` may have become true. */
  updateInterest(): void;
  /** Makes it busy until other sockets have had their turn. */
  yieldTurn(): void;
  /** Nothing is called afterwards. */
  close(): void;
}

export interface StreamSocket extends BackendSocket {
  /** Whether input has been taken from the system that `read` has yet to give. */
  readonly holdsInput: boolean;
  /** Whether another `read` is likely to give something. */
  readonly mayHaveMore: boolean;
  /** Exists once `read` has met the end of the input. */
  readonly inputEnd: { readonly cause: Error | undefined } | undefined;
  /** The next bytes, for the caller to release. Throws if there is no memory. */
  read(): ByteBuf | undefined;
  /**
   * Sends from the `count` writes that start with `first`. Returns how many of their bytes the
   * system has taken since the last call, or its error. Throws if their bytes are gone.
   */
  write(first: StreamWrite, count: number): number | Error;
  /** Starts that send as part of a group. The next `write` gives the result. */
  offer?(first: StreamWrite, count: number): SendGroup | undefined;
  /** As `write`, for the bytes of `file` behind its first `sent`. Throws if the file is at fault. */
  writeFile(file: OpenRegion, sent: number): number | Error;
  /** Sends the end of the stream. Every write has left by then. */
  closeOutput(): Error | undefined;
  /** How many bytes that the system has taken the peer has yet to acknowledge. 0 if it cannot say. */
  unacknowledgedBytes(): number;
  /** Closes a TCP connection so that the peer gets a reset. `close` then does nothing. */
  reset(): void;
  tcpInfo(): TcpInfo;
  peerCredentials(): PeerCredentials;
}

/** A connection that a listener has taken, and that has no owner yet. */
export interface Accepted {
  readonly peer: Resolved;
  /** Gives it its owner. If it throws, the connection has been closed. */
  open(owner: SocketOwner): StreamSocket;
  /** Closes it instead. */
  refuse(): void;
}

export interface ListenerSocket extends BackendSocket {
  /** `undefined` if none waits, and `'lost'` for one that failed while it did. */
  accept(): Accepted | Error | 'lost' | undefined;
}

export interface ReceivedDatagrams {
  /** The caller owns them. */
  readonly packets: DatagramPacket[];
  readonly error: Error | undefined;
}

/** The options of `joinGroup` and `leaveGroup`. */
export interface MembershipOptions {
  /** The interface's name, or one of its addresses. By default the group's zone, or else the routing table, decides. */
  readonly interface?: string;
  /** Receive only what this address sends to the group. */
  readonly source?: string;
}

export interface DatagramSocket extends BackendSocket {
  /** A failure leaves it with the peer that it had. */
  connect(peer: Resolved, done: Done): void;
  disconnect(): void;
  setMembership(join: boolean, group: string, options: MembershipOptions): void;
  /** As many datagrams as wait, or only one. `undefined` if there is nothing. */
  receive(local: Resolved, onlyOne: boolean): ReceivedDatagrams | undefined;
  /** Returns how many of the `count` writes from `first` on have left, or what the first failed with. */
  send(first: DatagramWrite, count: number): number | Error;
  /** The system's wrapping 32-bit count of packets dropped, if it has one. */
  dropCount(): number | undefined;
}

/** Names an open socket to the other threads of this process. It can be cloned. */
export interface SocketHandle {
  readonly fd: number;
  readonly family: number;
  readonly isStream: boolean;
  /** Tells the socket from whatever has its number once it has been closed. */
  readonly inode: bigint | undefined;
  /** Whether it is a cluster's port. For a listener that is no socket, only connections to come. */
  readonly isClusterPort: boolean;
  /** Whether the process was started with it, so that it may outlive every channel. */
  readonly isInherited?: boolean;
  /** Whether another channel reads the same socket, and reports its drops. */
  readonly isSecondReader?: boolean;
}

/** A connection that another thread holds open for a listener to take. It can be cloned. */
export interface Handover {
  readonly handle: SocketHandle;
  readonly host: string | undefined;
  readonly port: number | undefined;
}

/** What a server needs of a bound socket. The first two exist where sockets can share a port. */
export interface Port {
  handle?(): SocketHandle;
  /** Spreads the port's traffic over its first `count` sockets at random, or with 0 by flow. */
  balance?(count: number): void;
  /** Exists where input leaves the system only as the event loop turns, and counts that input. */
  readonly arrivals?: number;
  /** Whether what waits at the close stays there, for the next process that has the socket. */
  readonly outlivesClose?: boolean;
  /** Has the system drop new datagrams, if it can. */
  refuseInput?(): void;
  /** The connections that a listener has yet to accept. For other sockets, 1 if input waits. */
  waiting?(): number;
  /** Empties a datagram socket, and returns how many datagrams it had. */
  discardInput?(): number;
  /** On a cluster's port: gives `take` each connection, to hold until it has been accepted. */
  divert?(take: (connection: Handover, release: () => void) => void): void;
  /** With a lent handle: resolves when the connection has been accepted, or to false at the close. */
  offer?(connection: Handover): Promise<boolean>;
}

/** A bound socket as one of those that share a port. */
export interface SharedPort extends Required<
  Pick<Port, 'handle' | 'balance' | 'refuseInput' | 'waiting' | 'discardInput'>
> {
  isConnected(): boolean;
  close(): void;
}

/**
 * How a bind comes by its port, if not as the options say. `'first'`: it must be free, and others
 * may join. With a handle the socket is that one, which is bound. With a loan the port is that
 * of a cluster's primary.
 */
export type BindMode = 'first' | SocketHandle | ClusterBinding | undefined;

/** An inherited socket that a server keeps open, and that its channels serve by the handle. */
export interface HeldSocket {
  readonly handle: SocketHandle;
  /** Closes the inherited descriptor, or else gives it back to the program. */
  release(givesBack: boolean): void;
}

/** Adopts inherited sockets. A new socket owns the descriptor, which a failure leaves open. */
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
  /** `done` comes later, unless the socket is closed first. After a failure it must be closed. */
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
  /** Keeps another thread's socket open without reading it, unless it has been closed since. */
  readonly keep?: (handle: SocketHandle) => SharedPort | undefined;
}

/** An error of another realm, such as a test's, is no `instanceof Error`. */
export function isFailure(outcome: unknown): outcome is Error {
  return typeof outcome === 'object' && outcome !== null && 'message' in outcome;
}
