export type { TlsEngineName } from './engine';
export { TlsHandshakeError, TlsHandshakeTimeoutError, TlsTruncatedError } from './errors';
export { TlsCloseCompletionEvent, TlsHandshakeCompletionEvent } from './events';
export type {
  TlsClientOptions,
  TlsHandlerOptions,
  TlsPeerOptions,
  TlsServerOptions,
} from './options';
export { TlsContext } from './tls-context';
export { TlsHandler } from './tls-handler';
