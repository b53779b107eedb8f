export { TlsHandshakeError, TlsHandshakeTimeoutError, TlsTruncatedError } from './errors';
export { TlsCloseCompletionEvent, TlsHandshakeCompletionEvent } from './events';
export type { TlsClientOptions, TlsHandlerOptions, TlsServerOptions } from './options';
export { TlsHandler } from './tls-handler';
