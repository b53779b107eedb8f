// The errors that `node:tls` makes in the same cases.
import { TlsHandshakeError } from '../errors';
import type { Failure } from './binding';

export function sslError({ message, library, reason }: Failure): Error {
  if (reason === undefined) return new TlsHandshakeError(message);
  const code = `ERR_SSL_${reason.toUpperCase().replaceAll(' ', '_')}`;
  return Object.assign(new Error(message), { library, reason, code });
}

export function renegotiationError(): Error {
  const error = new Error('TLS session renegotiation disabled for this socket');
  return Object.assign(error, { code: 'ERR_TLS_RENEGOTIATION_DISABLED' });
}
