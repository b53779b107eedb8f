import { HttpResponse } from './response';

/** It goes by the tag first, since the first use of the global makes Node load all of `fetch`. */
export function isStandardResponse(reply: unknown): reply is Response {
  const tag = (reply as { [Symbol.toStringTag]?: unknown } | null)?.[Symbol.toStringTag];
  return tag === 'Response' || reply instanceof Response;
}

/** The same reply as an `HttpResponse`, which takes the body over. */
export function fromStandard(response: Response): HttpResponse {
  const { status, statusText, headers, body, bodyUsed, type } = response;
  if (bodyUsed || body?.locked) throw new TypeError('The body of this Response has been used');
  const converted = new HttpResponse(body, {
    status,
    statusText: statusText || undefined,
    headers,
  });
  // What `fetch` returns has been decoded, and still has the headers of the encoded bytes.
  if (type !== 'default' && /^(gzip|x-gzip|deflate|br)$/i.test(headers.get('content-encoding')!)) {
    converted.headers.delete('content-encoding').delete('content-length');
  }
  return converted;
}
