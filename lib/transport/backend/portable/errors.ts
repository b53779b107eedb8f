import type { constants } from 'node:os';
import type { Address } from '../../../channel';
import { toError, UnsupportedOperationError } from '../../../common';
import { errnoOf, systemError } from '../../errors';

export const UNIX_DATAGRAMS = ['Unix datagram sockets', 'node:dgram has only UDP'] as const;

export function unsupported(what: string, reason: string): Error {
  return new UnsupportedOperationError(`The portable transport does not have ${what}: ${reason}`);
}

/** Rewrites a system error in the native transport's wording, because each runtime has its own. */
export function reworded(thrown: unknown, syscall: string, subject?: Address | string): Error {
  const error: NodeJS.ErrnoException = toError(thrown);
  const errno = errnoOf(error.code);
  return errno === undefined ? error : systemError(errno, syscall, subject);
}

/** The system error for a call that Node would reject before making it. */
export function refusal(
  code: keyof typeof constants.errno,
  syscall: string,
  to?: Address | string,
): Error {
  return systemError(errnoOf(code)!, syscall, to);
}
