import { isUtf8 } from 'node:buffer';
import { CloseCode } from './close-status';
import { WebSocketProtocolError } from './errors';

const isContinuation = (byte: number): boolean => (byte & 0xc0) === 0x80;

/** How many bytes the character has that starts with `lead`. */
const sizeOf = (lead: number): number =>
  lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : lead >= 0xc0 ? 2 : 1;

/** Whether more bytes could make a character of these. See the table in RFC 3629, section 4. */
function mayBeCompleted(lead: number, second: number | undefined): boolean {
  if (lead < 0xc2 || lead > 0xf4) return false;
  if (second === undefined) return true;
  const lowest = lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80;
  const highest = lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf;
  return second >= lowest && second <= highest;
}

function invalidText(): Error {
  return new WebSocketProtocolError(CloseCode.InvalidData, 'A text message is not valid UTF-8');
}

/** Throws unless the bytes are UTF-8. */
export function checkText(bytes: Uint8Array): void {
  if (!isUtf8(bytes)) throw invalidText();
}

/**
 * Throws unless the bytes are the start of some UTF-8. Returns how many of them are whole characters.
 * The rest must be checked again with what follows.
 */
export function checkStartOfText(bytes: Uint8Array): number {
  const { length } = bytes;
  let last = length - 1;
  while (last > 0 && last > length - 3 && isContinuation(bytes[last])) last--;
  const isCut = last >= 0 && last + sizeOf(bytes[last]) > length;
  if (isCut && !mayBeCompleted(bytes[last], bytes.at(last + 1))) throw invalidText();
  checkText(isCut ? bytes.subarray(0, last) : bytes);
  return isCut ? last : length;
}
