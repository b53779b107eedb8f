import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { Address } from '../channel';
import { MillraceError } from '../common/errors';
import { printable } from '../common/warnings';

// As native calls return them.
export const EAGAIN = -constants.errno.EAGAIN;
export const ECONNREFUSED = -constants.errno.ECONNREFUSED;
export const EINPROGRESS = -constants.errno.EINPROGRESS;
export const ENODEV = -constants.errno.ENODEV;

/** What an ICMP message can leave on a connected UDP socket, for the next call to find. */
export const ICMP_ERRORS: readonly number[] = [
  ECONNREFUSED,
  -constants.errno.EACCES,
  -constants.errno.EHOSTUNREACH,
  -constants.errno.EMSGSIZE,
  -constants.errno.ENETUNREACH,
  -constants.errno.ENOPROTOOPT,
  -constants.errno.EPROTO,
];

/** An address as one line of a message. */
function addressText({ host, port, path }: Address): string {
  if (path !== undefined) return printable(path.replace(/^\0/, '@'));
  if (host === undefined) return `port ${port}`;
  return printable(host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`);
}

/** The error of a system call, with the message and the properties that Node would give it. */
export function systemError(errno: number, syscall: string, subject?: Address | string): Error {
  const code = getSystemErrorName(errno);
  const text = typeof subject === 'object' ? addressText(subject) : subject;
  const error = new Error(`${syscall} ${code}${text === undefined ? '' : ` ${text}`}`);
  Object.assign(error, { errno, code, syscall });
  if (typeof subject !== 'object') return error;
  const { host, port, path } = subject;
  return Object.assign(error, path === undefined ? { address: host, port } : { address: path });
}

/** Returns the result of a native call, or throws the error that it stands for. */
export function checked(result: number, syscall: string, subject?: Address | string): number {
  if (result < 0) throw systemError(result, syscall, subject);
  return result;
}

/** No connection was made within `connectTimeout`. */
export class ConnectTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_CONNECT_TIMEOUT';

  constructor(address: Address, timeout: number) {
    super(`No connection to ${addressText(address)} after ${timeout} ms`);
  }
}
