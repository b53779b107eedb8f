import { inspect } from 'node:util';
import { IllegalStateError, toError } from '../common';
import { decodeJson, decodeText } from './body-text';
import type { Exchange } from './exchange';
import { HttpHeaders } from './headers';
import type { RequestBody } from './request-body';
import type { RequestHead } from './request-head';

/** A request that an `HttpServerCodec` has read. It stays valid after an `await`, and needs no release. */
export class HttpRequest {
  /** The method, such as `'GET'`. */
  readonly method: string;
  /** The target as it was sent, such as `'/search?q=mill'`. */
  readonly url: string;

  readonly #head: RequestHead;
  readonly #exchange: Exchange;
  #headers: HttpHeaders | undefined = undefined;
  #query: URLSearchParams | undefined = undefined;
  #whole: Buffer | Promise<Buffer> | undefined = undefined;
  #isStreamed = false;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(exchange: Exchange);
  constructor(exchange: Exchange) {
    const head = (this.#head = exchange.head!);
    this.#exchange = exchange;
    this.method = head.method;
    this.url = head.target;
  }

  /** The target without its query, and without the scheme and host of a URL. It is not decoded. */
  get path(): string {
    const { target, pathStart } = this.#head;
    const end = target.indexOf('?');
    return (end < 0 ? target.slice(pathStart) : target.slice(pathStart, end)) || '/';
  }

  /** The parameters of the target's query. */
  get query(): URLSearchParams {
    const { target } = this.#head;
    const start = target.indexOf('?');
    return (this.#query ??= new URLSearchParams(start < 0 ? '' : target.slice(start)));
  }

  /** The version of HTTP. */
  get version(): '1.0' | '1.1' {
    return this.#head.isHttp10 ? '1.0' : '1.1';
  }

  /**
   * The host and port that the client asks for: those of the target if that is a URL, and otherwise the
   * `Host` header. Only HTTP/1.0 may have none.
   */
  get host(): string | undefined {
    return this.#head.targetHost ?? this.headers.get('host');
  }

  /** The headers, as they were sent. */
  get headers(): HttpHeaders {
    return (this.#headers ??= HttpHeaders.ofLines(this.#head.text, this.#head.fieldsStart));
  }

  /** The trailers of a chunked body. They are empty until the body has been read to its end. */
  get trailers(): HttpHeaders {
    return this.#exchange.body?.trailers ?? new HttpHeaders();
  }

  /** Aborts if the client closes its side, or the connection ends, before the response is complete. */
  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  /**
   * The body in pieces, which arrive at the reader's pace and need no release. It has no limit on its
   * size, and can be read once. Leaving the loop early discards the rest.
   */
  get body(): AsyncIterable<Buffer> {
    return { [Symbol.asyncIterator]: () => this.#iterate() };
  }

  /** The whole body. It rejects with a 413 `HttpError` if that is longer than `maxBodySize`. */
  bytes(): Promise<Buffer> {
    return this.#readAs((bytes) => bytes);
  }

  /**
   * The whole body as text, without a byte order mark. It is UTF-8 unless the `Content-Type` has a
   * `charset`. It rejects with a 400 `HttpError` for other bytes, and a 415 for an unknown charset.
   */
  text(): Promise<string> {
    return this.#readAs(decodeText);
  }

  /** The whole body as JSON. It rejects with a 400 `HttpError` if the body is not JSON. */
  json(): Promise<unknown> {
    return this.#readAs(decodeJson);
  }

  /** Shows the request line and the headers. */
  [inspect.custom](): string {
    return `<HttpRequest ${this.method} ${this.url} ${inspect(this.headers.toJSON())}>`;
  }

  /** Takes the body for a reader of its pieces. `undefined` if there is none. @internal */
  takeBody(): RequestBody | undefined {
    if (this.#isStreamed || this.#whole) {
      throw new IllegalStateError('The body of the request has been read already');
    }
    this.#isStreamed = true;
    return this.#exchange.body;
  }

  #readAs<T>(convert: (bytes: Buffer, head: RequestHead) => T): Promise<T> {
    try {
      const whole = (this.#whole ??= readWhole(this.takeBody()));
      if (whole instanceof Promise)
        return handled(whole.then((bytes) => convert(bytes, this.#head)));
      return Promise.resolve(convert(whole, this.#head));
    } catch (error) {
      return handled(Promise.reject(toError(error)));
    }
  }

  /** A generator could not be cancelled while it waits for the client. */
  #iterate(): AsyncIterableIterator<Buffer> {
    const body = this.takeBody();
    let last: Promise<unknown> | undefined;
    const next = async (): Promise<IteratorResult<Buffer>> => {
      const value = await body?.read();
      return value === undefined ? { done: true, value } : { done: false, value };
    };
    return {
      [Symbol.asyncIterator]() {
        return this;
      },
      // The first read must begin at once, ahead of a response that would discard the body.
      next: () => (last = last?.then(next, next) ?? next()),
      return() {
        body?.cancel();
        return Promise.resolve({ done: true, value: undefined });
      },
    };
  }
}

function readWhole(body: RequestBody | undefined): Buffer | Promise<Buffer> {
  return body === undefined ? Buffer.alloc(0) : (body.takeIfArrived() ?? body.readWhole());
}

/** A client can make a read fail at will. That must not end the process if nobody awaits it yet. */
function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

function ignore(): void {}
