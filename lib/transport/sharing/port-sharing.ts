// Lets a server run several sockets on one port.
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
 * How a server's channel gets its port. `'alone'`: the port is not shared. `'first'`: the port must
 * be free, and other sockets may join. `'join'`: the channel joins the sockets on the port. A
 * handle: the channel serves that bound socket. A function: the channel uses the cluster's port,
 * and calls the function at a disconnect in place of closing.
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
 * Checks an inherited descriptor and takes it over for a server. Returns `undefined` if the back
 * end cannot share sockets, in which case the server's only channel must adopt the descriptor.
 */
export function holdInherited(fd: number, protocol: 'tcp' | 'udp'): HeldSocket | undefined {
  const { adopter } = backend;
  const socket = adopter.examine(fd, protocol === 'tcp' ? 'listener' : 'datagrams');
  if (socket.family !== 'Unix') return adopter.hold?.(socket);
  const bootstrap = protocol === 'tcp' ? 'ServerBootstrap' : 'Bootstrap';
  throw wrongKind(fd, `a ${protocol.toUpperCase()} socket`, `a Unix socket. Use ${bootstrap}`);
}

/** The most connections or datagrams that can wait in the kernel, with default settings. */
const MAX_WAITING = 4096;

/** Node's sockets get input only as the event loop turns, so wait for a turn without input. */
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

/** A closed channel's unfinished work. The first two counts fall if its handlers continue. */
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
