// A body is a message that gives its chunks later: a Readable, a web stream or any async iterable.
import type { Readable } from 'node:stream';
import type { ReadableStream, ReadableStreamDefaultReader } from 'node:stream/web';
import { hasReferenceCount, releaseIfLive } from './release';
import { nextTick, nextTurn } from './timers';

type Body = AsyncIterable<unknown>;

/** A chunk, or the end. */
export interface Pulled {
  readonly done?: boolean;
  readonly value?: unknown;
}

/** Pulls the chunks of a body. */
export interface BodyReader {
  next(): PromiseLike<Pulled>;
  /** Frees the body and the chunks that it holds, even while a read is pending. It never throws. */
  cancel(): void;
}

/** A web stream does not reveal the length of its queue, so at most this many reads are made to empty it. */
const MAX_QUEUED_WEB_CHUNKS = 256;

const ignore = (): void => {};

export function isBody(message: unknown): message is Body {
  if (typeof message !== 'object' || message === null) return false;
  return typeof (message as Partial<Body>)[Symbol.asyncIterator] === 'function';
}

// Streams are recognised by their methods, since they may come from a package or another realm.
const isNodeStream = (body: Partial<Readable>): body is Readable =>
  typeof body.destroy === 'function' && typeof body.on === 'function';
const isWebStream = (body: Partial<ReadableStream>): body is ReadableStream =>
  typeof body.getReader === 'function';

/**
 * Ignores any failure of `action`, because a caller that cancels a body has its own error to
 * report.
 */
function quietly(action: () => unknown): void {
  try {
    Promise.resolve(action()).catch(ignore);
  } catch {
    // A synchronous throw is ignored like a rejection.
  }
}

function discardChunk(chunk: unknown): void {
  releaseIfLive(chunk);
  discardBody(chunk);
}

/** Destroys a stream, and frees the chunks in its buffers, which Node would just drop. */
function destroyNodeStream(stream: Readable & { writableBuffer?: { chunk: unknown }[] }): void {
  const unprocessed = stream.writableBuffer?.map(({ chunk }) => chunk) ?? [];
  stream.destroy();
  // Deferred, so that a write's callback can release its own chunk first.
  if (unprocessed.length > 0) nextTick(() => unprocessed.forEach(discardChunk));
  if (!stream.readableObjectMode) return;
  for (let left = stream.readableLength; left > 0; left--) discardChunk(stream.read());
}

/** Frees the chunks in a stream's queue, which cancelling would just drop. */
async function drain(reader: ReadableStreamDefaultReader<unknown>): Promise<void> {
  for (let i = 0; i < MAX_QUEUED_WEB_CHUNKS; i++) {
    const { done, value } = await reader.read();
    if (done) return;
    discardChunk(value);
  }
}

function readWebStream(stream: ReadableStream, cancelsLater: boolean): BodyReader {
  const reader = stream.getReader();
  const cancel = (): void => quietly(() => reader.cancel());
  let hasBuffers = false;
  const note = ({ value }: Pulled): void => void (hasBuffers ||= hasReferenceCount(value));
  return {
    next() {
      const read = reader.read();
      read.then(note, ignore);
      return read;
    },
    cancel() {
      // A read makes the source work, so only a stream that is known to hold buffers is drained.
      if (hasBuffers) quietly(() => drain(reader));
      if (hasBuffers || cancelsLater) nextTurn(cancel);
      else cancel();
    },
  };
}

/**
 * Takes charge of a body that may wait before it is read. An `'error'` event no longer ends the
 * process, and is thrown by the next read instead.
 */
export function holdBody(body: object): void {
  if (!isNodeStream(body)) return;
  body.on('error', ignore);
  if (!body.readableObjectMode) return;
  // A source may be producing a chunk when its stream is destroyed. Node drops that chunk without
  // any event, so only `push` sees it.
  const push = body.push.bind(body);
  body.push = (chunk: unknown, encoding) => {
    if (!body.destroyed || chunk === null) return push(chunk, encoding);
    discardChunk(chunk);
    return false;
  };
}

/**
 * With `cancelsLater`, a web stream is cancelled in the next turn. One from `Readable.toWeb` throws an
 * uncaught error if that happens in the tick in which it was made or read.
 */
export function readBody(body: Body, cancelsLater = false): BodyReader {
  const stream: object = body;
  holdBody(stream);
  // Streams are cancelled directly, because their iterators delay `return()` until the next chunk.
  if (isWebStream(stream)) return readWebStream(stream, cancelsLater);
  const iterator = body[Symbol.asyncIterator]();
  return {
    next: () => iterator.next(),
    cancel: () =>
      quietly(() => (isNodeStream(stream) ? destroyNodeStream(stream) : iterator.return?.())),
  };
}

/** The method by which a message that carries a body, such as an `HttpResponse`, frees that. */
export const DISCARD_BODY = Symbol('discard body');

/** Frees a message that will not be sent, if it is a body or carries one. It never throws. */
export function discardBody(message: unknown, cancelsLater = false): void {
  if (isBody(message)) return quietly(() => readBody(message, cancelsLater).cancel());
  const carrier = message as { [DISCARD_BODY]?(): void; [Symbol.toStringTag]?: string } | undefined;
  if (carrier?.[Symbol.toStringTag] === 'Response') discardBody((message as Response).body, true);
  else carrier?.[DISCARD_BODY]?.();
}
