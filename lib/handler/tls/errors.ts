import { MillraceError } from '../../common';

/** The handshake failed for a reason that OpenSSL has no error for, such as the peer leaving. */
export class TlsHandshakeError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_HANDSHAKE';

  constructor(reason: string) {
    super(`The TLS handshake failed: ${reason}`);
  }
}

/** The handshake did not finish within `handshakeTimeout`. */
export class TlsHandshakeTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_HANDSHAKE_TIMEOUT';

  constructor(timeout: number) {
    super(`The TLS handshake did not finish within ${timeout} ms`);
  }
}

/** The connection ended without the peer's close_notify, so some of its data may be missing. */
export class TlsTruncatedError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_TRUNCATED';

  constructor(options?: ErrorOptions) {
    super('The connection ended without a TLS close_notify', options);
  }
}
