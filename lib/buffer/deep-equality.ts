// Makes jest, vitest and node:assert compare and print a buffer by its bytes. They use an object's
// own enumerable properties, which for a buffer lead to its whole pool. Private or non-enumerable
// fields would slow down every buffer. Instead, since each tool inspects an object's type before
// listing its properties, a buffer hides its fields at that moment and exposes one property with
// its bytes.
import type * as Crypto from 'node:crypto';
import type { ByteBuf } from './byte-buf';
import { spacedHex } from './hex-dump';
import { IndexedBuffer } from './indexed-buffer';
import { peek } from './transfer';

const CONTENT = 'readable bytes';
const SHOWN = [CONTENT, 'toJSON'];
const SHOWN_BYTES = 256;

/** A short string that is equal for two buffers exactly when their readable bytes are equal. */
function contentOf(buffer: ByteBuf): string {
  const length = buffer.writer - buffer.reader;
  const bytes = peek(buffer.storage, buffer.checkReadable(length), length);
  const shown = spacedHex(Buffer.from(bytes.subarray(0, SHOWN_BYTES)));
  if (length <= SHOWN_BYTES) return shown;
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Slow to load, and only tests get here.
  const { createHash } = require('node:crypto') as typeof Crypto;
  const digest = createHash('sha256').update(bytes).digest('hex');
  return `${shown} … ${length} in all, with SHA-256 ${digest}`;
}

/**
 * Hides the buffer's fields, and returns the properties that stay visible. A prototype has none.
 */
function showOnlyContent(buffer: ByteBuf): string[] {
  if (Object.hasOwn(buffer, CONTENT)) return SHOWN;
  if (!Object.hasOwn(buffer, 'storage') || !Object.isExtensible(buffer)) return [];
  for (const key of Object.keys(buffer)) Object.defineProperty(buffer, key, { enumerable: false });
  // A released buffer has no bytes to compare, so it equals no other buffer.
  const unknown = Symbol('released, or no longer readable');
  Object.defineProperty(buffer, CONTENT, {
    enumerable: true,
    get() {
      try {
        return contentOf(buffer);
      } catch {
        return unknown;
      }
    },
  });
  // jest prints a copy, which has no memory to read.
  Object.defineProperty(buffer, 'toJSON', { value: buffer.toJSON.bind(buffer) });
  return SHOWN;
}

function answer(question: PropertyKey, reply: (shown: string[]) => unknown): void {
  Object.defineProperty(IndexedBuffer.prototype, question, {
    configurable: true,
    get(this: ByteBuf) {
      return reply(showOnlyContent(this));
    },
  });
}

// Every printer reads this property, and so does node:assert before it compares.
answer(Symbol.toStringTag, () => 'ByteBuf');
// Every comparison of jest and vitest starts by asking whether a value is a matcher.
answer('asymmetricMatch', () => undefined);
// For a diff, jest copies the properties listed here. Otherwise it would copy every field and
// getter.
answer(Symbol.for('@jest/serializableProperties'), (shown) => shown);
