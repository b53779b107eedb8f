// The setup that `tls.Server` gives each of its sockets. Node documents no way to do it for a socket
// that is made directly, so this file alone uses the socket's undocumented members.
import type { Duplex } from 'node:stream';
import type { TLSSocket, TLSSocketOptions } from 'node:tls';
import { UnsupportedOperationError } from '../../../common';
import { NO_CERTIFICATE, verifyError } from '../errors';
import { loadTls } from '../node-modules';
import type { TlsServerOptions } from '../options';

export interface ServerSocket extends TLSSocket {
  readonly ssl: { verifyError(): NodeJS.ErrnoException | null };
  _releaseControl(): void;
}

/** Throws if this runtime lacks a member that the options need. */
export function createServerSocket(wire: Duplex, options: TLSSocketOptions): ServerSocket {
  const socket = new (loadTls().TLSSocket)(wire, options) as ServerSocket;
  const missing = findMissing(socket, options.requestCert === true);
  if (missing) {
    socket.destroy();
    throw new UnsupportedOperationError(
      `A TLS server on the 'node' engine needs TLSSocket's undocumented ${missing}, which this runtime lacks`,
    );
  }
  // Without this, errors after the handshake are not emitted.
  socket._releaseControl();
  return socket;
}

function findMissing(socket: Partial<ServerSocket>, verifies: boolean): string | undefined {
  if (typeof socket._releaseControl !== 'function') return '_releaseControl()';
  if (verifies && typeof socket.ssl?.verifyError !== 'function') return 'ssl.verifyError()';
  return undefined;
}

/** What is wrong with the chain of the client that has just completed its handshake. */
export function clientFault(
  socket: ServerSocket,
  { pskCallback, rejectUnauthorized = true }: TlsServerOptions,
): NodeJS.ErrnoException | undefined {
  const error = socket.ssl.verifyError();
  if (error) return error;
  // With a pre-shared key or a TLS 1.3 resumption, Node reports no error for a missing certificate.
  const mayHaveNone = pskCallback !== undefined || socket.isSessionReused();
  if (!mayHaveNone || socket.getPeerCertificate().raw) return undefined;
  if (pskCallback && keyCanAuthorize(socket, rejectUnauthorized)) return undefined;
  return verifyError(NO_CERTIFICATE, 'unable to get issuer certificate');
}

/** Whether a client that has no certificate is authorized by a pre-shared key. */
function keyCanAuthorize(socket: ServerSocket, rejectsUnauthorized: boolean): boolean {
  // The releases of Node that have this method insist on a certificate.
  if ('hasPeerCertificate' in socket.ssl) return false;
  // In TLS 1.3 a key looks like a resumed session, which an unauthorized client may have begun.
  return rejectsUnauthorized || socket.getProtocol() !== 'TLSv1.3';
}
