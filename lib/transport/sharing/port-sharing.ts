// All that a server, with its many sockets on one port, needs of the sockets under its channels.
import type { Address, Channel, ChannelFuture } from '../../channel';
import { untilNextTurn } from '../../common';
import type { Handover, HeldSocket, Port, SharedPort, SocketHandle } from '../backend/backend';
import { backend } from '../backend/current';
import type { DatagramChannel } from '../datagram/datagram-channel';
import { DatagramTransport } from '../datagram/datagram-transport';
import { type InheritedSocket, wrongKind } from './inherited';
import type { ListenerTransport } from '../stream/listener-transport';
import type { ConnectionCount } from '../stream/connection-limit';
import type { ServerSocketChannel } from '../stream/server-socket-channel';

export type { Handover, HeldSocket, SocketHandle };
type PortChannel = DatagramChannel | ServerSocketChannel;

/**
 * `alone`: the port is not shared. `first`: it must be free, and others may join. `join`: it is
 * shared with those that have it. With a handle the channel serves that socket, which is bound.
 * With a function it borrows a cluster's port, and calls that in place of closing at a disconnect.
 */
export type ServerBindMode = 'alone' | 'first' | 'join' | SocketHandle | (() => void);

/** Whether a server can have several sockets. */
export const canSharePorts = backend.keep !== undefined;

function openPortOf(channel: PortChannel): Port {
  const port = channel.socket?.port;
  if (port === undefined) throw channel.core.closedError;
  return port;
}

/** Has the channel count in memory that threads share. */
export function countIn(channel: PortChannel, counters: Float64Array): void {
  (channel.core.transport as DatagramTransport | ListenerTransport).counters = counters;
}

/** Has the listener's `maxConnections` cover all the listeners that have these seats. */
export function shareConnectionCount(
  listener: PortChannel,
  connectionCount: ConnectionCount,
): void {
  (listener.core.transport as ListenerTransport).connectionCount = connectionCount;
}

/**
 * Checks a descriptor that a server is to serve, and takes it over. `undefined` where sockets cannot
 * be shared: the server's one channel must then adopt it.
 */
export function holdInherited(fd: number, protocol: 'tcp' | 'udp'): HeldSocket | undefined {
  const { adopter } = backend;
  const socket = adopter.examine(fd, protocol === 'tcp' ? 'listener' : 'datagrams');
  if (socket.family !== 'Unix') return adopter.hold?.(socket);
  const bootstrap = protocol === 'tcp' ? 'ServerBootstrap' : 'Bootstrap';
  throw wrongKind(fd, `a ${protocol.toUpperCase()} socket`, `a Unix socket. Use ${bootstrap}`);
}

/** More than this many connections or datagrams cannot all have been waiting, by default. */
const MAX_WAITING = 4096;

/** Where a socket cannot be asked for what waits, lets the loop turn until a turn brings nothing. */
export async function takeInWaiting(channel: PortChannel, isOverdue: () => boolean): Promise<void> {
  const port = channel.socket?.port;
  if (port?.arrivals === undefined) return;
  const limit = port.arrivals + MAX_WAITING;
  for (let seen = -1; seen < port.arrivals && port.arrivals < limit && !isOverdue();) {
    seen = port.arrivals;
    await untilNextTurn();
  }
}

/** Accepts the connections that are waiting, which a close would reset. */
export function acceptWaiting(listener: ServerSocketChannel): void {
  (listener.core.transport as ListenerTransport).drain();
}

/** Closes the channel gracefully, behind the datagrams that wait for it. */
export function drainDatagrams(channel: DatagramChannel): void {
  channel.core.scope.runInAsyncScope(() =>
    (channel.core.transport as DatagramTransport).drainAndEnd(),
  );
}

export function bindPort(
  channel: PortChannel,
  address: Address | InheritedSocket,
  mode: ServerBindMode,
): ChannelFuture {
  if (typeof mode === 'string') channel.setOption('reusePort', mode !== 'alone');
  const transport = channel.core.transport as DatagramTransport | ListenerTransport;
  if (typeof mode === 'function') transport.onClusterDisconnect = mode;
  else if (mode !== 'alone' && mode !== 'join') transport.bindMode = mode;
  return channel.bind(address as Address);
}

/** Has a listener on a cluster's port give its connections to `take`, for others to accept. */
export function divertConnections(
  channel: PortChannel,
  take: Parameters<Required<Port>['divert']>[0],
): void {
  openPortOf(channel).divert?.(take);
}

/** For a listener with a lent handle. Resolves to whether it has accepted the connection. */
export function offerConnection(channel: PortChannel, connection: Handover): Promise<boolean> {
  return channel.socket?.port?.offer?.(connection) ?? Promise.resolve(false);
}

/** With it another thread can keep the channel's socket, or serve it. */
export function handleOf(channel: PortChannel): SocketHandle | undefined {
  return openPortOf(channel).handle?.();
}

/** Spreads the port's traffic over its first `count` sockets, until `balanceByFlow`. */
export function balanceRandomly(channel: PortChannel, count: number): void {
  openPortOf(channel).balance?.(count);
}

/** The balance belongs to the port, and outlasts the socket that set it. */
export function balanceByFlow(socket: PortChannel | KeptSocket): void {
  (socket instanceof KeptSocket ? socket.port : socket.socket?.port)?.balance?.(0);
}

/** Has the kernel drop new datagrams, if it can. The close then counts those left unread. */
export function refuseInput(channel: DatagramChannel): void {
  const port = channel.socket?.port;
  if (port === undefined) return;
  port.refuseInput();
  (channel.core.transport as DatagramTransport).unreadAtClose = 0;
}

/** How many connections a close of the listener would reset. */
export function waitingConnections(listener: ServerSocketChannel): number {
  return listener.socket?.port?.waiting() ?? 0;
}

/** What a closed channel has left undone. The first two fall if its handlers carry on. */
export function leftUndone({ core }: Channel): {
  waitingMessages: number;
  runningCalls: number;
  unsentWrites: number;
  unreadDatagrams: number;
} {
  return {
    waitingMessages: core.work.messages,
    runningCalls: core.work.calls,
    unsentWrites: core.output.abandoned,
    unreadDatagrams:
      (core.transport instanceof DatagramTransport && core.transport.unreadAtClose) || 0,
  };
}

/** Keeps another thread's socket open without reading it. It does not keep the process alive. */
export class KeptSocket {
  /** It stays valid until `close`. */
  readonly handle: SocketHandle;

  private constructor(readonly port: SharedPort) {
    this.handle = port.handle();
  }

  /** `undefined` if the socket has been closed since. */
  static from(handle: SocketHandle): KeptSocket | undefined {
    const port = backend.keep?.(handle);
    return port && new KeptSocket(port);
  }

  get hasInput(): boolean {
    return this.port.waiting() > 0;
  }

  get isConnected(): boolean {
    return this.port.isConnected();
  }

  close(): void {
    this.port.close();
  }

  /** Closes a socket that nobody serves. Returns how many datagrams or connections waited on it. */
  abandon(): number {
    const { port, handle } = this;
    if (!handle.isStream) port.refuseInput();
    const lost = handle.isStream ? port.waiting() : port.discardInput();
    this.close();
    return lost;
  }
}
