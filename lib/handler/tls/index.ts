export type { ClientHello } from './client-hello';
export type { TlsEngineName } from './engine';
export { TlsHandshakeError, TlsHandshakeTimeoutError, TlsTruncatedError } from './errors';
export { TlsCloseCompletionEvent, TlsHandshakeCompletionEvent } from './events';
export type {
  TlsClientOptions,
  TlsHandlerOptions,
  TlsPeerOptions,
  TlsServerOptions,
} from './options';
export { peekClientHello, type PeekClientHelloOptions } from './peek-client-hello';
export { SniHandler, type SniHandlerOptions, type SniLookup } from './sni-handler';
export { TlsContext } from './tls-context';
export { TlsHandler } from './tls-handler';
