import { unescape } from 'node:querystring';
import {
  AbortError,
  abortSignal,
  checkOptions,
  InvalidArgumentError,
  InvalidOptionError,
  milliseconds,
  object,
  onAbort,
  type Rules,
  throwIfAborted,
  userClock,
} from '../common';
import type { HttpHeaders, HttpHeadersInit } from '../http';
import { Bootstrap, type Channel, type TlsClientOptions, TlsContext, TlsHandler } from '../index';
import { ClientHandshake, type Request } from './client-handshake';
import { WebSocketHandshakeError } from './errors';
import { upgradeHeaders } from './handshake';
import { COMMON_RULES, compressionOf, type WebSocketOptions } from './options';
import type { WebSocketChain, WebSocketConnection } from './socket';

/** Options for {@link connectWebSocket}. */
export interface ConnectWebSocketOptions extends WebSocketOptions {
  /** More headers for the request, such as `Authorization` or `Origin`. */
  readonly headers?: HttpHeadersInit;
  /** For a `wss:` URL: the options of a client's `TlsHandler`, such as `ca`, or a shared context. */
  readonly tls?: TlsClientOptions | TlsContext;
  /** Gives up connecting. It has no effect once the WebSocket is open. */
  readonly signal?: AbortSignal;
  /** How long connecting and the handshake may take in all, in ms. 30,000 by default; 0 is no limit. */
  readonly handshakeTimeout?: number;
}

/** A WebSocket that {@link connectWebSocket} has opened. */
export interface WebSocketClient {
  /** The chain to finish. Messages wait until it has a `receive`, `respond`, `requester` or a handler that takes them. */
  readonly chain: WebSocketChain;
  /** The subprotocol, and the close. */
  readonly socket: WebSocketConnection;
  /** The headers of the server's response. */
  readonly headers: HttpHeaders;
}

const OWNER = 'connectWebSocket';
const RULES: Rules<ConnectWebSocketOptions> = {
  ...COMMON_RULES,
  headers: object,
  tls: object,
  signal: abortSignal,
  handshakeTimeout: milliseconds,
};

/**
 * Opens a WebSocket to a `ws:` or `wss:` URL. `http:` and `https:` stand for those. It rejects with a
 * `WebSocketHandshakeError` if the server refuses, and follows no redirect.
 */
export async function connectWebSocket(
  url: string | URL,
  options: ConnectWebSocketOptions = {},
): Promise<WebSocketClient> {
  const { tls, signal, handshakeTimeout = 30_000 } = checkOptions(OWNER, options, RULES);
  const target = parseUrl(url);
  const isSecure = target.protocol === 'wss:' || target.protocol === 'https:';
  if (tls !== undefined && !isSecure) {
    throw new InvalidOptionError('tls', `${OWNER}: option "tls" needs a wss: URL`);
  }
  const request = requestFor(target, options);
  const tlsHandler = isSecure ? newTlsHandler(tls) : undefined;
  const host = target.hostname.replace(/^\[(.*)\]$/, '$1');
  const port = Number(target.port || (isSecure ? 443 : 80));
  throwIfAborted(signal);

  return new Promise((resolve, reject) => {
    let channel: Channel | undefined;
    const stopWaiting = (): void => {
      timer?.cancel();
      stopWatching?.();
    };
    const fail = (error: Error): void => {
      stopWaiting();
      reject(error);
      channel?.abort(error);
    };
    const succeed = (client: WebSocketClient): void => {
      stopWaiting();
      resolve(client);
    };
    const problem = `no response came within handshakeTimeout, ${handshakeTimeout} ms`;
    const expire = (): void => fail(new WebSocketHandshakeError(problem));
    const timer = handshakeTimeout > 0 ? userClock.after(handshakeTimeout, expire) : undefined;
    const stopWatching = signal && onAbort(signal, () => fail(new AbortError(signal)));
    const initializer = (made: Channel): void => {
      channel = made;
      if (tlsHandler !== undefined) made.pipeline.addLast(tlsHandler);
      made.pipeline.addLast(new ClientHandshake(request, succeed, fail));
    };
    new Bootstrap({ initializer }).connect({ host, port }).catch(fail);
  });
}

function parseUrl(url: string | URL): URL {
  const text = String(url);
  if (/^(ws|http)s?:[^#]*$/i.test(text) && URL.canParse(text)) return new URL(text);
  throw new InvalidArgumentError('url', 'a ws: or wss: URL without a fragment', text);
}

function requestFor(url: URL, options: ConnectWebSocketOptions): Request {
  const headers = upgradeHeaders(OWNER, options.headers);
  if (!headers.has('host')) headers.append('Host', url.host);
  if (url.username + url.password !== '' && !headers.has('authorization')) {
    const credentials = Buffer.from(`${unescape(url.username)}:${unescape(url.password)}`);
    headers.append('Authorization', `Basic ${credentials.toString('base64')}`);
  }
  const compression = compressionOf(OWNER, options);
  return { target: url.pathname + url.search, headers, options: { ...options }, compression };
}

function newTlsHandler(tls: ConnectWebSocketOptions['tls']): TlsHandler {
  return tls instanceof TlsContext ? new TlsHandler(tls) : new TlsHandler(tls);
}
