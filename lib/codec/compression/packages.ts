// The block codecs of lz4-napi and snappy, with the signatures of those in kernels.ts. A call costs
// about 2 µs, and its result has to be copied. engines.ts says when they are used.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { addon } from '../../addon';
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { toError } from '../../common';
import { Fault, MissingDependencyError } from './errors';
import { type Range, viewOf } from './ranges';

/** Loads a package lazily, so that programs that do not use it need not load or install it. */
function onFirstUse<Exports>(
  name: string,
  locate = (_require: NodeJS.Require) => name,
): () => Exports {
  let loaded: Exports | undefined;
  return () => {
    try {
      if (loaded !== undefined) return loaded;
      const load = createRequire(__filename);
      return (loaded = load(locate(load)) as Exports);
    } catch (cause) {
      const message =
        `This compression format needs the package "${name}", which could not be loaded. ` +
        'Install it, with the optional dependency that holds its binary for this machine';
      throw new MissingDependencyError(message, { cause });
    }
  };
}

export const loadLz4 = onFirstUse<typeof import('lz4-napi')>('lz4-napi');
/** Loaded by path, because under jsdom the package's name resolves to a browser build. */
export const loadSnappy = onFirstUse<typeof import('snappy')>('snappy', (load) =>
  dirname(load.resolve('snappy/package.json')),
);

function damaged(cause: unknown): Fault {
  return new Fault('corrupt', `the block is damaged (${toError(cause).message})`, { cause });
}

/** For a shorter result, freeing it early costs more than it saves. */
const WORTH_FREEING = 4096;

/**
 * Appends a package's result to `out`, and frees it. Left to the collector, such results pile up
 * by the hundred megabytes, and each new one has to fault in fresh pages.
 */
function moveInto(out: ByteBuf, result: Buffer): ByteBuf {
  out.writeBytes(result);
  if (result.length >= WORTH_FREEING) addon?.freeArray(result);
  return out;
}

/** lz4-napi wants the plain length before each block. */
const LZ4_PREFIX = 4;
const LZ4_STAGING_SIZE = 66 * 1024;
let lz4Staging: Buffer | undefined;

/** The package has no high compression. */
export function compressLz4(plain: Range, out: ByteBuf): void {
  out.writeBytes(
    loadLz4()
      .compressSync(viewOf(plain) as Buffer)
      .subarray(LZ4_PREFIX),
  );
}

export function decompressLz4(
  payload: Range,
  plainLength: number,
  alloc: ByteBufAllocator,
): ByteBuf {
  const block = decompressLz4UpTo(payload, plainLength, alloc);
  if (block?.readableBytes === plainLength) return block;
  block?.release();
  const problem = `it holds ${block ? 'fewer' : 'more'} bytes than its header states`;
  throw new Fault('corrupt', `the block is damaged (${problem})`);
}

export function decompressLz4UpTo(
  payload: Range,
  limit: number,
  alloc: ByteBufAllocator,
  history?: Uint8Array,
): ByteBuf | undefined {
  const lz4 = loadLz4();
  const length = LZ4_PREFIX + payload.length;
  const staged =
    length > LZ4_STAGING_SIZE
      ? Buffer.allocUnsafe(length)
      : (lz4Staging ??= Buffer.allocUnsafe(LZ4_STAGING_SIZE));
  staged.writeUInt32LE(limit);
  staged.set(viewOf(payload), LZ4_PREFIX);
  let plain: Buffer;
  try {
    plain = lz4.uncompressSync(viewOf({ bytes: staged, offset: 0, length }), history);
  } catch (error) {
    // Only the wording tells this failure from the others.
    if (toError(error).message.includes('output is too small')) return undefined;
    throw damaged(error);
  }
  return moveInto(alloc.buffer(plain.length), plain);
}

/** Without this option, a result is freed only when the event loop turns, which is also slower. */
const COLLECTABLE = { copyOutputData: true };

export function compressSnappy(plain: Range, out: ByteBuf): void {
  moveInto(out, loadSnappy().compressSync(viewOf(plain), COLLECTABLE));
}

/** `plainLength` is the length that the block states, which the package verifies. */
export function decompressSnappy(
  payload: Range,
  plainLength: number,
  alloc: ByteBufAllocator,
): ByteBuf {
  const snappy = loadSnappy();
  let plain: Buffer;
  try {
    plain = snappy.uncompressSync(viewOf(payload), COLLECTABLE) as Buffer;
  } catch (error) {
    throw damaged(error);
  }
  return moveInto(alloc.buffer(plainLength), plain);
}
