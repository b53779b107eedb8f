// The errors of node:dgram, with its codes, classes and properties.
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { describe, printable } from '../../common';
import { systemError } from '../../transport/internal';

export const EBADF = -constants.errno.EBADF;
export const ECANCELED = -constants.errno.ECANCELED;
export const EINVAL = -constants.errno.EINVAL;
export const EMSGSIZE = -constants.errno.EMSGSIZE;
export const ENOBUFS = -constants.errno.ENOBUFS;

// Programs match on these messages, so they are exactly Node's.
const STATE_MESSAGES = {
  ERR_SOCKET_ALREADY_BOUND: 'Socket is already bound',
  ERR_SOCKET_DGRAM_IS_CONNECTED: 'Already connected',
  ERR_SOCKET_DGRAM_NOT_CONNECTED: 'Not connected',
  ERR_SOCKET_DGRAM_NOT_RUNNING: 'Not running',
};

export function coded(kind: new (message: string) => Error, code: string, message: string): Error {
  return Object.assign(new kind(message), { code });
}

export function stateError(code: keyof typeof STATE_MESSAGES): Error {
  return coded(Error, code, STATE_MESSAGES[code]);
}

/** `expected` completes "must be". */
export function argumentError(
  code: string,
  name: string,
  expected: string,
  value: unknown,
  kind: new (message: string) => Error = TypeError,
): Error {
  return coded(kind, code, `${name} must be ${expected}, but is ${describe(value)}`);
}

export function wrongType(name: string, expected: string, value: unknown): Error {
  return argumentError('ERR_INVALID_ARG_TYPE', name, expected, value);
}

export function blocked(ip: string): Error {
  return coded(Error, 'ERR_IP_BLOCKED', `IP(${ip}) is blocked by net.BlockList`);
}

/** Node gives the host as the caller wrote it, without brackets, and leaves out a port of 0. */
export function addressError(errno: number, syscall: string, host?: string, port?: number): Error {
  const subject = port ? `${host}:${port}` : host;
  const error = systemError(errno, syscall, subject ? printable(subject) : undefined);
  return Object.assign(error, port ? { address: host, port } : { address: host });
}

export function bufferSizeError(errno: number, syscall: string): Error {
  const [code, message] = getSystemErrorMap().get(errno)!;
  const text = `Could not get or set buffer size: ${syscall} returned ${code} (${message})`;
  return Object.assign(coded(Error, 'ERR_SOCKET_BUFFER_SIZE', text), {
    name: 'SystemError',
    info: { errno, code, message, syscall },
    errno,
    syscall,
  });
}

/** Returns 0, or the -errno of the system error that `action` threw. */
export function errnoOf(action: () => void): number {
  try {
    action();
    return 0;
  } catch (error) {
    const { errno } = error as NodeJS.ErrnoException;
    // Some of Node's own errors have a positive errno, which would be mistaken for success.
    if (errno === undefined || errno >= 0) throw error;
    return errno;
  }
}
