import type { Channel } from '../channel';
import { className, describe, MillraceError } from '../common';

/** No reply to a request came within its `timeout`. */
export class RequestTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_REQUEST_TIMEOUT';

  /** `timeout` is the limit that passed, in ms. `cause` says why the request could not be sent. */
  constructor(timeout: number, options?: { readonly cause: Error }) {
    const reason = options ? `. The request was not sent: ${options.cause.message}` : '';
    super(`No reply came within ${timeout} ms${reason}`, options);
  }
}

/** A request was refused because `maxPendingRequests` others wait for replies or a connection. */
export class TooManyPendingRequestsError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TOO_MANY_PENDING_REQUESTS';

  /** `limit` is the requester's `maxPendingRequests`, and `awaited` is what the others wait for. */
  constructor(limit: number, awaited: 'reply' | 'connection' = 'reply') {
    const problem =
      awaited === 'reply'
        ? 'The peer owes too many replies'
        : 'Too many requests wait for a connection';
    super(`${problem}: maxPendingRequests is ${limit}`);
  }
}

/** A request was refused because an earlier one with its key was given up, and may yet be answered. */
export class RequestKeyHeldError extends MillraceError {
  readonly code = 'ERR_MILLRACE_REQUEST_KEY_HELD';

  /** `holdTime` is the requester's `keyHoldTime`, in ms. */
  constructor(key: unknown, holdTime: number) {
    super(
      `A request with the key ${describe(key)} was given up, and its reply may still come. ` +
        `The key is held until it does, or for keyHoldTime (${holdTime} ms). ` +
        'Use another key, or pass { retry: true } if this is the same request again',
    );
  }
}

/** Warns of an error that no `onError` has handled, or that `failed` has thrown. @internal */
export function warnOfChain(channel: Channel, error: Error, failed?: 'onError' | 'setUp'): void {
  const code = failed === 'onError' ? 'MILLRACE_HANDLER_FAILED' : 'MILLRACE_UNHANDLED_ERROR';
  const what = failed === undefined ? 'There is no onError' : `${failed} failed`;
  channel.warnOfFailure(code, `${what} in the chain of ${className(channel)} ${channel.id}`, error);
}
