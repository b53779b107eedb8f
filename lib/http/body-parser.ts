import type { ByteBuf } from '../index';
import { HttpError } from './errors';
import { type HttpHeaders, parseFields } from './headers';
import { LineScanner } from './line-scanner';
import { CHUNKED } from './request-head';
import { TOKEN } from './syntax';

const QUOTED = '"(?:[^"\\\\]|\\\\.)*"';
const CHUNK_LINE = new RegExp(`^[0-9A-Fa-f]+(?:;${TOKEN}(?:=(?:${TOKEN}|${QUOTED}))?)*\\r\\n$`);
/** The most bytes in a chunk's size and extensions. */
const MAX_CHUNK_LINE = 4096;
const FRAMING_FIELDS = [
  'content-length',
  'transfer-encoding',
  'host',
  'connection',
  'proxy-connection',
];
const CRLF = [0x0d, 0x0a];

const enum Part {
  ChunkLine,
  Data,
  /** The CRLF behind a chunk's data. */
  ChunkEnd,
  /** Either trailers or the empty line come next. */
  LastChunk,
  Done,
}

/** Separates the bytes of one request's body from their framing. */
export class BodyParser {
  trailers: HttpHeaders | undefined = undefined;
  /** How many bytes are known to be yet to come: of the whole body, or of the present chunk. */
  remaining: number;
  private part: Part;
  /** Only a chunked body has one. */
  private readonly scanner: LineScanner | undefined;

  constructor(
    length: number,
    private readonly maxTrailerSize: number,
  ) {
    const isChunked = length === CHUNKED;
    this.remaining = isChunked ? 0 : length;
    this.part = isChunked ? Part.ChunkLine : Part.Data;
    this.scanner = isChunked ? new LineScanner() : undefined;
  }

  get isDone(): boolean {
    return this.part === Part.Done;
  }

  /**
   * Consumes all that `input` has of the body, and returns a copy of its data, if there is any. Many
   * small chunks become one piece. Throws an `HttpError`.
   */
  parse(input: ByteBuf): Buffer | undefined {
    const pieces: Buffer[] = [];
    while (!this.isDone && input.isReadable()) {
      if (this.part === Part.Data) pieces.push(this.takeData(input));
      else if (!this.takeFraming(input)) break;
    }
    return pieces.length > 1 ? Buffer.concat(pieces) : pieces[0];
  }

  private takeData(input: ByteBuf): Buffer {
    const length = Math.min(this.remaining, input.readableBytes);
    const data = input.toBuffer(input.readerIndex, length);
    input.skipBytes(length);
    this.remaining -= length;
    if (this.remaining === 0) this.part = this.scanner ? Part.ChunkEnd : Part.Done;
    return data;
  }

  /** Returns false if it needs more input. */
  private takeFraming(input: ByteBuf): boolean {
    if (this.part === Part.ChunkLine) return this.takeChunkLine(input);
    const length = Math.min(input.readableBytes, CRLF.length);
    const isLineEnd = CRLF.every(
      (byte, i) => i >= length || input.getByte(input.readerIndex + i) === byte,
    );
    if (!isLineEnd && this.part === Part.LastChunk) return this.takeTrailers(input);
    if (!isLineEnd) throw new HttpError(400, 'A chunk is not followed by CRLF where its size says');
    if (length < CRLF.length) return false;
    input.skipBytes(length);
    this.part = this.part === Part.ChunkEnd ? Part.ChunkLine : Part.Done;
    return true;
  }

  private takeChunkLine(input: ByteBuf): boolean {
    const line = this.scanner!.take(input, '\r\n', MAX_CHUNK_LINE);
    if (line === undefined) {
      if (input.readableBytes < MAX_CHUNK_LINE) return false;
      throw new HttpError(413, `A chunk's size and extensions exceed ${MAX_CHUNK_LINE} bytes`);
    }
    if (!CHUNK_LINE.test(line))
      throw new HttpError(400, "A chunk's size or extension is malformed");
    const size = parseInt(line, 16);
    if (!Number.isSafeInteger(size)) throw new HttpError(400, "A chunk's size is too large");
    this.remaining = size;
    this.part = size === 0 ? Part.LastChunk : Part.Data;
    return true;
  }

  private takeTrailers(input: ByteBuf): boolean {
    const limit = this.maxTrailerSize;
    const text = this.scanner!.take(input, '\r\n\r\n', limit);
    if (text === undefined) {
      if (input.readableBytes < limit) return false;
      throw new HttpError(431, `The trailers are longer than the limit of ${limit} bytes`);
    }
    const trailers = parseFields(text);
    const misplaced = FRAMING_FIELDS.find((name) => trailers.has(name));
    if (misplaced) throw new HttpError(400, `The header ${misplaced} cannot be a trailer`);
    this.trailers = trailers;
    this.part = Part.Done;
    return true;
  }
}
