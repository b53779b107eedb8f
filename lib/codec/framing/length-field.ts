// Unsigned fields of 1 to 8 bytes. Their order is the codec's, whatever the buffer's own is.
import type { ByteBuf } from '../../buffer';
import { integer, oneOf } from '../../common';

/** The size of a length field, in bytes. */
export type LengthFieldLength = 1 | 2 | 3 | 4 | 8;

/** @internal */
export const LENGTH_FIELD_RULES = {
  lengthFieldLength: oneOf(1, 2, 3, 4, 8),
  lengthAdjustment: integer(-(2 ** 31), 2 ** 31 - 1),
  order: oneOf('BE', 'LE'),
};

function swap32(value: number): number {
  return (value << 24) | ((value & 0xff00) << 8) | ((value >>> 8) & 0xff00) | (value >>> 24);
}

/** Above 2^53 the result is rounded, but stays far above any frame's limit. @internal */
export function getLength(buffer: ByteBuf, index: number, size: number, little: boolean): number {
  if (size === 4) {
    const field = buffer.getIntLE(index);
    return (little ? field : swap32(field)) >>> 0;
  }
  let length = 0;
  for (let i = 0; i < size; i++) {
    length = length * 256 + buffer.getUnsignedByte(little ? index + size - 1 - i : index + i);
  }
  return length;
}

/** A field of up to four bytes as a word, whose lowest byte is the first on the wire. @internal */
export function toWord(length: number, size: number, little: boolean): number {
  return little ? length | 0 : swap32(length << (32 - 8 * size));
}

/** `length` is below 2^32. @internal */
export function writeLength(buffer: ByteBuf, length: number, size: number, little: boolean): void {
  if (size === 4) return void buffer.writeIntLE(toWord(length, size, little));
  for (let i = 0; i < size; i++) {
    const place = little ? i : size - 1 - i;
    buffer.writeByte(place < 4 ? (length >>> (8 * place)) & 0xff : 0);
  }
}
