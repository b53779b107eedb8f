// What both ends of the opening handshake need: RFC 6455, section 4.
import { createHash } from 'node:crypto';
import { InvalidOptionError } from '../common';
import { HttpHeaders, type HttpHeadersInit } from '../http';

export const VERSION = '13';

const OWN_HEADER = /^(upgrade|connection|content-length|transfer-encoding|sec-websocket-.*)$/;

/** The `Sec-WebSocket-Accept` for a `Sec-WebSocket-Key`. */
export function acceptFor(key: string): string {
  return createHash('sha1').update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64');
}

/** The program's own headers, and the two that both a request and a response have. */
export function upgradeHeaders(owner: string, init: HttpHeadersInit | undefined): HttpHeaders {
  const headers = new HttpHeaders(init);
  for (const [name] of headers) {
    if (!OWN_HEADER.test(name)) continue;
    const message = `${owner}: option "headers" must not have ${name}, which belongs to the handshake`;
    throw new InvalidOptionError('headers', message);
  }
  return headers.append('Upgrade', 'websocket').append('Connection', 'Upgrade');
}
