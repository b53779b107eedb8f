// The bytes that compressed streams start with, so that an error can say what the input is.
import type { ByteBuf } from '../../buffer';
import { Fault } from './errors';

interface Signature {
  /** Completes the sentence "the input is …". */
  readonly name: string;
  readonly bytes: Uint8Array;
}

function signature(name: string, bytes: string): Signature {
  return { name, bytes: Buffer.from(bytes, 'latin1') };
}

export const LZ4_BLOCK = signature('an LZ4Block stream', 'LZ4Block');
export const LZ4_FRAME = signature('an LZ4 frame', '\x04\x22\x4d\x18');
export const LZ4_SKIPPABLE = Array.from('PQRSTUVWXYZ[\\]^_', (first) =>
  signature('a skippable LZ4 frame', `${first}\x2a\x4d\x18`),
);
export const SNAPPY = signature('a framed Snappy stream', '\xff\x06\x00\x00sNaPpY');
export const FASTLZ = signature('a FastLZ stream', 'FLZ');
export const LZF = signature('an LZF stream', 'ZV');
export const GZIP = signature('gzip', '\x1f\x8b');

const KNOWN = [
  LZ4_BLOCK,
  LZ4_FRAME,
  SNAPPY,
  FASTLZ,
  LZF,
  signature('in the legacy LZ4 format of "lz4 -l"', '\x02\x21\x4c\x18'),
  signature("in snappy-java's own SnappyOutputStream format", '\x82SNAPPY\x00'),
  GZIP,
  ...Array.from('\x01\x5e\x9c\xda', (level) => signature('zlib', `\x78${level}`)),
  signature('Zstandard', '\x28\xb5\x2f\xfd'),
  signature('bzip2', 'BZh'),
  signature('xz', '\xfd7zXZ\x00'),
];

/** The candidate that the readable bytes start with, or could once more have arrived. */
function find(input: ByteBuf, candidates: readonly Signature[]): Signature | undefined {
  const { readerIndex, readableBytes } = input;
  for (const candidate of candidates) {
    const { bytes } = candidate;
    const length = Math.min(bytes.length, readableBytes);
    let same = 0;
    while (same < length && input.getUnsignedByte(readerIndex + same) === bytes[same]) same++;
    if (same === length) return candidate;
  }
  return undefined;
}

/**
 * Returns the signature in `expected` that the input starts with, or `undefined` if more bytes are
 * needed. Throws like `refuse` if none matches.
 */
export function recognise(input: ByteBuf, expected: readonly Signature[]): Signature | undefined {
  const own = find(input, expected);
  if (own === undefined) return void refuse(input, expected[0].name);
  return input.readableBytes < own.bytes.length ? undefined : own;
}

/**
 * Throws because the input is not in the `expected` format. While another format's signature is
 * incomplete it returns instead, so that the error does not depend on how the input was split.
 */
export function refuse(input: ByteBuf, expected: string): void {
  const found = find(input, KNOWN);
  if (found === undefined)
    throw new Fault('wrong-format', `the signature of ${expected} is missing`);
  if (input.readableBytes < found.bytes.length) return;
  throw new Fault('wrong-format', `the input is ${found.name}`);
}

export function writeSignature(out: ByteBuf, { bytes }: Signature): void {
  // For so few bytes a loop is faster than a bulk copy.
  for (let i = 0; i < bytes.length; i++) out.writeByte(bytes[i]);
}
