// Each function reads `length` bytes from `offset`, and returns an unsigned 32-bit integer. The
// range must lie within the array.
import { addon } from '../addon';
import * as plain from './plain/checksums';

const sums = addon ?? plain;

/** CRC-32C (Castagnoli), unmasked. */
export function crc32c(bytes: Uint8Array, offset: number, length: number): number {
  return sums.crc32c(bytes, offset, length);
}

export function adler32(bytes: Uint8Array, offset: number, length: number): number {
  return sums.adler32(bytes, offset, length);
}

export function xxh32(bytes: Uint8Array, offset: number, length: number, seed = 0): number {
  return sums.xxh32(bytes, offset, length, seed);
}

/** XXH32, with seed 0, of bytes that come in pieces. */
export class RunningXxh32 {
  private readonly state = new Uint8Array(40);
  /** The hash of all the pieces so far. */
  value = xxh32(this.state, 0, 0);

  update(bytes: Uint8Array, offset: number, length: number): void {
    this.value = sums.continueXxh32(bytes, offset, length, this.state);
  }
}
