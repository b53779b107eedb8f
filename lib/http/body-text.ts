// Turns a request's whole body into text. Bytes that are not text are refused, and never replaced.
import { TextDecoder } from 'node:util';
import { HttpError } from './errors';
import { HttpHeaders } from './headers';
import type { RequestHead } from './request-head';

const UTF8 = new TextDecoder('utf-8', { fatal: true });
/** Finds the charset in field lines, which costs less than splitting them. */
const CHARSET = /(?:[^\r]+\r\n)*?content-type:[^\r]*?;[ \t]*charset="?([^\r\t ";]+)/iy;

function decoderFor(bytes: Buffer, { text, fieldsStart }: RequestHead): TextDecoder {
  CHARSET.lastIndex = fieldsStart;
  let charset = CHARSET.exec(text)?.[1].toLowerCase();
  if (charset === undefined || charset === 'utf-8') return UTF8;
  // This name leaves the order of the bytes to the mark (RFC 2781), which a TextDecoder does not heed.
  if (charset === 'utf-16' && bytes[0] === 0xfe && bytes[1] === 0xff) charset = 'utf-16be';
  try {
    return new TextDecoder(charset, { fatal: true });
  } catch (cause) {
    throw new HttpError(415, `The charset ${charset.slice(0, 32)} is not supported`, { cause });
  }
}

export function decodeText(bytes: Buffer, head: RequestHead): string {
  const decoder = decoderFor(bytes, head);
  try {
    if (decoder === UTF8) return decoder.decode(bytes);
    // Without `stream`, Node 20 takes windows-1252 for Latin-1, and loses the euro sign and quotes.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (cause) {
    const coding = HttpHeaders.ofLines(head.text, head.fieldsStart).get('content-encoding');
    if (coding !== undefined && coding !== 'identity') {
      throw new HttpError(415, `The Content-Encoding ${coding.slice(0, 32)} is not supported`);
    }
    const remedy = 'The Content-Type must name any other charset';
    throw new HttpError(400, `The body is not valid ${decoder.encoding}. ${remedy}`, { cause });
  }
}

export function decodeJson(bytes: Buffer, head: RequestHead): unknown {
  const text = decodeText(bytes, head);
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new HttpError(400, `The body is not valid JSON: ${(cause as Error).message}`, { cause });
  }
}
