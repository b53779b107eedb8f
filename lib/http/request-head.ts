// The request line, and the headers that decide how a request is framed (RFC 9112).
import { METHODS } from 'node:http';
import { badRequest, HttpError } from './errors';
import { hasToken, parseLength, splitList, trimmed } from './syntax';

/** As `bodyLength`, for a body that comes in chunks. */
export const CHUNKED = -1;

/** A host and perhaps a port, as the source of a regular expression. */
export const AUTHORITY = "(?:\\[[0-9A-Fa-f:.]+\\]|[-\\w.~%!$&'()*+,;=]*)(?::\\d*)?";

const HOST_VALUE = new RegExp(`^${AUTHORITY}$`);
const ABSOLUTE_TARGET = new RegExp(`^(?:http|ws)s?://(?![:/?]|$)(${AUTHORITY})(?=[/?]|$)`, 'i');

const KNOWN_METHODS = new Map(METHODS.map((method) => [method, method]));

const CR = 0x0d;
const SLASH = 0x2f;
const COLON = 0x3a;
const LOWER_CASE = 0x20;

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

/** A head whose syntax is right. The constructor throws an `HttpError` if its meaning is not. */
export class RequestHead {
  readonly method: string;
  readonly target: string;
  /** Where the path begins in an absolute target. Otherwise 0. */
  pathStart = 0;
  readonly isHttp10: boolean;
  /** Where the field lines begin in `text`. */
  readonly fieldsStart: number;
  /** The host of an absolute target. */
  targetHost: string | undefined = undefined;
  bodyLength = 0;
  /** Whether the client will send another request on this connection. */
  keepsAlive: boolean;
  expectsContinue = false;
  asksForUpgrade = false;

  private hasHost = false;
  private hasLength = false;
  private codings: string | undefined = undefined;
  private hasUpgradeField = false;
  private hasUpgradeOption = false;
  private hasCloseOption = false;

  /** The head begins at `start`. `text` may have other bytes before and behind it. */
  constructor(
    readonly text: string,
    start: number,
    isPlainGet: boolean,
  ) {
    const methodEnd = isPlainGet ? start + 'GET'.length : text.indexOf(' ', start);
    const targetEnd = text.indexOf(' ', methodEnd + 1);
    this.method = isPlainGet ? 'GET' : knownMethod(text.slice(start, methodEnd));
    this.target = text.slice(methodEnd + 1, targetEnd);
    this.isHttp10 = !isPlainGet && text[targetEnd + ' HTTP/1.'.length] === '0';
    this.keepsAlive = !this.isHttp10;
    this.fieldsStart = targetEnd + ' HTTP/1.1\r\n'.length;
    if (!isPlainGet) this.interpret();
  }

  private interpret(): void {
    this.readFields();
    if (!this.hasHost && !this.isHttp10) throw badRequest('The Host header is missing');
    if (this.codings !== undefined) this.takeCodings(this.codings);
    if (this.target.charCodeAt(0) !== SLASH) this.takeOtherTarget();
    if (this.hasCloseOption) this.keepsAlive = false;
    this.asksForUpgrade = this.hasUpgradeField && this.hasUpgradeOption && !this.isHttp10;
  }

  /** `PLAIN_GET` of the parser must leave out every header that this looks for. */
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
    if (this.hasHost) throw badRequest('There is more than one Host header');
    if (!HOST_VALUE.test(value)) throw badRequest('The Host header is not a host and a port');
    this.hasHost = true;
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
    this.targetHost = match[1];
  }
}

function knownMethod(name: string): string {
  const method = KNOWN_METHODS.get(name);
  if (method !== undefined && method !== 'CONNECT') return method;
  throw new HttpError(501, `The method ${name.slice(0, 32)} is not supported`);
}
