// The server's side of the opening handshake: RFC 6455, section 4.2.
import { checkFunction, checkOptions, InvalidArgumentError, object, type Rules } from '../common';
import { type HttpHeadersInit, HttpRequest, HttpResponse } from '../http';
import { hasToken, isToken, splitList } from '../http/internal';
import type { ByteBuf, StreamWritable } from '../index';
import { answerOffers } from './deflate-negotiation';
import { acceptFor, upgradeHeaders, VERSION } from './handshake';
import { COMMON_RULES, compressionOf, settingsOf, type WebSocketOptions } from './options';
import { isAllowedOrigin, ORIGINS_RULE } from './origins';
import { Connection, type WebSocketChain, type WebSocketConnection } from './socket';

/** Options for {@link acceptWebSocket}. */
export interface AcceptWebSocketOptions extends WebSocketOptions {
  /**
   * The origins whose pages may connect, such as `'https://example.com'`, or `'*'` for any. By default
   * it is the request's own host. A request without an `Origin` is from no page, and is accepted.
   */
  readonly origins?: '*' | readonly string[];
  /** More headers for the 101 response, such as `Set-Cookie`. */
  readonly headers?: HttpHeadersInit;
}

const OWNER = 'acceptWebSocket';
const RULES: Rules<AcceptWebSocketOptions> = {
  ...COMMON_RULES,
  origins: ORIGINS_RULE,
  headers: object,
};

/** 16 bytes in base64. */
const KEY = /^[A-Za-z\d+/]{22}==$/;

/**
 * Answers a request for a WebSocket. Return the result from `respond`. It is the 101 response, or a
 * refusal with its cause in the body. Once a 101 is written, `setUp` builds the chain for the messages.
 * If `setUp` is async, messages wait until it has ended the chain. If it fails, the code is 1011.
 */
export function acceptWebSocket(
  request: HttpRequest,
  setUp: (chain: WebSocketChain, socket: WebSocketConnection) => unknown,
  options: AcceptWebSocketOptions = {},
): HttpResponse {
  if (!(request instanceof HttpRequest)) {
    throw new InvalidArgumentError('request', 'an HttpRequest', request);
  }
  checkFunction('setUp', setUp);
  const { protocols, origins } = checkOptions(OWNER, options, RULES);
  const compression = compressionOf(OWNER, options);
  const headers = upgradeHeaders(OWNER, options.headers);
  const offered = splitList(request.headers.get('sec-websocket-protocol'));
  const refusal = findRefusal(request, offered, origins);
  if (refusal !== undefined) return refusal;

  const protocol = protocols?.find((name) => offered.includes(name)) ?? '';
  const extensions = request.headers.get('sec-websocket-extensions');
  const deflate = compression && answerOffers(splitList(extensions), compression);
  const settings = settingsOf(true, options, deflate?.settings);
  headers.append('Sec-WebSocket-Accept', acceptFor(request.headers.get('sec-websocket-key')!));
  if (protocol !== '') headers.append('Sec-WebSocket-Protocol', protocol);
  if (deflate !== undefined) headers.append('Sec-WebSocket-Extensions', deflate.header);
  return HttpResponse.switchingProtocols({ headers }, ({ channel }) => {
    const socket = new Connection(channel, settings, protocol, deflate?.header ?? '');
    return setUp(channel.chain<string | ByteBuf, StreamWritable>(), socket);
  });
}

function findRefusal(
  { method, version, headers }: HttpRequest,
  protocols: string[],
  origins: AcceptWebSocketOptions['origins'],
): HttpResponse | undefined {
  if (method !== 'GET') return refuse(405, 'A WebSocket handshake must be a GET', { Allow: 'GET' });
  if (version !== '1.1') return refuse(400, 'A WebSocket handshake needs HTTP/1.1');
  if (!hasToken(headers.get('upgrade'), 'websocket')) {
    return requireUpgrade('This is a WebSocket, and the request has no "Upgrade: websocket"');
  }
  if (!hasToken(headers.get('connection'), 'upgrade')) {
    return refuse(400, 'A WebSocket handshake must have "Connection: Upgrade"');
  }
  const spoken = headers.get('sec-websocket-version');
  if (spoken === undefined) return refuse(400, 'Sec-WebSocket-Version is missing');
  if (spoken !== VERSION) return requireUpgrade(`Sec-WebSocket-Version must be ${VERSION}`);
  if (!KEY.test(headers.get('sec-websocket-key') ?? '')) {
    return refuse(400, 'There must be one Sec-WebSocket-Key, of 16 bytes in base64');
  }
  if (!protocols.every(isToken)) return refuse(400, 'Sec-WebSocket-Protocol is no list of names');
  const origin = headers.get('origin');
  if (origin !== undefined && !isAllowedOrigin(origin, headers.get('host') ?? '', origins)) {
    return refuse(403, "The request's Origin is not among this WebSocket's origins");
  }
  return undefined;
}

function refuse(status: number, cause: string, headers?: HttpHeadersInit): HttpResponse {
  return new HttpResponse(`${cause}\n`, { status, headers });
}

function requireUpgrade(cause: string): HttpResponse {
  const headers = { Upgrade: 'websocket', Connection: 'Upgrade', 'Sec-WebSocket-Version': VERSION };
  return refuse(426, cause, headers);
}
