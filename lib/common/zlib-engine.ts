// Raw deflate and inflate, driven synchronously.
//
// node:zlib documents only asynchronous streams and one-shot calls. A codec must finish inside the
// pipeline's call, and must stop a bomb part of the way, so this file uses what the one-shot calls
// are made of: a stream's `_handle` and `_writeState`. No other file touches them, and
// `checkZlib` tries them before they are trusted.
import type { DeflateRaw, InflateRaw, ZlibOptions } from 'node:zlib';
import { IllegalStateError, toError, UnsupportedOperationError } from './errors';

interface Internals {
  readonly _handle: {
    onerror: (message: string, errno: number) => void;
    writeSync(
      flush: number,
      input: Uint8Array,
      inputOffset: number,
      inputLength: number,
      output: Uint8Array,
      outputOffset: number,
      outputLength: number,
    ): void;
  };
  /** After a call: the room left in the output, and the bytes left in the input. */
  readonly _writeState: Uint32Array;
}

const Z_SYNC_FLUSH = 2;
const Z_BLOCK = 5;
const Z_DATA_ERROR = -3;
/** Node's minimum size for the stream's own output buffer, which is never used here. */
const MIN_CHUNK = 64;

/** Loaded by `checkZlib`, since most programs never need it. */
export let zlib: typeof import('node:zlib');

/** One native zlib state. `checkZlib` must have passed. */
export class ZlibEngine {
  /** How many bytes the last `run` took from its input. */
  consumed = 0;
  /** Once it is set, `run` does nothing. */
  failure: Error | undefined = undefined;
  /** Whether the failure is the input's fault. */
  isDamaged = false;
  private readonly stream: (DeflateRaw | InflateRaw) & Internals;
  private readonly flush: number;

  constructor(direction: 'deflate' | 'inflate', options: ZlibOptions = {}) {
    // Node does not tell how much a call wrote before it failed. So each call inflates at most one
    // deflate block, and damage loses nothing of the blocks before it.
    this.flush = direction === 'deflate' ? Z_SYNC_FLUSH : Z_BLOCK;
    const create = direction === 'deflate' ? zlib.createDeflateRaw : zlib.createInflateRaw;
    this.stream = create({ ...options, chunkSize: MIN_CHUNK }) as typeof this.stream;
    // Replace the stream's own error callback, which on Deno reports the error a tick late.
    this.stream._handle.onerror = (message, errno) => {
      this.isDamaged = errno === Z_DATA_ERROR;
      const what = this.isDamaged ? 'the deflate data is damaged' : `zlib failed with ${errno}`;
      this.failure = new Error(`${what}: ${message}`);
    };
  }

  /**
   * Works until `input` is used up and flushed, `output` is full, or the deflate data has ended.
   * Returns how many bytes it wrote, also if it then met bad input. That sets `failure`.
   * With `isOneBlock`, inflating also stops at the end of the present block.
   */
  run(input: Uint8Array, output: Uint8Array, isOneBlock = false): number {
    const { stream } = this;
    if (stream.destroyed) throw new IllegalStateError('The zlib state has been freed');
    let taken = 0;
    let written = 0;
    // One call without progress may only have reached a block's end. Two mean that the data has
    // ended.
    for (let idleCalls = 0; idleCalls < 2 && this.failure === undefined;) {
      const offered = input.length - taken;
      const room = output.length - written;
      stream._handle.writeSync(this.flush, input, taken, offered, output, written, room);
      if (this.failure !== undefined) break;
      const roomLeft = stream._writeState[0];
      const inputLeft = stream._writeState[1];
      taken += offered - inputLeft;
      written += room - roomLeft;
      if (roomLeft === 0 || inputLeft === 0 || isOneBlock) break;
      idleCalls = roomLeft === room && inputLeft === offered ? idleCalls + 1 : 0;
    }
    this.consumed = taken;
    return written;
  }

  reset(): void {
    this.stream.reset();
  }

  /** Frees the native state now. */
  close(): void {
    this.stream.destroy();
  }
}

let isChecked = false;

/** Throws unless this runtime's node:zlib does what `ZlibEngine` relies on. */
export function checkZlib(owner: string): void {
  if (isChecked) return;
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    zlib = require('node:zlib') as typeof zlib;
    tryEngine();
  } catch (error) {
    const cause = toError(error);
    throw new UnsupportedOperationError(
      `${owner} cannot drive the node:zlib of this runtime synchronously: ${cause.message}`,
      { cause },
    );
  }
  isChecked = true;
}

function tryEngine(): void {
  const plain = Buffer.from('123456789');
  const packed = zlib.deflateRawSync(plain);
  const output = Buffer.alloc(32);
  const engine = new ZlibEngine('inflate');
  try {
    const length = engine.run(Buffer.concat([packed, plain]), output);
    const isRight = plain.equals(output.subarray(0, length)) && engine.consumed === packed.length;
    const hasRightCrc = typeof zlib.crc32 !== 'function' || zlib.crc32(plain) === 0xcbf43926;
    if (!isRight || !hasRightCrc) throw new Error('a trial gave a wrong result');
    engine.reset();
    engine.run(Buffer.of(0xff), output);
    if (!engine.isDamaged) throw new Error('bad data went unnoticed');
  } finally {
    engine.close();
  }
}
