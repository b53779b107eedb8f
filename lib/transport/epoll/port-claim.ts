// How a socket comes by a port that several are to share: by binding first, or from another thread.
import { fstatSync } from 'node:fs';
import type { ChannelOptions } from '../../channel';
import type { Resolved } from '../address/addresses';
import { IpAddress } from '../address/ip-address';
import { Socket } from './socket';
import { applyOptions } from './socket-options';
import type { SocketOwner } from './socket-owner';
import { type Family, native, Received } from './tables';

/** How often a free port is looked for, should others take each before it is bound. */
const MAX_PICKS = 8;
/** Ends the count of a socket that goes on receiving, where the kernel cannot refuse its input. */
const MAX_DISCARDED_BATCHES = 65_536;

/** Names an open socket to the other threads of this process. It can be cloned. */
export interface SocketTicket {
  readonly fd: number;
  readonly family: Family;
  readonly isStream: boolean;
  /** Tells the socket from whatever has its number once it has been closed. */
  readonly inode: bigint | undefined;
}

/**
 * Has `bind` bind `socket` to a port that nobody else has. With `SO_REUSEPORT` a bind would join a
 * stranger's sockets, even at port 0, and socket(7) wants the option set before the bind. So a
 * socket without the option tries the port first.
 */
export function bindToFreePort(
  socket: Socket,
  isStream: boolean,
  options: ChannelOptions,
  address: Resolved,
  bind: (address: Resolved) => void,
): void {
  if (!(address instanceof IpAddress)) return bind(address);
  const isAny = address.port === 0;
  const reuseAddress = options.reuseAddress === true && !isAny;
  for (let picks = 1; ; picks++) {
    const probe = Socket.open(socket.family, isStream, socket.owner);
    let free: IpAddress;
    try {
      applyOptions(probe, { ...options, reusePort: undefined, reuseAddress });
      probe.bind(address);
      free = address.withPort((probe.localAddress() as IpAddress).port);
    } finally {
      probe.close();
    }
    try {
      return bind(free);
    } catch (error) {
      const isTaken = (error as NodeJS.ErrnoException).code === 'EADDRINUSE';
      if (!isTaken || !isAny || picks === MAX_PICKS) throw error;
    }
  }
}

function inodeOf(fd: number): bigint | undefined {
  try {
    const stats = fstatSync(fd, { bigint: true });
    return stats.isSocket() ? stats.ino : undefined;
  } catch {
    return undefined;
  }
}

export function ticketFor({ fd, family }: Socket, isStream: boolean): SocketTicket {
  return { fd, family, isStream, inode: inodeOf(fd) };
}

/** A descriptor of this thread's own for the ticket's socket, unless that has been closed. */
export function redeem(ticket: SocketTicket, owner: SocketOwner): Socket | undefined {
  const { fd, family, inode } = ticket;
  if (inode === undefined || inodeOf(fd) !== inode) return undefined;
  const socket = Socket.duplicate(fd, family, owner);
  // The other thread runs meanwhile.
  if (inodeOf(socket.fd) === inode) return socket;
  socket.close();
  return undefined;
}

/** Empties a datagram socket, and returns how many datagrams it had. */
export function discardDatagrams({ fd }: Socket): number {
  const rows = native.received;
  let datagrams = 0;
  for (let batches = 0; batches < MAX_DISCARDED_BATCHES && native.waiting(fd) > 0; batches++) {
    const count = native.receive(fd, Received.MaxRows, 65535);
    for (let at = 0; at < count * Received.Words; at += Received.Words) {
      const segment = rows[at + Received.Segment];
      datagrams += segment > 0 ? Math.ceil(rows[at + Received.Length] / segment) : 1;
    }
  }
  return datagrams;
}
