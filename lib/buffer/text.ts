// Encodes strings into storages and decodes them. Callers have checked the ranges.
import { TextEncoder } from 'node:util';
import { IllegalStateError, InvalidArgumentError } from '../common';
import type { Storage } from './storage';
import { copyIn, snapshot } from './transfer';

const UTF8 = new TextEncoder();

function checkEncoding(encoding: BufferEncoding): void {
  if (encoding !== 'utf8' && encoding !== 'latin1' && !Buffer.isEncoding(encoding)) {
    throw new InvalidArgumentError('encoding', 'an encoding that Node supports', encoding);
  }
}

export function decode(
  source: Storage,
  position: number,
  length: number,
  encoding: BufferEncoding,
): string {
  checkEncoding(encoding);
  if (source.isScattered) return snapshot(source, position, length).toString(encoding);
  const start = source.offset + position;
  source.memory.checkAttached(start + length);
  return source.memory.bytes.toString(encoding, start, start + length);
}

/**
 * Returns the text unchanged if `Buffer.byteLength` is exact for the encoding. Hex and base64 are
 * decoded first, because their length is only estimated, and too high an estimate would expose old
 * bytes.
 */
export function encodable(text: string, encoding: BufferEncoding): string | Buffer {
  if (typeof text !== 'string') throw new InvalidArgumentError('text', 'a string', text);
  if (encoding === 'utf8' || encoding === 'latin1') return text;
  checkEncoding(encoding);
  if (!/^(hex|base64)/i.test(encoding)) return text;
  const bytes = Buffer.from(text, encoding);
  // Node silently stops at the first character that is not hex.
  if (encoding.length === 3 && bytes.length * 2 !== text.length) {
    throw new InvalidArgumentError('text', 'pairs of hexadecimal digits', text);
  }
  return bytes;
}

/** Up to this length a loop over ASCII text beats a native call. */
const SHORT_TEXT = 32;

/** The length in bytes of what `encodable` returned. */
export function encodedLength(text: string | Buffer, encoding: BufferEncoding): number {
  if (typeof text !== 'string' || encoding === 'latin1') return text.length;
  if (encoding === 'utf8' && text.length <= SHORT_TEXT) {
    let bits = 0;
    for (let i = 0; i < text.length; i++) bits |= text.charCodeAt(i);
    if (bits < 0x80) return text.length;
  }
  return Buffer.byteLength(text, encoding);
}

/** Stores what `encodable` returned, which is `length` bytes long. */
export function encode(
  text: string | Buffer,
  encoding: BufferEncoding,
  target: Storage,
  position: number,
  length: number,
): void {
  if (typeof text !== 'string') copyIn(text, 0, target, position, length);
  else if (target.isScattered) copyIn(bytesOfText(text, encoding), 0, target, position, length);
  else if (length > 0) {
    const start = target.offset + position;
    target.memory.checkAttached(start + length);
    const { bytes } = target.memory;
    if (encoding === 'utf8' && length === text.length && length <= SHORT_TEXT) {
      for (let i = 0; i < length; i++) bytes[start + i] = text.charCodeAt(i);
    } else {
      fill(bytes, start, length, text, encoding);
    }
  }
}

/** As `Buffer.from`, but right on every version of Node (see `fill`). Not for hex or base64. */
export function bytesOfText(text: string, encoding: BufferEncoding = 'utf8'): Buffer {
  const bytes = Buffer.allocUnsafe(encodedLength(text, encoding));
  fill(bytes, 0, bytes.length, text, encoding);
  return bytes;
}

/**
 * Writes every byte of the range or throws, since a skipped byte would expose an earlier owner's
 * data. The written length is checked because optimised code in Node 22.7.0 writes Latin-1 when
 * asked for UTF-8. `TextEncoder` does not have that bug.
 */
function fill(
  bytes: Buffer,
  start: number,
  length: number,
  text: string,
  encoding: BufferEncoding,
): void {
  let written = bytes.write(text, start, length, encoding);
  if (written === length) return;
  if (/^utf-?8$/i.test(encoding)) {
    const result = UTF8.encodeInto(text, bytes.subarray(start, start + length));
    if (result.read === text.length && result.written === length) return;
    written = result.written;
  }
  throw new IllegalStateError(
    `Node ${process.version} measured a string as ${length} bytes of ${encoding}, ` +
      `but wrote ${written}`,
  );
}
