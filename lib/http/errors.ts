import { checkInteger, MillraceError } from '../common';

/**
 * A request that is answered with an error status. The codec throws it for a bad body, and your own
 * function may throw it too. A chain sends the status and the message, and does not call `onError`.
 */
export class HttpError extends MillraceError {
  readonly code = 'ERR_MILLRACE_HTTP';
  /** The status of the response, from 400 to 599. */
  readonly status: number;

  /** The client sees `message`, so it must reveal nothing private. */
  constructor(status: number, message: string, options?: { readonly cause?: unknown }) {
    super(message, options);
    this.status = checkInteger('status', status, 400, 599);
  }
}

/** @internal */
export const badRequest = (message: string): HttpError => new HttpError(400, message);
