import { checkFunction } from '../common';
import { type MessageContext, TlsHandler } from '../index';
import { HttpError } from './errors';
import type { HttpRequest } from './request';
import type { RequestBody } from './request-body';
import { discard } from './response';

/** The second argument of a fetch-style handler. Hono has it as `c.env`. */
export interface FetchEnvironment {
  /** The request as the codec has read it. */
  readonly request: HttpRequest;
  /** The chain's context, with the channel and the client's address. */
  readonly context: MessageContext;
}

/** A function that answers a standard `Request`, such as Hono's `app.fetch`. */
export type FetchHandler = (
  request: Request,
  environment: FetchEnvironment,
) => Response | PromiseLike<Response>;

/** The methods of a `Request` that keep all of its body in memory. A clone does so for its twin. */
const WHOLE_READS = ['arrayBuffer', 'blob', 'bytes', 'clone', 'formData', 'json', 'text'];
const SOURCE = Symbol('source');

/** Feeds a standard `Request` from a request of the codec. */
class Source {
  /** Whether the body is being read whole, so that `maxBodySize` applies. */
  isWhole = false;
  /** What has gone wrong with the body, through the client's fault. */
  failure: HttpError | undefined = undefined;
  private size = 0;

  constructor(readonly request: HttpRequest) {}

  /** It pulls only for a reader, so that no `100 Continue` asks for a body that nobody wants. */
  stream(body: RequestBody): ReadableStream<Uint8Array> {
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      const piece = await this.read(body);
      if (piece === undefined) controller.close();
      else controller.enqueue(piece);
    };
    return new ReadableStream({ pull, cancel: () => body.cancel() }, { highWaterMark: 0 });
  }

  private async read(body: RequestBody): Promise<Buffer | undefined> {
    try {
      if (this.isWhole) body.checkWhole(this.size);
      const piece = await body.read();
      this.size += piece?.length ?? 0;
      return piece;
    } catch (error) {
      if (error instanceof HttpError) this.failure = error;
      throw error;
    }
  }
}

type Sourced = Request & { [SOURCE]?: Source };

let ServedRequest: typeof Request | undefined;

/** It is made at the first use, since the global `Request` makes Node load all of `fetch`. */
function defineServedRequest(): typeof Request {
  const Served = class extends Request {};
  const define = (name: string, descriptor: PropertyDescriptor): void =>
    void Object.defineProperty(Served.prototype, name, { configurable: true, ...descriptor });
  // Most handlers never look at the signal, and one that is passed to the constructor is costly.
  define('signal', {
    get(this: Sourced) {
      return this[SOURCE]?.request.signal ?? Reflect.get(Request.prototype, 'signal', this);
    },
  });
  for (const name of WHOLE_READS) {
    const read = Reflect.get(Request.prototype, name) as (() => unknown) | undefined;
    if (read === undefined) continue;
    define(name, {
      writable: true,
      value(this: Sourced) {
        if (this[SOURCE]) this[SOURCE].isWhole = true;
        return read.call(this);
      },
    });
  }
  return Served;
}

function urlOf({ url, host, path }: HttpRequest, { channel }: MessageContext): string {
  const query = url.indexOf('?');
  const target = url === '*' ? '/' : query < 0 ? path : path + url.slice(query);
  return `${channel.pipeline.get(TlsHandler) ? 'https' : 'http'}://${host || 'localhost'}${target}`;
}

function toStandard(source: Source, context: MessageContext): Request {
  const { request } = source;
  const { method } = request;
  if (method === 'TRACE') throw new HttpError(501, 'The method TRACE is not supported');
  const body = method === 'GET' || method === 'HEAD' ? undefined : request.takeBody();
  const url = urlOf(request, context);
  let standard: Sourced;
  try {
    ServedRequest ??= defineServedRequest();
    standard = body
      ? new ServedRequest(url, { method, body: source.stream(body), duplex: 'half' })
      : new ServedRequest(url, method === 'GET' ? undefined : { method });
  } catch (cause) {
    throw new HttpError(400, 'The host and the target do not make a valid URL', { cause });
  }
  standard[SOURCE] = source;
  const { headers } = standard;
  for (const { key, value } of request.headers.fields) headers.append(key, value);
  return standard;
}

/**
 * Turns a fetch-style handler into a function for `respond`. The handler gets Node's own `Request`, and
 * no global is changed. `maxBodySize` limits a body that it reads whole, as with `json()`.
 */
export function fromFetch(
  handler: FetchHandler,
): (request: HttpRequest, context: MessageContext) => Promise<Response> {
  checkFunction('handler', handler);
  return async (request, context) => {
    const source = new Source(request);
    const response = await handler(toStandard(source, context), { request, context });
    // A framework answers an error that it does not know with a 500, which would blame the server.
    if (source.failure === undefined || response.status !== 500) return response;
    discard(response);
    throw source.failure;
  };
}
