// Maps channel options to socket options.
import type { ChannelOptions, KeepAlive } from '../../../channel';
import { IllegalStateError } from '../../../common';
import { checked } from '../../errors';
import { BIND_OPTIONS } from '../../bootstrap/settings';
import { setMulticastInterface } from './multicast';
import type { Socket } from './socket';
import { Family, native } from './tables';

type Name = keyof ChannelOptions;

/** The options whose value is one number, with their names for IPv4, IPv6 and Unix sockets. */
const NUMERIC: Partial<Record<Name, readonly [v4?: string, v6?: string, unix?: string]>> = {
  reusePort: ['SO_REUSEPORT', 'SO_REUSEPORT'],
  reuseAddress: ['SO_REUSEADDR', 'SO_REUSEADDR'],
  recvBufferSize: ['SO_RCVBUF', 'SO_RCVBUF', 'SO_RCVBUF'],
  sendBufferSize: ['SO_SNDBUF', 'SO_SNDBUF', 'SO_SNDBUF'],
  ipv6Only: [undefined, 'IPV6_V6ONLY'],
  freeBind: ['IP_FREEBIND', 'IP_FREEBIND'],
  tos: ['IP_TOS', 'IPV6_TCLASS'],
  ttl: ['IP_TTL', 'IPV6_UNICAST_HOPS'],
  broadcast: ['SO_BROADCAST', 'SO_BROADCAST'],
  gro: ['UDP_GRO', 'UDP_GRO'],
  multicastTtl: ['IP_MULTICAST_TTL', 'IPV6_MULTICAST_HOPS'],
  multicastLoopback: ['IP_MULTICAST_LOOP', 'IPV6_MULTICAST_LOOP'],
  noDelay: ['TCP_NODELAY', 'TCP_NODELAY'],
  userTimeout: ['TCP_USER_TIMEOUT', 'TCP_USER_TIMEOUT'],
  notSentLowWater: ['TCP_NOTSENT_LOWAT', 'TCP_NOTSENT_LOWAT'],
};

const READ_AS_NUMBER: readonly Name[] = [
  'recvBufferSize',
  'sendBufferSize',
  'tos',
  'ttl',
  'multicastTtl',
  'userTimeout',
  'notSentLowWater',
];

function kernelName(socket: Socket, name: Name): string | undefined {
  return NUMERIC[name]?.[socket.family === Family.IPv4 ? 0 : socket.family === Family.IPv6 ? 1 : 2];
}

/** Does nothing for an option that is not the kernel's, or has no meaning for the socket's family. */
export function applyOption(socket: Socket, name: Name, options: ChannelOptions): void {
  const value = options[name];
  if (value === undefined) return;
  if (name === 'gro' && value === false) {
    if (!readOption(socket, name)) return;
    // The kernel would deliver queued, joined datagrams without saying where to split them.
    throw new IllegalStateError('The option "gro" cannot be turned off once the channel is bound');
  }
  const option = kernelName(socket, name);
  if (option !== undefined) socket.set(option, value as number | boolean);
  if (socket.family === Family.Unix) return;
  // A dual-stack socket sends IPv4 packets by the IPv4 option.
  const forIPv4 = NUMERIC[name]?.[0];
  if (forIPv4 !== undefined && forIPv4 !== option) socket.set(forIPv4, value as number | boolean);

  if (name === 'keepAlive') setKeepAlive(socket, options.keepAlive!);
  if (name === 'multicastInterface') setMulticastInterface(socket, options.multicastInterface!);
  if (name === 'gso') checked(native.useGso(socket.fd, value ? 1 : 0), 'getsockopt');
}

/** The connection options that must be set on the socket. */
export function kernelOptionsOf(options: ChannelOptions): ChannelOptions {
  const isForKernel = ([name, value]: [string, unknown]): boolean =>
    value !== undefined && (name in NUMERIC || name === 'keepAlive');
  return Object.fromEntries(Object.entries(options).filter(isForKernel));
}

export function applyOptions(socket: Socket, options: ChannelOptions): void {
  for (const name in options) applyOption(socket, name as Name, options);
}

/** Applies all but the `BIND_OPTIONS`, for a socket that is bound already. */
export function applyUnboundOptions(socket: Socket, options: ChannelOptions): void {
  const unbound = Object.fromEntries(BIND_OPTIONS.map((name) => [name, undefined]));
  applyOptions(socket, { ...options, ...unbound });
}

/** The option's effective value, for options where that can differ from the requested value. */
export function readOption(socket: Socket, name: Name): number | boolean | undefined {
  if (name === 'gso') return native.maxSegment(socket.fd) > 0;
  const option = kernelName(socket, name);
  if (option === undefined) return undefined;
  // An old kernel does not know every option.
  const value = native.getOption(socket.fd, option);
  if (value < 0) return undefined;
  return READ_AS_NUMBER.includes(name) ? value : value !== 0;
}

function setKeepAlive(socket: Socket, keepAlive: boolean | KeepAlive): void {
  socket.set('SO_KEEPALIVE', keepAlive !== false);
  if (typeof keepAlive === 'boolean') return;
  const { initialDelay, interval, probes } = keepAlive;
  if (initialDelay !== undefined) socket.set('TCP_KEEPIDLE', Math.ceil(initialDelay / 1000));
  if (interval !== undefined) socket.set('TCP_KEEPINTVL', Math.ceil(interval / 1000));
  if (probes !== undefined) socket.set('TCP_KEEPCNT', probes);
}
