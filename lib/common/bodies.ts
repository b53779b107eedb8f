// A body is a message that gives its chunks later: a Readable, a web stream or any async iterable.
import type { Readable } from 'node:stream';
import type { ReadableStream } from 'node:stream/web';

type Body = AsyncIterable<unknown>;

/** A chunk, or the end. */
export interface Pulled {
  readonly done?: boolean;
  readonly value?: unknown;
}

/** Pulls the chunks of a body. */
export interface BodyReader {
  next(): PromiseLike<Pulled>;
  /** Frees the body, also while a chunk is awaited. It never throws. */
  cancel(): void;
}

const ignore = (): void => {};

export function isBody(message: unknown): message is Body {
  if (typeof message !== 'object' || message === null) return false;
  return typeof (message as Partial<Body>)[Symbol.asyncIterator] === 'function';
}

// By their members, since they may come from a package or from another realm.
const isNodeStream = (body: Partial<Readable>): body is Readable =>
  typeof body.destroy === 'function' && typeof body.on === 'function';
const isWebStream = (body: Partial<ReadableStream>): body is ReadableStream =>
  typeof body.getReader === 'function';

/** Whoever gives a body up has an error of its own to report. */
function quietly(action: () => unknown): void {
  try {
    Promise.resolve(action()).catch(ignore);
  } catch {
    // As with a rejection.
  }
}

/** For a body that has to wait: its `'error'` would end the process. Reading it throws that error. */
export function holdBody(body: object): void {
  if (isNodeStream(body)) body.on('error', ignore);
}

export function readBody(body: Body): BodyReader {
  const stream: object = body;
  holdBody(stream);
  // The iterators of both kinds of stream put a `return` off until the next chunk has come.
  if (isWebStream(stream)) {
    const reader = stream.getReader();
    return { next: () => reader.read(), cancel: () => quietly(() => reader.cancel()) };
  }
  const iterator = body[Symbol.asyncIterator]();
  return {
    next: () => iterator.next(),
    cancel: () => quietly(() => (isNodeStream(stream) ? stream.destroy() : iterator.return?.())),
  };
}

/** Frees a message that will not be sent, if it is a body. It never throws. */
export function discardBody(message: unknown): void {
  if (isBody(message)) quietly(() => readBody(message).cancel());
}
