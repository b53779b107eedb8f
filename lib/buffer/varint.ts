// Protocol Buffers' variable-length integers: seven bits a byte, the lowest first.
import { MalformedVarintError } from './errors';
import type { PrimitiveBuffer } from './primitive-buffer';

/** The length of the varint at the reader index, which must be whole and fit in `bits`. */
function measure(buffer: PrimitiveBuffer, bits: 32 | 64): number {
  const start = buffer.reader;
  for (let length = 1, left: number = bits; ; length++, left -= 7) {
    buffer.checkReadable(length);
    const byte = buffer.getUnsignedByte(start + length - 1);
    if (left < 7 && byte >= 1 << left) {
      throw new MalformedVarintError(`The varint at index ${start} does not fit in ${bits} bits`);
    }
    if (byte < 0x80) return length;
  }
}

export function readVarint32(buffer: PrimitiveBuffer): number {
  let value = 0;
  for (let i = 0, length = measure(buffer, 32); i < length; i++) {
    value |= (buffer.readUnsignedByte() & 0x7f) << (7 * i);
  }
  return value >>> 0;
}

export function readVarint64(buffer: PrimitiveBuffer): bigint {
  let value = 0n;
  for (let i = 0, length = measure(buffer, 64); i < length; i++) {
    value |= BigInt(buffer.readUnsignedByte() & 0x7f) << BigInt(7 * i);
  }
  return value;
}

export function writeVarint32(buffer: PrimitiveBuffer, value: number): void {
  buffer.makeRoom(Math.ceil((32 - Math.clz32(value | 1)) / 7));
  for (; value >= 0x80; value >>>= 7) buffer.writeByte((value & 0x7f) | 0x80);
  buffer.writeByte(value);
}

export function writeVarint64(buffer: PrimitiveBuffer, value: bigint): void {
  buffer.makeRoom(Math.ceil(value.toString(2).length / 7));
  for (; value >= 0x80n; value >>= 7n) buffer.writeByte(Number(value & 0x7fn) | 0x80);
  buffer.writeByte(Number(value));
}
