// What jest, vitest and node:assert see of a buffer. They compare and print an object by its own
// enumerable properties, and a buffer's lead to the whole of its pool. Fields that were private or
// hidden from the start would slow down every buffer. But each of these tools asks an object what it
// is before listing its properties, so a buffer hides them then, and shows one with its bytes.
import type * as Crypto from 'node:crypto';
import type { ByteBuf } from './byte-buf';
import { spacedHex } from './hex-dump';
import { IndexedBuffer } from './indexed-buffer';
import { peek } from './transfer';

const CONTENT = 'readable bytes';
const SHOWN = [CONTENT, 'toJSON'];
const SHOWN_BYTES = 256;

/** Equal for two buffers exactly if their readable bytes are, and short however many those are. */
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

/** Returns the properties that are left to see: none, if it is a prototype. */
function showOnlyContent(buffer: ByteBuf): string[] {
  if (Object.hasOwn(buffer, CONTENT)) return SHOWN;
  if (!Object.hasOwn(buffer, 'storage') || !Object.isExtensible(buffer)) return [];
  for (const key of Object.keys(buffer)) Object.defineProperty(buffer, key, { enumerable: false });
  // Bytes that are gone cannot be known to equal any others.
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

// Every printer asks this, and so does node:assert before it compares.
answer(Symbol.toStringTag, () => 'ByteBuf');
// Every comparison of jest and vitest starts by asking whether a value is a matcher.
answer('asymmetricMatch', () => undefined);
// For a diff, jest copies these, or else every property and getter.
answer(Symbol.for('@jest/serializableProperties'), (shown) => shown);
