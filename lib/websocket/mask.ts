// Masking: RFC 6455, section 5.3. A key is a 32-bit integer whose highest byte comes first.
import { randomFillSync } from 'node:crypto';
import { addon } from '../addon';

const keys = new Int32Array(256);
let keysLeft = 0;

/** A key that the program's data cannot predict. */
export function newMaskKey(): number {
  if (keysLeft === 0) keysLeft = randomFillSync(keys).length;
  return keys[--keysLeft];
}

/** The key for what follows the first `count` bytes of a payload. */
export function advanceMaskKey(key: number, count: number): number {
  const shift = (count & 3) * 8;
  return shift === 0 ? key : (key << shift) | (key >>> (32 - shift));
}

function applyPlainMask(bytes: Uint8Array, offset: number, length: number, key: number): boolean {
  const view = new DataView(bytes.buffer, bytes.byteOffset + offset, length);
  let seen = 0;
  let at = 0;
  for (; at + 4 <= length; at += 4) {
    const word = view.getInt32(at) ^ key;
    view.setInt32(at, word);
    seen |= word;
  }
  for (let shift = 24; at < length; at++, shift -= 8) {
    seen |= bytes[offset + at] ^= (key >>> shift) & 0xff;
  }
  return (seen & 0x80808080) === 0;
}

/** Masks or unmasks a range in place. Returns whether the result is all ASCII. */
export const applyMask = addon?.applyMask.bind(addon) ?? applyPlainMask;
