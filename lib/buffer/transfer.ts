// Bulk operations on ranges of storages. Callers have checked the ranges.
import type { Storage } from './storage';

/**
 * Up to this many bytes, a loop is faster than a native copy. The limit doubles if the native copy
 * needs a view.
 */
const SHORT_COPY = 96;

function copyOut(
  source: Storage,
  position: number,
  target: Uint8Array,
  targetOffset: number,
  length: number,
): void {
  if (!source.isScattered) {
    source.memory.copyTo(source.offset + position, target, targetOffset, length);
    return;
  }
  source.visit(position, length, false, (memory, offset, size, done) =>
    memory.copyTo(offset, target, targetOffset + done, size),
  );
}

export function copyIn(
  source: Uint8Array,
  sourceOffset: number,
  target: Storage,
  position: number,
  length: number,
): void {
  if (!target.isScattered) {
    target.memory.bytes.set(part(source, sourceOffset, length), target.offset + position);
    return;
  }
  target.visit(position, length, true, (memory, offset, size, done) =>
    memory.bytes.set(part(source, sourceOffset + done, size), offset),
  );
}

/** As `copyOut`, for a user's array, which may overlap the range. */
export function copyToArray(
  source: Storage,
  from: number,
  target: Uint8Array,
  to: number,
  length: number,
): void {
  if (mayOverlapArray(source, from, length, target)) target.set(snapshot(source, from, length), to);
  else copyOut(source, from, target, to, length);
}

/** As `copyIn`, for a user's array, which may overlap the range. */
export function copyFromArray(
  source: Uint8Array,
  from: number,
  target: Storage,
  to: number,
  length: number,
): void {
  if (!mayOverlapArray(target, to, length, source)) return copyIn(source, from, target, to, length);
  copyIn(new Uint8Array(part(source, from, length)), 0, target, to, length);
}

function part(bytes: Uint8Array, offset: number, length: number): Uint8Array {
  if (length === bytes.length) return bytes;
  return new Uint8Array(bytes.buffer, bytes.byteOffset + offset, length);
}

/** The ranges may overlap. */
export function copy(
  source: Storage,
  from: number,
  target: Storage,
  to: number,
  length: number,
): void {
  if (target.isScattered || (source.isScattered && mayOverlap(source, from, length, target))) {
    copyIn(snapshot(source, from, length), 0, target, to, length);
  } else if (source.isScattered) {
    copyOut(source, from, target.memory.bytes, target.offset + to, length);
  } else {
    copyContiguous(source, from, target, to, length);
  }
}

/** As `copy`, where neither is a composite. */
export function copyContiguous(
  source: Storage,
  from: number,
  target: Storage,
  to: number,
  length: number,
): void {
  const { memory } = source;
  // Two wrapped buffers may show the same bytes, but two pooled ones never do.
  const isApart = source !== target && (memory.chunkId | target.memory.chunkId) >= 0;
  if (isApart && length <= (memory === target.memory ? SHORT_COPY : 2 * SHORT_COPY)) {
    copyShort(source.view, source.offset + from, target.view, target.offset + to, length);
  } else {
    memory.copyTo(source.offset + from, target.memory.bytes, target.offset + to, length);
  }
}

/** Whether copying a composite's range piece by piece could overwrite a piece before it is read. */
function mayOverlap(source: Storage, from: number, length: number, target: Storage): boolean {
  const start = target.offset;
  const end = start + target.capacity;
  let found = false;
  source.visit(from, length, false, (memory, offset, size) => {
    if (memory === target.memory) found ||= offset < end && offset + size > start;
    else found ||= memory.underlies(target.memory.bytes);
  });
  return found;
}

/** The same for a copy in either direction between a composite's range and a user's array. */
function mayOverlapArray(
  storage: Storage,
  position: number,
  length: number,
  array: Uint8Array,
): boolean {
  if (!storage.isScattered) return false;
  let found = false;
  storage.visit(position, length, false, (memory) => void (found ||= memory.underlies(array)));
  return found;
}

function copyShort(
  source: DataView,
  from: number,
  target: DataView,
  to: number,
  length: number,
): void {
  let i = 0;
  for (; i + 8 <= length; i += 8) {
    const word = source.getFloat64(from + i, true);
    // A double preserves the bits of any eight bytes, unless they encode a NaN.
    if (word !== word) break;
    target.setFloat64(to + i, word, true);
  }
  if (i < length) copyTail(source, from + i, target, to + i, length - i);
}

function copyTail(
  source: DataView,
  from: number,
  target: DataView,
  to: number,
  length: number,
): void {
  let i = 0;
  for (; i + 4 <= length; i += 4) target.setInt32(to + i, source.getInt32(from + i, true), true);
  for (; i < length; i++) target.setUint8(to + i, source.getUint8(from + i));
}

/** A copy of the range. */
export function snapshot(source: Storage, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  copyOut(source, position, bytes, 0, length);
  return bytes;
}

/** Returns the range for immediate reading: a view if it is contiguous, and otherwise a copy. */
export function peek(source: Storage, position: number, length: number): Uint8Array {
  if (source.isScattered) return snapshot(source, position, length);
  return source.memory.window(source.offset + position, length);
}

/** Below this many bytes a loop beats the view that a native search needs. */
const SHORT_SEARCH = 64;

/** Buffer's search is memchr; that of Uint8Array is a plain loop. */
const { indexOf: indexOfByte } = Buffer.prototype as {
  indexOf: (this: Uint8Array, value: number, from: number) => number;
};

/** How far into the range the first `value` lies, or -1. */
export function find(source: Storage, position: number, length: number, value: number): number {
  if (source.isScattered) return findScattered(source, position, length, value);
  const { view, offset } = source;
  const start = offset + position;
  const near = Math.min(length, SHORT_SEARCH);
  for (let i = 0; i < near; i++) if (view.getUint8(start + i) === value) return i;
  if (near === length) return -1;
  return indexOfByte.call(source.memory.window(start, length), value, near);
}

function findScattered(source: Storage, position: number, length: number, value: number): number {
  let found = -1;
  // Doubling the search window keeps the cost proportional to the distance of the match, however
  // many components follow.
  for (let start = 0, size = 256; start < length && found < 0; start += size, size *= 2) {
    source.visit(position + start, Math.min(size, length - start), false, (memory, at, n, done) => {
      const index = found < 0 ? memory.window(at, n).indexOf(value) : -1;
      if (index >= 0) found = start + done + index;
    });
  }
  return found;
}
