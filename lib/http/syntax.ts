// The grammar that requests and responses share (RFC 9110, section 5). Text here is Latin-1, so
// each character stands for one byte.
import { describe, InvalidArgumentError } from '../common';
import { HttpError } from './errors';

// Sources of regular expressions.
export const TOKEN = "[!#$%&'*+\\-.^_`|~0-9A-Za-z]+";
export const TEXT = '[\\t\\x20-\\x7e\\x80-\\xff]*';
export const FIELD_LINE = `${TOKEN}:${TEXT}\\r\\n`;

const ONE_TOKEN = new RegExp(`^${TOKEN}$`);
const ONLY_TEXT = new RegExp(`^${TEXT}$`);
const NEXT_FIELD_LINE = new RegExp(FIELD_LINE, 'y');
/** A CR at the very end may yet be followed by its LF. */
const STRAY_BYTE = /[^\t\r\n\x20-\x7e\x80-\xff]|\r[^\n]|(?<!\r)\n/g;

const SPACE = 0x20;
const TAB = 0x09;
const CR = 0x0d;

export const isToken = (text: string): boolean => ONE_TOKEN.test(text);

/** Whether `text` may be a field's value or a status text. */
export const isFieldValue = (text: string): boolean => ONLY_TEXT.test(text);

/** Throws unless `name` can be sent as a field's name. */
export function checkFieldName(name: unknown): string {
  if (typeof name === 'string' && isToken(name)) return name;
  throw new InvalidArgumentError(
    'The name of a header',
    "made of letters, digits and !#$%&'*+-.^_`|~",
    name,
  );
}

/** Throws unless `value` can be sent as the value of the field `name`. */
export function checkFieldValue(name: string, value: unknown): string {
  if (typeof value === 'number' && Number.isFinite(value)) return String(value);
  if (typeof value === 'string' && isFieldValue(value)) return trimmed(value, 0, value.length);
  throw new InvalidArgumentError(
    `The header ${describe(name)}`,
    'a number, or Latin-1 text with no line break or other control character',
    value,
  );
}

const isBlank = (code: number): boolean => code === SPACE || code === TAB;

/** A part of `text` without the spaces and tabs around it. `trim()` would also remove byte 0xA0. */
export function trimmed(text: string, start: number, end: number): string {
  while (start < end && isBlank(text.charCodeAt(start))) start++;
  while (end > start && isBlank(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}

/** The elements of a comma-separated list, without the empty ones. Their case is kept. */
export function splitList(value: string | undefined): string[] {
  const elements = value?.split(',') ?? [];
  return elements.map((each) => trimmed(each, 0, each.length)).filter((each) => each !== '');
}

/** Whether a comma-separated list has `token`, which must be in lower case. */
export function hasToken(value: string | undefined, token: string): boolean {
  return splitList(value?.toLowerCase()).includes(token);
}

/** Throws a 400 if `text`, from index `from` on, has a byte that no line of a head may have. */
export function checkLineBytes(text: string, from = 0): void {
  STRAY_BYTE.lastIndex = from;
  const stray = STRAY_BYTE.exec(text)?.[0][0];
  if (stray === undefined) return;
  if (stray === '\n') throw new HttpError(400, 'A line ends in a bare LF, and not in CRLF');
  if (stray === '\r') throw new HttpError(400, 'A line has a bare CR');
  const byte = stray.charCodeAt(0).toString(16).padStart(2, '0');
  throw new HttpError(400, `A line has the control character 0x${byte}`);
}

/** Throws a 400 that names the cause, unless `text` has field lines from `start` to an empty line. */
export function checkFieldLines(text: string, start: number): void {
  let at = (NEXT_FIELD_LINE.lastIndex = start);
  while (NEXT_FIELD_LINE.test(text)) at = NEXT_FIELD_LINE.lastIndex;
  if (text.startsWith('\r\n', at)) return;
  const line = text.slice(at, text.indexOf('\r\n', at));
  checkLineBytes(`${line}\r\n`);
  throw new HttpError(400, faultOfField(line));
}

function faultOfField(line: string): string {
  const colon = line.indexOf(':');
  if (isBlank(line.charCodeAt(0))) return 'A header line is folded, or begins with white space';
  if (colon < 0) return 'A header line has no colon';
  if (isBlank(line.charCodeAt(colon - 1))) return 'A header has white space before its colon';
  return 'The name of a header is empty, or has a character that is not allowed';
}

/** Calls `take` with each field of lines that have been checked, from `start` to the empty line. */
export function forEachField(
  text: string,
  start: number,
  take: (name: string, value: string) => void,
): void {
  for (let at = start; text.charCodeAt(at) !== CR;) {
    const colon = text.indexOf(':', at);
    const end = text.indexOf('\r', colon);
    take(text.slice(at, colon), trimmed(text, colon + 1, end));
    at = end + 2;
  }
}

/** The number in a `Content-Length`, or `undefined` unless it is one safe integer in decimal digits. */
export function parseLength(value: string): number | undefined {
  const length = /^\d+$/.test(value) ? Number(value) : NaN;
  return Number.isSafeInteger(length) ? length : undefined;
}
