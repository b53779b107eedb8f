// Ports that several sockets share: binding the first socket, and duplicating another thread's.
import { fstatSync } from 'node:fs';
import type { ChannelOptions } from '../../../channel';
import { IllegalStateError } from '../../../common';
import { IpAddress, type Resolved } from '../../address';
import { MAX_PICKS, type SharedPort, type SocketHandle, type SocketOwner } from '../backend';
import { checked } from '../../errors';
import { duplicateDescriptor, openDescriptor, Socket, type SocketClass } from './socket';
import { applyOptions } from './socket-options';
import { type Family, native, Received } from './tables';

/** Bounds the discarding, in case the kernel cannot refuse input and datagrams keep arriving. */
const MAX_DISCARDED_BATCHES = 65_536;

/**
 * Calls `bind` with a port that no other socket uses. With `SO_REUSEPORT`, a bind could join
 * another program's sockets, even for port 0, and socket(7) requires the option before the bind. So
 * a probe socket without the option tries the port first.
 */
export function bindToFreePort(
  family: Family,
  isStream: boolean,
  options: ChannelOptions,
  address: Resolved,
  bind: (address: Resolved) => void,
): void {
  if (!(address instanceof IpAddress)) return bind(address);
  const isAny = address.port === 0;
  const reuseAddress = options.reuseAddress === true && !isAny;
  for (let picks = 1; ; picks++) {
    const probe = new Socket(openDescriptor(family, isStream), family);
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

export function createHandle(
  fd: number,
  family: Family,
  isStream: boolean,
  isClusterPort = false,
): SocketHandle {
  return { fd, family, isStream, inode: inodeOf(fd), isClusterPort };
}

/** Duplicates the handle's socket for this thread. Returns `undefined` if it has been closed. */
export function tryDuplicate<S extends Socket, Owner>(
  { fd, family, inode }: SocketHandle,
  Kind: SocketClass<S, Owner>,
  owner: Owner,
): S | undefined {
  if (inode === undefined || inodeOf(fd) !== inode) return undefined;
  const socket = new Kind(duplicateDescriptor(fd, family), family, owner);
  // Check again, because the other thread may have closed the socket meanwhile.
  if (inodeOf(socket.fd) === inode) return socket;
  socket.close();
  return undefined;
}

/** As `tryDuplicate`, but throws if the socket has been closed. */
export function duplicate<S extends Socket>(
  handle: SocketHandle,
  Kind: SocketClass<S, SocketOwner>,
  owner: SocketOwner,
): S {
  const socket = tryDuplicate(handle, Kind, owner);
  if (socket === undefined) throw new IllegalStateError('The socket to take over is closed');
  return socket;
}

export class EpollPort implements SharedPort {
  constructor(
    private readonly socket: Socket,
    private readonly isStream: boolean,
  ) {}

  handle(): SocketHandle {
    return createHandle(this.socket.fd, this.socket.family, this.isStream);
  }

  balance(count: number): void {
    const result = native.balanceRandomly(this.socket.fd, count);
    // With a count of 0, the call fails harmlessly if the port had no random balance.
    if (count > 0) checked(result, 'setsockopt', 'for random balance');
  }

  refuseInput(): void {
    native.refuseInput(this.socket.fd);
  }

  waiting(): number {
    return Math.max(0, native.control.waiting(this.socket.fd));
  }

  discardInput(): number {
    const rows = native.received;
    let datagrams = 0;
    for (let batches = 0; batches < MAX_DISCARDED_BATCHES && this.waiting() > 0; batches++) {
      const count = native.receive(this.socket.fd, Received.MaxRows, 65535);
      for (let at = 0; at < count * Received.Words; at += Received.Words) {
        const segment = rows[at + Received.Segment];
        datagrams += segment > 0 ? Math.ceil(rows[at + Received.Length] / segment) : 1;
      }
    }
    return datagrams;
  }

  isConnected(): boolean {
    return this.socket.peerAddress() !== undefined;
  }

  close(): void {
    this.socket.close();
  }
}
