// Rejects arguments that are meant for the method of the same name on Node's Buffer. Ignoring them
// would silently give a wrong result. Arguments that match what the method does anyway are allowed.
import { InvalidArgumentError, warn } from '../common';
import type { IndexedBuffer } from './indexed-buffer';

/** For `toString(encoding, start, end)`. */
export function checkWholeText(buffer: IndexedBuffer, start: unknown, end: unknown): void {
  const reachesEnd = end === undefined || (typeof end === 'number' && end >= buffer.readableBytes);
  if ((start ?? 0) === 0 && reachesEnd) return;
  throw new InvalidArgumentError(
    'The range given to toString()',
    "left out (unlike a Buffer's, it takes none: call getString(index, byteLength, encoding))",
    [start, end],
  );
}

/** For `readFloatLE(offset)`, `writeIntLE(value, offset, byteLength)` and their like. */
export function checkNoOffset(
  buffer: IndexedBuffer,
  verb: 'read' | 'write',
  type: 'IntLE' | 'FloatLE' | 'DoubleLE',
  offset: unknown,
  byteLength: unknown,
): void {
  // An array's `forEach` and `map` pass an index and the array.
  if (typeof offset !== 'number' || typeof byteLength === 'object') return;
  if (type === 'IntLE' && (byteLength ?? 4) !== 4) {
    throw new InvalidArgumentError(
      `The byteLength given to ${verb}IntLE()`,
      `left out (unlike a Buffer's, it always ${verb}s 4 bytes: ` +
        `there are also ${verb}Byte, ${verb}ShortLE, ${verb}MediumLE and ${verb}LongLE)`,
      byteLength,
    );
  }
  if (offset === (verb === 'read' ? buffer.reader : buffer.writer)) return;
  const instead = verb === 'read' ? `get${type}(index)` : `set${type}(index, value)`;
  throw new InvalidArgumentError(
    `The offset given to ${verb}${type}()`,
    `left out (unlike a Buffer's, it takes none: call ${instead})`,
    offset,
  );
}

let hasWarnedOfEquals = false;

/** For `equals(bytes)`, which would otherwise return false for any array. */
export function warnOfEquals(): void {
  if (hasWarnedOfEquals) return;
  hasWarnedOfEquals = true;
  warn(
    'MILLRACE_NEVER_EQUAL',
    'A ByteBuf equals only another ByteBuf',
    new Error('equals() was given a Buffer or Uint8Array. Call toBuffer().equals(bytes)'),
  );
}
