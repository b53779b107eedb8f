// The request line, and the headers that decide how a request is framed (RFC 9112).
import { METHODS } from 'node:http';
import type { ByteBuf } from '../index';
import { HttpError } from './errors';
import { LineScanner } from './line-scanner';
import {
  checkFieldLines,
  FIELD_LINE,
  hasToken,
  isToken,
  parseLength,
  splitList,
  TOKEN,
  trimmed,
} from './syntax';

/** As `bodyLength`, for a body that comes in chunks. */
export const CHUNKED = -1;

/** Visible ASCII, apart from the `#` of a fragment. */
const TARGET = '[!"$-~]+';
const AUTHORITY = "(?:\\[[0-9A-Fa-f:.]+\\]|[-\\w.~%!$&'()*+,;=]*)(?::\\d*)?";

const HEAD = new RegExp(`${TOKEN} ${TARGET} HTTP/1\\.[01]\\r\\n(?:${FIELD_LINE})*\\r\\n`, 'y');
const ONE_TARGET = new RegExp(`^${TARGET}$`);
const HOST_VALUE = new RegExp(`^${AUTHORITY}$`);
const ABSOLUTE_TARGET = new RegExp(`^(?:http|ws)s?://(?![:/?]|$)(${AUTHORITY})(?=[/?]|$)`, 'i');

const KNOWN_METHODS = new Map(METHODS.map((method) => [method, method]));

const CR = 0x0d;
const SLASH = 0x2f;
const COLON = 0x3a;
const LOWER_CASE = 0x20;

const badRequest = (message: string): HttpError => new HttpError(400, message);

/** Whether the field line at `at` has the name `key`, which is in lower case. */
function isField(text: string, at: number, key: string): boolean {
  if (text.charCodeAt(at + key.length) !== COLON) return false;
  for (let i = 1; i < key.length; i++) {
    const code = text.charCodeAt(at + i);
    // A CR has the bits of a hyphen, apart from that of the case.
    if ((code | LOWER_CASE) !== key.charCodeAt(i) || code === CR) return false;
  }
  return true;
}

/** The value of the line from `at` to `end`. Parsers disagree on a tab behind a length or a coding. */
function framingValue(text: string, at: number, end: number): string {
  const colon = text.indexOf(':', at);
  const value = trimmed(text, colon + 1, end);
  if (!text.slice(text.indexOf(value, colon) + value.length, end).includes('\t')) return value;
  throw badRequest(`The ${text.slice(at, colon)} is followed by a tab`);
}

/** The value that was last found to be a host. Most requests repeat it. */
let checkedHost = '';

/** A head whose syntax is right. The constructor throws an `HttpError` if its meaning is not. */
export class RequestHead {
  readonly method: string;
  readonly target: string;
  /** Where the path begins in an absolute target. Otherwise 0. */
  pathStart = 0;
  readonly isHttp10: boolean;
  /** Where the field lines begin in `text`. */
  readonly fieldsStart: number;
  host: string | undefined = undefined;
  bodyLength = 0;
  /** Whether the client will send another request on this connection. */
  keepsAlive: boolean;
  expectsContinue = false;
  asksForUpgrade = false;

  private hasLength = false;
  private codings: string | undefined = undefined;
  private hasUpgradeField = false;
  private hasUpgradeOption = false;
  private hasCloseOption = false;

  constructor(readonly text: string) {
    const methodEnd = text.indexOf(' ');
    const targetEnd = text.indexOf(' ', methodEnd + 1);
    this.method = knownMethod(text.slice(0, methodEnd));
    this.target = text.slice(methodEnd + 1, targetEnd);
    this.isHttp10 = text[targetEnd + ' HTTP/1.'.length] === '0';
    this.keepsAlive = !this.isHttp10;
    this.fieldsStart = targetEnd + ' HTTP/1.1\r\n'.length;

    this.readFields();
    if (this.host === undefined && !this.isHttp10) throw badRequest('The Host header is missing');
    if (this.codings !== undefined) this.takeCodings(this.codings);
    if (this.target.charCodeAt(0) !== SLASH) this.takeOtherTarget();
    if (this.hasCloseOption) this.keepsAlive = false;
    this.asksForUpgrade = this.hasUpgradeField && this.hasUpgradeOption && !this.isHttp10;
  }

  private readFields(): void {
    const { text } = this;
    for (let at = this.fieldsStart, first; (first = text.charCodeAt(at)) !== CR;) {
      const end = text.indexOf('\r', at);
      switch (first | LOWER_CASE) {
        case 0x63: // c
          if (isField(text, at, 'connection')) this.takeOptions(text.slice(at + 11, end));
          else if (isField(text, at, 'content-length'))
            this.takeLength(framingValue(text, at, end));
          break;
        case 0x65: // e
          if (isField(text, at, 'expect')) this.takeExpectation(trimmed(text, at + 7, end));
          break;
        case 0x68: // h
          if (isField(text, at, 'host')) this.takeHost(trimmed(text, at + 5, end));
          break;
        case 0x70: // p
          // Other servers take this for Connection, so no request is served behind its close.
          if (isField(text, at, 'proxy-connection')) {
            this.hasCloseOption ||= hasToken(text.slice(at + 17, end), 'close');
          }
          break;
        case 0x74: // t
          if (isField(text, at, 'transfer-encoding')) this.addCodings(framingValue(text, at, end));
          break;
        case 0x75: // u
          if (isField(text, at, 'upgrade')) this.hasUpgradeField = true;
          break;
      }
      at = end + 2;
    }
  }

  private takeHost(value: string): void {
    if (this.host !== undefined) throw badRequest('There is more than one Host header');
    if (value !== checkedHost) {
      if (!HOST_VALUE.test(value)) throw badRequest('The Host header is not a host and a port');
      checkedHost = value;
    }
    this.host = value;
  }

  private takeOptions(value: string): void {
    if (value === ' keep-alive') return void (this.keepsAlive = true);
    for (const option of splitList(value.toLowerCase())) {
      if (option === 'close') this.hasCloseOption = true;
      // Some parsers overlook this option beside a tab, and then expect no further request.
      else if (option === 'keep-alive') this.keepsAlive ||= !value.includes('\t');
      else if (option === 'upgrade') this.hasUpgradeOption = true;
    }
  }

  private takeLength(value: string): void {
    if (this.hasLength) throw badRequest('There is more than one Content-Length header');
    const length = parseLength(value);
    if (length === undefined) throw badRequest('The Content-Length is not a valid number of bytes');
    this.hasLength = true;
    this.bodyLength = length;
  }

  private takeExpectation(value: string): void {
    // HTTP/1.0 has no expectations.
    if (this.isHttp10) return;
    if (value.toLowerCase() !== '100-continue') {
      throw new HttpError(417, 'The only Expect header that is supported is 100-continue');
    }
    this.expectsContinue = true;
  }

  private addCodings(value: string): void {
    this.codings = this.codings === undefined ? value : `${this.codings},${value}`;
  }

  private takeCodings(value: string): void {
    if (this.isHttp10) throw badRequest('HTTP/1.0 has no Transfer-Encoding');
    if (this.hasLength) throw badRequest('There is both a Content-Length and a Transfer-Encoding');
    const codings = splitList(value.toLowerCase());
    const hasEmptyCoding = codings.length !== value.split(',').length;
    if (hasEmptyCoding || codings.indexOf('chunked') !== codings.length - 1) {
      throw badRequest('The Transfer-Encoding must have chunked once, as its last coding');
    }
    if (codings.length > 1) {
      throw new HttpError(501, 'The only Transfer-Encoding that is supported is chunked');
    }
    this.bodyLength = CHUNKED;
  }

  private takeOtherTarget(): void {
    if (this.target === '*' && this.method === 'OPTIONS') return;
    const match = ABSOLUTE_TARGET.exec(this.target);
    if (match === null) throw badRequest('The target is neither a path nor an http or https URL');
    this.pathStart = match[0].length;
    this.host = match[1];
  }
}

function knownMethod(name: string): string {
  const method = name === 'GET' ? 'GET' : KNOWN_METHODS.get(name);
  if (method !== undefined && method !== 'CONNECT') return method;
  throw new HttpError(501, `The method ${name.slice(0, 32)} is not supported`);
}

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

/** Takes the heads of one connection's requests from its input. */
export class HeadParser {
  private readonly scanner = new LineScanner();
  /** How many bytes to try first. One match checks and measures a head that is no longer. */
  private guess = 2048;

  constructor(private readonly maxSize: number) {}

  /** Whether a part of a head has come. */
  get hasBegun(): boolean {
    return this.scanner.hasBegun;
  }

  /** Consumes a whole head, or else at most an empty line before one. Throws an `HttpError`. */
  parse(input: ByteBuf): RequestHead | undefined {
    if (!this.hasBegun) {
      const length = Math.min(input.readableBytes, this.guess, this.maxSize);
      const text = input.getString(input.readerIndex, length, 'latin1');
      HEAD.lastIndex = 0;
      if (HEAD.test(text)) {
        const size = HEAD.lastIndex;
        const head = new RequestHead(text);
        input.skipBytes(size);
        this.guess = size + 256;
        return head;
      }
      // Some clients send an empty line behind a body, which RFC 9112 asks a server to ignore.
      if (text.startsWith('\r\n')) return void input.skipBytes(2);
      if (text === '\r') return undefined;
    }
    const text = this.scanner.take(input, '\r\n\r\n', this.maxSize);
    if (text === undefined) return void this.checkSize(input);
    this.guess = text.length + 256;
    HEAD.lastIndex = 0;
    return HEAD.test(text) ? new RequestHead(text) : refuseHead(text);
  }

  private checkSize(input: ByteBuf): undefined {
    const { maxSize } = this;
    if (input.readableBytes < maxSize) return;
    const isOneLine = input.bytesBefore(maxSize, CR) < 0;
    const [status, what] = isOneLine ? [414, 'request line'] : [431, 'head of the request'];
    throw new HttpError(status, `The ${what} is longer than the limit of ${maxSize} bytes`);
  }
}
