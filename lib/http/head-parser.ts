// Finds a request's head in the input, and checks its syntax (RFC 9112).
import type { ByteBuf } from '../index';
import { badRequest, HttpError } from './errors';
import { LineScanner } from './line-scanner';
import { AUTHORITY, RequestHead } from './request-head';
import { checkFieldLines, FIELD_LINE, isToken, TOKEN } from './syntax';

/** Visible ASCII, apart from the `#` of a fragment. */
const TARGET = '[!"$-~]+';
const HEAD = new RegExp(`${TOKEN} ${TARGET} HTTP/1\\.[01]\\r\\n(?:${FIELD_LINE})*\\r\\n`, 'y');

const anyCase = (name: string): string =>
  name.replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
/** The names that a `RequestHead` looks for. */
const DECIDING = 'connection|content-length|expect|host|proxy-connection|transfer-encoding|upgrade';
const KEEP_ALIVE = anyCase('connection: keep-alive');
const PLAIN_LINES = `(?:(?!(?:${anyCase(DECIDING)}):)${FIELD_LINE}|${KEEP_ALIVE}\\r\\n)*`;
const HOST_LINE = `${anyCase('host')}: ${AUTHORITY}\\r\\n`;
/** The most common kind of `HEAD`: a GET with one host, whose other headers decide nothing. */
const PLAIN_GET = new RegExp(
  `GET (?=/)${TARGET} HTTP/1\\.1\\r\\n${PLAIN_LINES}${HOST_LINE}${PLAIN_LINES}\\r\\n`,
  'y',
);

const ONE_TARGET = new RegExp(`^${TARGET}$`);
/** Most heads are shorter than this. A longer one is searched for its end first. */
const WINDOW = 4096;
const CR = 0x0d;

/** Throws the error that says why `HEAD` does not match a whole head. */
function refuseHead(text: string): never {
  const lineEnd = text.indexOf('\r\n');
  const parts = text.slice(0, lineEnd).split(' ');
  const [method, target, version] = parts;
  if (parts.length !== 3 || !isToken(method) || target === '') {
    throw badRequest('The request line is not a method, a target and a version, one space apart');
  }
  if (!ONE_TARGET.test(target)) {
    throw badRequest('The target has a character that must be percent-encoded');
  }
  if (!/^HTTP\/\d\.\d$/.test(version)) throw badRequest('The HTTP version is malformed');
  checkFieldLines(text, lineEnd + 2);
  throw new HttpError(505, 'The only versions that are supported are HTTP/1.0 and HTTP/1.1');
}

/** Where a match of the sticky `pattern` at `start` ends, or 0 if there is none. */
function endOf(pattern: RegExp, text: string, start: number): number {
  pattern.lastIndex = start;
  return pattern.test(text) ? pattern.lastIndex : 0;
}

/** Takes the heads of one connection's requests from its input. */
export class HeadParser {
  private readonly scanner = new LineScanner();
  /** A copy of input that has not been consumed, from `at` on. Pipelined requests share it. */
  private window = '';
  private at = 0;

  constructor(private readonly maxSize: number) {}

  /** Whether a part of a head has come. */
  get hasBegun(): boolean {
    return this.scanner.hasBegun;
  }

  /** Consumes a whole head, or else at most an empty line before one. Throws an `HttpError`. */
  parse(input: ByteBuf): RequestHead | undefined {
    if (!this.hasBegun) {
      const head = (this.window !== '' && this.match(input)) || this.matchAfresh(input);
      if (head !== undefined) return head;
      // Some clients send an empty line behind a body, which RFC 9112 asks a server to ignore.
      const start = input.getString(input.readerIndex, Math.min(input.readableBytes, 2), 'latin1');
      if (start === '\r\n') return void input.skipBytes(2);
      if (start === '\r') return undefined;
    }
    const text = this.scanner.take(input, '\r\n\r\n', this.maxSize);
    if (text === undefined) return void this.checkSize(input);
    return endOf(HEAD, text, 0) > 0 ? new RequestHead(text, 0, false) : refuseHead(text);
  }

  private matchAfresh(input: ByteBuf): RequestHead | undefined {
    const length = Math.min(input.readableBytes, WINDOW, this.maxSize);
    this.window = input.getString(input.readerIndex, length, 'latin1');
    this.at = 0;
    return this.match(input);
  }

  /** One match checks and measures a head that lies within the window. */
  private match(input: ByteBuf): RequestHead | undefined {
    const { window, at } = this;
    this.window = '';
    const plainEnd = endOf(PLAIN_GET, window, at);
    const end = plainEnd || endOf(HEAD, window, at);
    if (end === 0) return undefined;
    const head = new RequestHead(window, at, plainEnd > 0);
    input.skipBytes(end - at);
    this.at = end;
    if (end < window.length && head.bodyLength === 0) this.window = window;
    return head;
  }

  private checkSize(input: ByteBuf): undefined {
    const { maxSize } = this;
    if (input.readableBytes < maxSize) return;
    const isOneLine = input.bytesBefore(maxSize, CR) < 0;
    const [status, what] = isOneLine ? [414, 'request line'] : [431, 'head of the request'];
    throw new HttpError(status, `The ${what} is longer than the limit of ${maxSize} bytes`);
  }
}
