// The raw FastLZ and LZF blocks of native/codec/fastlz_*.cc in plain TypeScript, for the portable
// transport. Tests hold the two to the same bytes and verdicts. The callers have checked the ranges.
import { wordAt } from './checksums';

const MAX_RUN = 32;
const WINDOW = 8192;
const MAX_LEVEL1_MATCH = 264;
/** No match starts this near the end. */
const END_MARGIN = 8;
const MAX_HASH_BITS = 14;

/** Where each four bytes were last seen. */
const recent = new Uint16Array(1 << MAX_HASH_BITS);

/** These three return where they have stopped writing. */
function putLiterals(
  input: Uint8Array,
  from: number,
  end: number,
  out: Uint8Array,
  to: number,
): number {
  while (from < end) {
    const stop = Math.min(end, from + MAX_RUN);
    out[to++] = stop - from - 1;
    while (from < stop) out[to++] = input[from++];
  }
  return to;
}

/** Without the two extra bytes of a far match. `code` is the distance less one. */
function putInstruction(
  out: Uint8Array,
  to: number,
  length: number,
  code: number,
  level: number,
): number {
  out[to++] = (Math.min(length - 2, 7) << 5) | (code >> 8);
  for (; level === 2 && length >= 9 + 255; length -= 255) out[to++] = 255;
  if (length >= 9) out[to++] = length - 9;
  out[to++] = code;
  return to;
}

function putMatch(
  out: Uint8Array,
  to: number,
  length: number,
  distance: number,
  level: number,
): number {
  if (level === 2 && distance >= WINDOW) {
    to = putInstruction(out, to, length, WINDOW - 1, level);
    out[to++] = (distance - WINDOW) >> 8;
    out[to++] = distance - WINDOW;
    return to;
  }
  while (level === 1 && length > MAX_LEVEL1_MATCH) {
    const piece = Math.min(MAX_LEVEL1_MATCH, length - 3);
    to = putInstruction(out, to, piece, distance - 1, level);
    length -= piece;
  }
  return putInstruction(out, to, length, distance - 1, level);
}

/** Whether a match from `earlier` to `at` exists and saves bytes. */
function pays(input: Uint8Array, earlier: number, at: number, level: number): boolean {
  if (wordAt(input, earlier) !== wordAt(input, at)) return false;
  if (level === 1) return at - earlier <= WINDOW;
  return at - earlier < WINDOW || wordAt(input, earlier + 2) === wordAt(input, at + 2);
}

const slotOf = (input: Uint8Array, at: number, bits: number): number =>
  Math.imul(wordAt(input, at), 0x9e3779b1) >>> (32 - bits);

/** For up to 65535 bytes. Returns the length. The output must have room for the worst case. */
export function compressFastLz(
  input: Uint8Array,
  start: number,
  length: number,
  out: Uint8Array,
  outStart: number,
  _room: number,
  level: 1 | 2,
): number {
  if (length === 0) return 0;
  let bits = 8;
  while (bits < MAX_HASH_BITS && 1 << bits < 2 * length) bits++;
  recent.fill(0, 0, 1 << bits);
  const end = start + length;
  const lastStart = end - END_MARGIN;
  let to = outStart;
  let written = start;
  for (let at = start + 1; at < lastStart;) {
    const slot = slotOf(input, at, bits);
    let earlier = start + recent[slot];
    recent[slot] = at - start;
    if (!pays(input, earlier, at, level)) {
      // Strides grow, to get through incompressible data quickly.
      at += 1 + (((at - written) % 2048) >> 6);
      continue;
    }
    // The last byte stays a literal: FastLZ's own decoder refuses a block that ends in a far match.
    const distance = at - earlier;
    let after = at + 4;
    while (after < end - 1 && input[after] === input[after - distance]) after++;
    while (at > written && earlier > start && input[--earlier] === input[at - 1]) at--;
    to = putLiterals(input, written, at, out, to);
    to = putMatch(out, to, after - at, distance, level);
    if (after < lastStart) {
      recent[slotOf(input, at + 1, bits)] = at + 1 - start;
      recent[slotOf(input, after - 2, bits)] = after - 2 - start;
      recent[slotOf(input, after - 1, bits)] = after - 1 - start;
    }
    at = written = after;
  }
  to = putLiterals(input, written, end, out, to);
  if (level === 2) out[outStart] |= 1 << 5;
  return to - outStart;
}

/** As `BlockStatus` in native/codec/block_status.h. */
const enum Status {
  Ok,
  BadStart,
  CutShort,
  BadDistance,
  TooLong,
  TooShort,
}

/** Returns 0 if the input fills the output exactly, or else the number of the fault. */
export function decompressFastLz(
  input: Uint8Array,
  start: number,
  length: number,
  out: Uint8Array,
  outStart: number,
  outLength: number,
  maxLevel: 1 | 2,
): number {
  if (length === 0) return Status.CutShort;
  const level = (input[start] >> 5) + 1;
  if (level > maxLevel) return Status.BadStart;
  const end = start + length;
  const outEnd = outStart + outLength;
  let to = outStart;
  for (let at = start; at < end;) {
    // The top bits of the first byte are the level.
    const control = at === start ? input[at++] & 31 : input[at++];
    if (control < 32) {
      if (control >= end - at) return Status.CutShort;
      if (control >= outEnd - to) return Status.TooLong;
      for (const stop = at + control; at <= stop;) out[to++] = input[at++];
      continue;
    }
    let count = (control >> 5) + 2;
    for (let isOpen = count === 9; isOpen; isOpen = input[at++] === 255 && level === 2) {
      if (at === end) return Status.CutShort;
      count += input[at];
    }
    if (at === end) return Status.CutShort;
    let distance = ((control & 31) << 8) + input[at++] + 1;
    if (level === 2 && distance === WINDOW) {
      if (end - at < 2) return Status.CutShort;
      distance += (input[at++] << 8) | input[at++];
    }
    if (distance > to - outStart) return Status.BadDistance;
    if (count > outEnd - to) return Status.TooLong;
    for (const stop = to + count; to < stop; to++) out[to] = out[to - distance];
  }
  return to === outEnd ? Status.Ok : Status.TooShort;
}
