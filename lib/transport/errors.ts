import { constants } from 'node:os';
import { getSystemErrorMap, getSystemErrorName } from 'node:util';
import type { Address } from '../channel';
import { MillraceError, printable } from '../common';

/** Error codes by -errno. Each of Node's two lists is incomplete. libuv's name wins a conflict. */
const NAMES = new Map<number, string>([
  ...Object.entries(constants.errno).map(([name, errno]) => [-errno, name] as const),
  ...Array.from(getSystemErrorMap(), ([errno, [name]]) => [errno, name] as const),
]);

function errnosOf(...names: string[]): readonly number[] {
  return [...NAMES.keys()].filter((errno) => names.includes(NAMES.get(errno)!));
}

/** The -errno for a system error code, such as `'EAGAIN'`. */
export function errnoOf(code: string | undefined): number | undefined {
  return code === undefined ? undefined : errnosOf(code).at(-1);
}

// Negative, as native calls return them.
export const EAGAIN = -constants.errno.EAGAIN;
export const ENOTCONN = -constants.errno.ENOTCONN;
export const ECONNREFUSED = -constants.errno.ECONNREFUSED;
export const EINPROGRESS = -constants.errno.EINPROGRESS;
export const ENODEV = -constants.errno.ENODEV;

/** The errors that an ICMP message can cause on both TCP and UDP sockets. */
const FROM_NETWORK = [
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'ENONET',
  'ENOPROTOOPT',
  'EPROTO',
];

/** The errors that an ICMP message can leave pending on a UDP socket, for the next call. */
export const ICMP_ERRORS = errnosOf(...FROM_NETWORK, 'EACCES', 'ECONNREFUSED', 'EMSGSIZE');

/** Errors of accept(2) that concern only one pending connection. The next may succeed. */
export const PASSING_ACCEPT_ERRORS = errnosOf(
  ...FROM_NETWORK,
  'ECONNABORTED',
  'ENETDOWN',
  'ENOTSUP', // Also known as EOPNOTSUPP.
  'ETIMEDOUT',
);

/** Formats an address for an error message. */
function addressText({ host, port, path }: Address): string {
  if (path !== undefined) return printable(path.replace(/^\0/, '@'));
  if (host === undefined) return `port ${port}`;
  return printable(host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`);
}

/** The error of a system call, with the message and the properties that Node would give it. */
export function systemError(errno: number, syscall: string, subject?: Address | string): Error {
  const code = NAMES.get(errno) ?? getSystemErrorName(errno);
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
  /** Identifies this kind of error. */
  readonly code = 'ERR_MILLRACE_CONNECT_TIMEOUT';

  constructor(address: Address, timeout: number) {
    super(`No connection to ${addressText(address)} after ${timeout} ms`);
  }
}
