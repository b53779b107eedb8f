import { MillraceError } from '../../common';

/** The handshake failed for a reason that OpenSSL has no error for, such as the peer leaving. */
export class TlsHandshakeError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_HANDSHAKE';

  /** `reason` ends the message "The TLS handshake failed: …". */
  constructor(reason: string) {
    super(`The TLS handshake failed: ${reason}`);
  }
}

/** The handshake did not finish within `handshakeTimeout`. */
export class TlsHandshakeTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_HANDSHAKE_TIMEOUT';

  /** `timeout` is the limit that passed, in ms. */
  constructor(timeout: number) {
    super(`The TLS handshake did not finish within ${timeout} ms`);
  }
}

/** The connection ended without the peer's close_notify, so some of its data may be missing. */
export class TlsTruncatedError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TLS_TRUNCATED';

  /** `options.cause` is the error that ended the connection, if there was one. */
  constructor(options?: ErrorOptions) {
    super('The connection ended without a TLS close_notify', options);
  }
}

/** Node's codes for a certificate's faults, by OpenSSL's X509_V_ERR number. */
const FAULTS: Readonly<Record<number, string>> = {
  2: 'UNABLE_TO_GET_ISSUER_CERT',
  3: 'UNABLE_TO_GET_CRL',
  4: 'UNABLE_TO_DECRYPT_CERT_SIGNATURE',
  5: 'UNABLE_TO_DECRYPT_CRL_SIGNATURE',
  6: 'UNABLE_TO_DECODE_ISSUER_PUBLIC_KEY',
  7: 'CERT_SIGNATURE_FAILURE',
  8: 'CRL_SIGNATURE_FAILURE',
  9: 'CERT_NOT_YET_VALID',
  10: 'CERT_HAS_EXPIRED',
  11: 'CRL_NOT_YET_VALID',
  12: 'CRL_HAS_EXPIRED',
  13: 'ERROR_IN_CERT_NOT_BEFORE_FIELD',
  14: 'ERROR_IN_CERT_NOT_AFTER_FIELD',
  15: 'ERROR_IN_CRL_LAST_UPDATE_FIELD',
  16: 'ERROR_IN_CRL_NEXT_UPDATE_FIELD',
  17: 'OUT_OF_MEM',
  18: 'DEPTH_ZERO_SELF_SIGNED_CERT',
  19: 'SELF_SIGNED_CERT_IN_CHAIN',
  20: 'UNABLE_TO_GET_ISSUER_CERT_LOCALLY',
  21: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  22: 'CERT_CHAIN_TOO_LONG',
  23: 'CERT_REVOKED',
  25: 'PATH_LENGTH_EXCEEDED',
  26: 'INVALID_PURPOSE',
  27: 'CERT_UNTRUSTED',
  28: 'CERT_REJECTED',
  62: 'HOSTNAME_MISMATCH',
  79: 'INVALID_CA',
};

/** The fault that Node gives a peer that has shown no certificate. */
export const NO_CERTIFICATE = 2;

/** The error that `node:tls` has for a fault. */
export function verifyError(fault: number, message: string): NodeJS.ErrnoException {
  return Object.assign(new Error(message), { code: FAULTS[fault] ?? 'UNSPECIFIED' });
}

/** The error that `node:tls` has for a server whose Diffie-Hellman key is below `minDHSize`. */
export function dhSizeError(bits: number): Error {
  const error = new Error(`DH parameter size ${bits} is less than 2048`);
  return Object.assign(error, { code: 'ERR_TLS_DH_PARAM_SIZE' });
}
