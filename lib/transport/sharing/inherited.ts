// Checks for the sockets that a process inherits, for example from systemd.
import type { Address } from '../../channel';
import { checkInteger, InvalidArgumentError, IllegalStateError } from '../../common';

/**
 * An open socket, in place of an address. If the call succeeds, the library owns the descriptor and
 * closes it with the channel or the server. If the call fails, the descriptor is still the caller's.
 *
 * - A descriptor that is not an open socket gives `EBADF` or `ENOTSOCK`, and a socket of the wrong
 *   kind or state an `InvalidArgumentError`.
 * - One that is adopted already, or that a socket of millrace's or Node's has, gives an
 *   `IllegalStateError`. Node's sockets on another thread cannot be recognised, so do not pass
 *   their descriptors.
 * - Descriptors 0, 1 and 2 can be adopted, but are never closed.
 * - A `signal` that aborts during `channelActive` comes after the adoption: `connect` rejects, and
 *   the descriptor is closed.
 * - A handler's `bind` or `connect` method receives this object as the address.
 * - `kernelDrops` includes drops from before the adoption. If no other process holds the socket,
 *   what waits in its queue at the close is lost, and is not counted.
 * - The portable transport adopts only on Linux, and only sockets of the process's own network
 *   namespace. It refuses a Unix datagram socket, and a listener in a `node:cluster` worker. Node
 *   applies `backlog` to the listener, and closes the descriptor if an option fails after the
 *   adoption. A connected UDP socket has no `remoteAddress` there, so each write needs a recipient.
 *   A descriptor that is in use is refused only if this thread has adopted it, or is reading from
 *   it.
 */
export interface InheritedSocket {
  /**
   * The socket's file descriptor. systemd numbers the sockets that it passes from 3.
   *
   * Closing an inherited connection closes only this process's descriptor. If another process holds
   * the connection too, use `shutdownOutput()` or `reset()` to tell the peer.
   */
  readonly fd: number;
}

/** What a back end has found out about a descriptor that is a socket. */
export interface Description {
  readonly fd: number;
  /** `undefined` for any other family, such as netlink. */
  readonly family: 'IPv4' | 'IPv6' | 'Unix' | undefined;
  readonly type: 'stream' | 'datagram' | undefined;
  readonly isListening: boolean;
  readonly isConnected: boolean;
  readonly isBound: boolean;
  /**
   * Who uses the descriptor already: `'adopter'` if it has been adopted, and `'server'` if the
   * library opened it or a Node socket has it.
   */
  readonly holder: 'server' | 'adopter' | undefined;
  /** A Unix socket's name, from a back end that cannot ask for it later. */
  readonly path?: string;
}

/** What a channel wants a socket for. */
export type Role = 'listener' | 'connection' | 'datagrams';

/** The descriptor in `{ fd }`, or `undefined` for an ordinary address. */
export function descriptorIn(address: Address | InheritedSocket): number | undefined {
  const { fd, host, port, path } = (address ?? {}) as Address & Partial<InheritedSocket>;
  if (fd === undefined) return undefined;
  if (host !== undefined || port !== undefined || path !== undefined) {
    throw new InvalidArgumentError('address', '{ fd } with no host, port or path', address);
  }
  return checkInteger('fd', fd, 0, 2 ** 31 - 1);
}

const WANTED: Record<Role, string> = {
  listener: 'a listening stream socket',
  connection: 'a connected stream socket',
  datagrams: 'a bound datagram socket',
};

function kindOf({ family, type, isListening, isConnected, isBound }: Description): string {
  if (type === undefined) return 'a socket that is not TCP, UDP, Unix stream or Unix datagram';
  if (type === 'datagram') {
    // The ends of a socketpair(2) have no names.
    return isBound || (family === 'Unix' && isConnected)
      ? WANTED.datagrams
      : 'a datagram socket that is not bound';
  }
  if (isListening) return WANTED.listener;
  return isConnected ? WANTED.connection : 'a stream socket that is not listening or connected';
}

/** The error for a descriptor of the wrong kind. `wanted` and `found` describe the two kinds. */
export function wrongKind(fd: number, wanted: string, found: string): Error {
  const error = new InvalidArgumentError('fd', wanted, fd);
  const message = `${error.message}, which is ${found}`;
  return Object.assign(error, { message, stack: error.stack?.replace(error.message, message) });
}

export function alreadyAdopted(fd: number): Error {
  return new IllegalStateError(`The descriptor ${fd} has been adopted already`);
}

export function notInherited(fd: number): Error {
  return new IllegalStateError(
    `The descriptor ${fd} belongs to a socket that this process is serving already`,
  );
}

/** Throws unless the socket is free to be adopted, and fits `role`. */
export function checkFit(socket: Description, role: Role): Description {
  const { fd, holder } = socket;
  if (holder !== undefined) throw holder === 'adopter' ? alreadyAdopted(fd) : notInherited(fd);
  const kind = kindOf(socket);
  if (kind !== WANTED[role]) throw wrongKind(fd, WANTED[role], kind);
  return socket;
}
