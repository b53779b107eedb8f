// All that a server, with its many sockets on one port, needs of the sockets under its channels.
import type { Address, Channel, ChannelFuture } from '../../channel';
import { untilNextTurn } from '../../common';
import type { HeldSocket, Port, SocketHandle } from '../backend/backend';
import { backend } from '../backend/current';
import type { DatagramChannel } from '../datagram/datagram-channel';
import { DatagramTransport } from '../datagram/datagram-transport';
import { type InheritedSocket, wrongKind } from './inherited';
import type { ListenerTransport } from '../stream/listener-transport';
import type { ServerSocketChannel } from '../stream/server-socket-channel';

type PortChannel = DatagramChannel | ServerSocketChannel;

/**
 * `alone`: the port is not shared. `first`: it must be free, and others may join. `join`: it is
 * shared with those that have it. With a handle the channel serves that socket, which is bound.
 * With a function it borrows a cluster's port, and calls that in place of closing at a disconnect.
 */
export type ServerBindMode = 'alone' | 'first' | 'join' | SocketHandle | (() => void);

/** Whether a server can have several sockets. */
export const canSharePorts = backend.keep !== undefined;

/** Duplicates another thread's socket, to keep it open unread. `undefined` if it has been closed. */
export const keepSocket = backend.keep;

export function transportOf(channel: DatagramChannel): DatagramTransport;
export function transportOf(channel: ServerSocketChannel): ListenerTransport;
export function transportOf(channel: PortChannel): DatagramTransport | ListenerTransport;
export function transportOf({ core }: PortChannel): unknown {
  return core.transport;
}

/** The port of a bound channel. Throws if the channel has closed. */
export function openPortOf(channel: PortChannel): Port {
  const port = channel.socket?.port;
  if (port === undefined) throw channel.core.closedError;
  return port;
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

export function bindPort(
  channel: PortChannel,
  address: Address | InheritedSocket,
  mode: ServerBindMode,
): ChannelFuture {
  if (typeof mode === 'string') channel.setOption('reusePort', mode !== 'alone');
  const transport = transportOf(channel);
  if (typeof mode === 'function') transport.onClusterDisconnect = mode;
  else if (mode !== 'alone' && mode !== 'join') transport.bindMode = mode;
  return channel.bind(address as Address);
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
