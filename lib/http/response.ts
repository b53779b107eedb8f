import type { Readable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import {
  anything,
  checkFunction,
  checkOptions,
  DISCARD_BODY,
  discardBody,
  holdBody,
  IllegalStateError,
  integer,
  InvalidArgumentError,
  InvalidOptionError,
  isBody,
  releaseIfLive,
  rule,
  type Rules,
} from '../common';
import { ByteBuf, type Chain, FileRegion, type StreamWritable } from '../index';
import { HttpHeaders, type HttpHeadersInit } from './headers';
import { isFieldValue } from './syntax';

/** What a response may carry. Text is sent as UTF-8. */
export type HttpBody =
  | StreamWritable
  | FileRegion
  | Readable
  | ReadableStream<Uint8Array | string>
  | AsyncIterable<StreamWritable>;

/** Options for an {@link HttpResponse}. */
export interface HttpResponseOptions {
  /** From 200 to 599. The default is 200. */
  readonly status?: number;
  /** The text behind the status. By default it is the usual one, such as `Not Found`. */
  readonly statusText?: string;
  /** The headers, which are copied. The codec adds `Date` and those of framing and keep-alive. */
  readonly headers?: HttpHeadersInit;
  /** Gives the trailers of a streamed body, once that has ended. */
  readonly trailers?: () => HttpHeadersInit;
}

/** @internal */
export type SetUp = (chain: Chain<ByteBuf, StreamWritable | FileRegion>) => unknown;

/** @internal */
export const TEXT_TYPE = 'text/plain; charset=utf-8';
/** @internal */
export const JSON_TYPE = 'application/json';

const RULES: Rules<HttpResponseOptions> = {
  status: integer(200, 599),
  statusText: rule(
    'Latin-1 text with no line break or other control character',
    (value) => typeof value === 'string' && isFieldValue(value),
  ),
  headers: anything,
  trailers: rule('a function that gives the trailers', (value) => typeof value === 'function'),
};

/**
 * A reply to an `HttpRequest`. One whose body is a string, a `Uint8Array` or a `FileRegion` can be sent
 * any number of times. A `ByteBuf` or a stream belongs to the response, which can then be sent once.
 */
export class HttpResponse {
  /** The `Content-Type` to send while there are no `headers`. @internal */
  defaultType: string | undefined;
  /** Most responses have no headers of their own. @internal */
  ownHeaders: HttpHeaders | undefined = undefined;
  /** @internal */
  readonly trailers: (() => HttpHeadersInit) | undefined = undefined;
  /** @internal */
  setUp: SetUp | undefined = undefined;
  // These three are private so that nothing can change them after they have been checked.
  #status = 200;
  readonly #statusText: string | undefined = undefined;
  readonly #body: HttpBody | null;
  /** Whether the body is a `ByteBuf` or a stream. */
  readonly #isSentOnce: boolean;
  #isTaken = false;

  /** A string has the type `text/plain` unless `headers` give another. Throws if an option is invalid. */
  constructor(body: HttpBody | null = null, options?: HttpResponseOptions) {
    const isText = typeof body === 'string';
    const isPlain = isText || body === null || isUint8Array(body) || body instanceof FileRegion;
    this.#body = body;
    this.defaultType = isText ? TEXT_TYPE : undefined;
    this.#isSentOnce = !isPlain;
    if (!isPlain) takeCharge(body);
    if (options === undefined) return;
    try {
      const { status = 200, statusText, headers } = checkOptions('HttpResponse', options, RULES);
      this.#status = status;
      this.#statusText = statusText;
      this.trailers = options.trailers;
      if (headers !== undefined) this.ownHeaders = new HttpHeaders(headers);
      if (this.trailers !== undefined && (isPlain || body instanceof ByteBuf)) {
        throw new InvalidOptionError('trailers', 'HttpResponse: "trailers" need a streamed body');
      }
    } catch (error) {
      discard(this);
      throw error;
    }
  }

  /** A response with `value` as JSON, of the type `application/json` unless `headers` give another. */
  static json(value: unknown, options?: HttpResponseOptions): HttpResponse {
    const text = JSON.stringify(value) as string | undefined;
    if (text === undefined) throw new InvalidArgumentError('value', 'a value of JSON', value);
    const response = new HttpResponse(text, options);
    response.defaultType = JSON_TYPE;
    return response;
  }

  /**
   * A 101 response to a request that asks for an upgrade. `headers` must have an `Upgrade`. Once it is
   * written, the codec and the handlers behind it leave, and `setUp` builds the next chain, which gets
   * the bytes behind the request.
   */
  static switchingProtocols(
    options: { readonly headers: HttpHeadersInit },
    setUp: (chain: Chain<ByteBuf, StreamWritable | FileRegion>) => unknown,
  ): HttpResponse {
    checkOptions('switchingProtocols', options, { headers: anything });
    checkFunction('setUp', setUp);
    const response = new HttpResponse(null, options);
    if (!response.headers.has('upgrade')) {
      throw new InvalidOptionError('headers', 'switchingProtocols: "headers" must have an Upgrade');
    }
    response.#status = 101;
    response.setUp = setUp;
    return response;
  }

  /** The status code. */
  get status(): number {
    return this.#status;
  }

  /** The text behind the status, or `undefined` for the usual one. */
  get statusText(): string | undefined {
    return this.#statusText;
  }

  /** The body, or `null` if there is none. */
  get body(): HttpBody | null {
    return this.#body;
  }

  /** The headers, which may be changed until the response is written. */
  get headers(): HttpHeaders {
    const headers = (this.ownHeaders ??= new HttpHeaders());
    const { defaultType } = this;
    this.defaultType = undefined;
    if (defaultType && !headers.has('content-type')) headers.append('Content-Type', defaultType);
    return headers;
  }

  /** Gives the caller the body, and the duty to free it. @internal */
  takeBody(): HttpBody | null {
    if (this.#isTaken) throw new IllegalStateError('The body of this response has been used');
    this.#isTaken = this.#isSentOnce;
    return this.body;
  }

  /** With `release`, it lets the core free the `ByteBuf` of a response that is not written. @internal */
  get refCnt(): number {
    return Number(!this.#isTaken && this.body instanceof ByteBuf);
  }

  /** @internal */
  release(): void {
    if (this.refCnt > 0) releaseIfLive(this.takeBody());
  }

  /** The same for a stream, which a `map` may pass on to another response. @internal */
  [DISCARD_BODY](): void {
    if (this.#isSentOnce && !this.#isTaken && isBody(this.body)) discard(this.takeBody());
  }
}

function takeCharge(body: unknown): void {
  // A stream may fail while its response waits for its turn.
  if (isBody(body)) return holdBody(body);
  if (body instanceof ByteBuf) return;
  const expected = 'a string, bytes, a ByteBuf, a FileRegion, a stream, an async iterable or null';
  throw new InvalidArgumentError('body', expected, body);
}

/** Frees a reply, a body or a chunk that will not be sent. @internal */
export function discard(message: unknown): void {
  releaseIfLive(message);
  discardBody(message, true);
}
