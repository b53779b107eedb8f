// The checksums of native/codec/ in plain TypeScript, for the portable transport. Tests hold the
// two to the same results. The callers have checked the ranges.

let crc32cTables: Int32Array | undefined;
let crc32Tables: Int32Array | undefined;

/** Eight tables of 256 entries, which take eight bytes in a step. */
function makeCrcTables(polynomial: number): Int32Array {
  const tables = new Int32Array(8 * 256);
  for (let byte = 0; byte < 256; byte++) {
    let crc = byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? polynomial : 0);
    tables[byte] = crc;
  }
  for (let i = 256; i < tables.length; i++) {
    tables[i] = (tables[i - 256] >>> 8) ^ tables[tables[i - 256] & 0xff];
  }
  return tables;
}

/** Little-endian. */
export const wordAt = (bytes: Uint8Array, at: number): number =>
  bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);

export function crc32c(bytes: Uint8Array, offset: number, length: number): number {
  return extendCrc((crc32cTables ??= makeCrcTables(0x82f63b78)), 0, bytes, offset, offset + length);
}

/** That of gzip. It has no twin in C++, and stands in for `zlib.crc32` where Node lacks that. */
export function crc32(bytes: Uint8Array, soFar: number): number {
  return extendCrc((crc32Tables ??= makeCrcTables(0xedb88320)), soFar, bytes, 0, bytes.length);
}

function extendCrc(
  tables: Int32Array,
  soFar: number,
  bytes: Uint8Array,
  offset: number,
  end: number,
): number {
  let crc = ~soFar;
  let at = offset;
  for (; at + 8 <= end; at += 8) {
    crc =
      tables[0x700 + ((crc ^ bytes[at]) & 0xff)] ^
      tables[0x600 + (((crc >>> 8) ^ bytes[at + 1]) & 0xff)] ^
      tables[0x500 + (((crc >>> 16) ^ bytes[at + 2]) & 0xff)] ^
      tables[0x400 + ((crc >>> 24) ^ bytes[at + 3])] ^
      tables[0x300 + bytes[at + 4]] ^
      tables[0x200 + bytes[at + 5]] ^
      tables[0x100 + bytes[at + 6]] ^
      tables[bytes[at + 7]];
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ tables[(crc ^ bytes[at]) & 0xff];
  return ~crc >>> 0;
}

const ADLER_MODULUS = 65521;
/** The sums of this many bytes stay within 31 bits. */
const ADLER_RUN = 3800;

export function adler32(bytes: Uint8Array, offset: number, length: number): number {
  const end = offset + length;
  let low = 1;
  let high = 0;
  for (let at = offset; at < end;) {
    for (const stop = Math.min(end, at + ADLER_RUN); at < stop; at++) {
      low = (low + bytes[at]) | 0;
      high = (high + low) | 0;
    }
    low %= ADLER_MODULUS;
    high %= ADLER_MODULUS;
  }
  return ((high << 16) | low) >>> 0;
}

const PRIME1 = 0x9e3779b1 | 0;
const PRIME2 = 0x85ebca77 | 0;
const PRIME3 = 0xc2b2ae3d | 0;
const PRIME4 = 0x27d4eb2f;
const PRIME5 = 0x165667b1;
const STRIPE = 16;

const { imul } = Math;
const rotate = (value: number, bits: number): number => (value << bits) | (value >>> (32 - bits));
const round = (lane: number, word: number): number =>
  imul(rotate((lane + imul(word, PRIME2)) | 0, 13), PRIME1);

function start(lanes: Int32Array, seed: number): void {
  lanes[0] = seed + PRIME1 + PRIME2;
  lanes[1] = seed + PRIME2;
  lanes[2] = seed;
  lanes[3] = seed - PRIME1;
}

/** Takes the whole stripes, and returns where they end. */
function absorb(lanes: Int32Array, bytes: Uint8Array, offset: number, end: number): number {
  let a = lanes[0];
  let b = lanes[1];
  let c = lanes[2];
  let d = lanes[3];
  let at = offset;
  for (; at + STRIPE <= end; at += STRIPE) {
    a = round(a, wordAt(bytes, at));
    b = round(b, wordAt(bytes, at + 4));
    c = round(c, wordAt(bytes, at + 8));
    d = round(d, wordAt(bytes, at + 12));
  }
  lanes[0] = a;
  lanes[1] = b;
  lanes[2] = c;
  lanes[3] = d;
  return at;
}

/** The bytes after the last stripe lie in `tail` from `offset`. */
function finish(lanes: Int32Array, total: number, tail: Uint8Array, offset: number): number {
  // Before the first stripe, the third lane is the seed.
  let hash =
    total < STRIPE
      ? lanes[2] + PRIME5
      : rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
  hash = (hash + (total | 0)) | 0;
  const end = offset + (total % STRIPE);
  let at = offset;
  for (; at + 4 <= end; at += 4) {
    hash = imul(rotate((hash + imul(wordAt(tail, at), PRIME3)) | 0, 17), PRIME4);
  }
  for (; at < end; at++) hash = imul(rotate((hash + imul(tail[at], PRIME5)) | 0, 11), PRIME1);
  hash = imul(hash ^ (hash >>> 15), PRIME2);
  hash = imul(hash ^ (hash >>> 13), PRIME3);
  return (hash ^ (hash >>> 16)) >>> 0;
}

const scratchLanes = new Int32Array(4);

export function xxh32(bytes: Uint8Array, offset: number, length: number, seed: number): number {
  start(scratchLanes, seed);
  return finish(scratchLanes, length, bytes, absorb(scratchLanes, bytes, offset, offset + length));
}

/** `state` has an ArrayBuffer to itself: the lanes, a stripe that is not full, and the count. */
export function continueXxh32(
  bytes: Uint8Array,
  offset: number,
  length: number,
  state: Uint8Array,
): number {
  const lanes = new Int32Array(state.buffer, 0, 4);
  const tail = new Uint8Array(state.buffer, STRIPE, STRIPE);
  const total = new Float64Array(state.buffer, 2 * STRIPE, 1);
  if (total[0] === 0) start(lanes, 0);
  const end = offset + length;
  let held = total[0] % STRIPE;
  let at = offset;
  while (at < end) {
    if (held === 0) at = absorb(lanes, bytes, at, end);
    while (at < end && held < STRIPE) tail[held++] = bytes[at++];
    held -= absorb(lanes, tail, 0, held);
  }
  return finish(lanes, (total[0] += length), tail, 0);
}
