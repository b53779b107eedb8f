import { isUint8Array } from 'node:util/types';
import {
  type BodyReader,
  InvalidArgumentError,
  nextTurn,
  type Pulled,
  readBody,
  sizeOf,
  untilNextTurn,
} from '../common';
import { ByteBuf, type ByteBufAllocator, EncoderError, type StreamWritable } from '../index';
import { formatFields, HttpHeaders, type HttpHeadersInit } from './headers';
import { discard } from './response';

/** Longer bytes or text are sent at the client's pace, and not copied into the pool at once. */
export const MAX_WHOLE = 1024 * 1024;
/** The most bytes or characters of a chunk that are copied at a time. */
const SLICE = 64 * 1024;

/**
 * A new buffer with `size` bytes of `content` between two Latin-1 texts. The caller owns it, and still
 * owns `content`.
 */
export function joined(
  alloc: ByteBufAllocator,
  before: string,
  content: StreamWritable,
  size: number,
  after = '',
): ByteBuf {
  const buffer = alloc.buffer(before.length + size + after.length);
  try {
    // Text that has a byte for each character is ASCII, so one call can write it all.
    if (typeof content === 'string' && content.length === size) {
      return buffer.writeString(before + content + after, 'latin1');
    }
    buffer.writeString(before, 'latin1');
    if (typeof content === 'string') buffer.writeString(content);
    else buffer.writeBytes(content, content instanceof ByteBuf ? content.readerIndex : 0, size);
    return buffer.writeString(after, 'latin1');
  } catch (error) {
    buffer.release();
    throw error;
  }
}

export function lengthMismatch(stated: number, actual: number | string): Error {
  return new EncoderError(`The Content-Length is ${stated}, but the body has ${actual} bytes`);
}

/** How a streamed body is to be sent. */
export interface Framing {
  /** The number of bytes, if the response states it. */
  readonly length: number | undefined;
  /** Whether a body of unknown length is sent in chunks. Otherwise the close ends it. */
  readonly mayChunk: boolean;
  /** When the head leaves. Until then the response can still be replaced by that for an error. */
  readonly start: 'at once' | 'with a chunk' | 'measured if short';
  readonly trailers: (() => HttpHeadersInit) | undefined;
  /** Gives the head, just before that is written. */
  head(length: number | undefined): string;
}

const DONE = { done: true, value: undefined } as const;

let turnTasks: (() => void)[] = [];

/** As `nextTurn`, with one immediate for all responses of a turn. */
function atEndOfTurn(task: () => void): void {
  if (turnTasks.push(task) > 1) return;
  nextTurn(() => {
    const tasks = turnTasks;
    turnTasks = [];
    for (const each of tasks) each();
  });
}

/**
 * A response's head and streamed body as the bytes that go on the wire. It only frames. A
 * `ChunkedWriteHandler` pulls it at the client's pace, and resets the connection if it fails midway.
 */
export class FramedBody implements AsyncIterableIterator<ByteBuf> {
  /** Whether the head has been given out. */
  hasBegun = false;
  /** Counts up when the source is asked and when it answers, so it is odd while the source is silent. */
  sourceEvents = 0;
  private readonly reader: BodyReader;
  private length: number | undefined;
  private sent = 0;
  /** The reads that were made to look ahead, and whose results have not been used. */
  private readonly ahead: PromiseLike<Pulled>[] = [];
  /** What is left of a long chunk. */
  private rest: Uint8Array | undefined = undefined;
  private hasEnded = false;

  /** Takes ownership of `source`. */
  constructor(
    source: AsyncIterable<unknown>,
    private readonly framing: Framing,
    private readonly alloc: ByteBufAllocator,
  ) {
    this.reader = readBody(source, true);
    this.length = framing.length;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  /**
   * The whole response, with its length, if the body is one chunk and ends within this turn of the event
   * loop. A standard `Response` hides the length of a string, but gives that without any I/O.
   */
  takeIfWhole(): Promise<ByteBuf | undefined> {
    return new Promise((resolve) => {
      let isOver = false;
      const giveUp = (): void => resolve(void (isOver = true));
      const look = (take: (pulled: Pulled) => void): void => {
        const read = this.reader.next();
        this.ahead.push(read);
        read.then((pulled) => isOver || take(pulled), giveUp);
      };
      const finish = (chunk: unknown): void => {
        if (!isUint8Array(chunk) || chunk.length !== (this.length ?? chunk.length)) return giveUp();
        this.length = chunk.length;
        if (chunk.length > MAX_WHOLE) return giveUp();
        try {
          resolve(this.frame(chunk, chunk.length, true).value as ByteBuf);
        } catch {
          // The pump meets the same error, and has a future to report it through.
          giveUp();
        }
      };
      atEndOfTurn(giveUp);
      look(({ done, value }) => {
        if (done) finish(new Uint8Array(0));
        else look((second) => (second.done ? finish(value) : giveUp()));
      });
    });
  }

  async next(): Promise<IteratorResult<ByteBuf>> {
    if (this.hasEnded) return DONE;
    if (!this.hasBegun && this.framing.start === 'at once') return this.frame('', 0, false);
    const { done, value } = await this.pull();
    try {
      const chunk = done ? '' : checkChunk(value);
      const size = sizeOf(chunk);
      const isLast = done === true || (await this.endsWith(size));
      return this.frame(chunk, size, isLast);
    } finally {
      if (!done) discard(value);
    }
  }

  /** Frees the source, also while a read is pending. */
  return(): Promise<IteratorResult<ByteBuf>> {
    if (!this.hasEnded) this.reader.cancel();
    this.hasEnded = true;
    for (const read of this.ahead.splice(0)) read.then(({ value }) => discard(value), discard);
    return Promise.resolve(DONE);
  }

  private async pull(): Promise<Pulled> {
    if (this.rest !== undefined) return this.slice(this.rest);
    this.sourceEvents++;
    const pulled = await (this.ahead.shift() ?? this.reader.next());
    this.sourceEvents++;
    const { done, value } = pulled;
    const isLong = (typeof value === 'string' || isUint8Array(value)) && value.length > SLICE;
    if (done || !isLong) return pulled;
    return this.slice(typeof value === 'string' ? Buffer.from(value) : value);
  }

  private slice(bytes: Uint8Array): Pulled {
    this.rest = bytes.length > SLICE ? bytes.subarray(SLICE) : undefined;
    return { done: false, value: bytes.subarray(0, SLICE) };
  }

  /** Whether a chunk of `size` bytes is known to be the last. */
  private async endsWith(size: number): Promise<boolean> {
    const { length } = this;
    if (length === undefined) return false;
    let total = this.sent + size;
    // The last bytes wait for the end, or the client would take a part of a longer body for all of it.
    while (total === length && !this.hasEnded) {
      const { done, value } = await this.pull();
      if (done) return true;
      try {
        total += sizeOf(checkChunk(value));
      } finally {
        discard(value);
      }
      if (total === length) await untilNextTurn();
    }
    total += this.rest?.length ?? 0;
    if (total > length) throw lengthMismatch(length, `at least ${total}`);
    return false;
  }

  private frame(chunk: StreamWritable, size: number, isLast: boolean): IteratorResult<ByteBuf> {
    if (this.hasEnded) return DONE;
    const { length, framing } = this;
    const sent = this.sent + size;
    if (isLast && length !== undefined && sent !== length) throw lengthMismatch(length, sent);
    const isChunked = length === undefined && framing.mayChunk;
    let [before, after] = isChunked && size > 0 ? [`${size.toString(16)}\r\n`, '\r\n'] : ['', ''];
    if (isChunked && isLast) after += `0\r\n${formatTrailers(framing.trailers?.())}\r\n`;
    if (!this.hasBegun) before = framing.head(length) + before;
    const value = joined(this.alloc, before, chunk, size, after);
    this.sent = sent;
    this.hasBegun = true;
    this.hasEnded = isLast;
    return { done: false, value };
  }
}

function checkChunk(chunk: unknown): StreamWritable {
  if (typeof chunk === 'string' || chunk instanceof ByteBuf || isUint8Array(chunk)) return chunk;
  throw new InvalidArgumentError('A chunk of a body', 'a string, bytes or a ByteBuf', chunk);
}

function formatTrailers(init: HttpHeadersInit | undefined): string {
  return formatFields(new HttpHeaders(init).delete('content-length').delete('transfer-encoding'));
}
