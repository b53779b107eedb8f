import { runInThisContext } from 'node:vm';
import { markAsUntransferable } from 'node:worker_threads';
import { IllegalStateError } from '../common';

let pinArrayBuffer: ((buffer: ArrayBufferLike) => void) | undefined;

/**
 * Makes an ArrayBuffer impossible to detach. Node's "untransferable" mark stops `postMessage`, but
 * not `transfer()` or a byte stream, and Node-API offers nothing stronger. V8 does refuse to
 * detach the heap of an asm.js module, so the buffer is linked to an empty one. Its length must
 * be a `pinnableLength`.
 */
function pin(buffer: ArrayBufferLike): void {
  pinArrayBuffer ??= runInThisContext(`(() => {
    function link(stdlib, foreign, heap) {
      'use asm';
      var bytes = new stdlib.Uint8Array(heap);
      function nothing() {}
      return nothing;
    }
    return (buffer) => void link(globalThis, null, buffer);
  })()`) as (buffer: ArrayBufferLike) => void;
  pinArrayBuffer(buffer);
}

/** The shortest length that can be pinned: a power of two up to 16 MiB, then its multiples. */
export function pinnableLength(bytes: number): number {
  const step = 2 ** 24;
  if (bytes >= step) return Math.ceil(bytes / step) * step;
  return Math.max(4096, 2 ** Math.ceil(Math.log2(bytes)));
}

/** Allocates at least `length` zeroed bytes for `Memory.shared`. */
export function sharableMemory(length: number): ArrayBuffer {
  const buffer = new ArrayBuffer(pinnableLength(length));
  markAsUntransferable(buffer);
  return buffer;
}

/** A block of memory with one set of views, shared by every buffer that lies in it. */
export class Memory {
  readonly bytes: Buffer;
  readonly view: DataView;
  /** The native chunk, or -1. */
  chunkId = -1;
  /**
   * A test tool's deep copy of a Memory has no real bytes, so `copyTo` would silently copy nothing.
   */
  readonly #buffer: ArrayBufferLike;
  private readonly start: number;
  private needsPin = false;

  constructor(buffer: ArrayBufferLike, start = 0, length = buffer.byteLength) {
    this.#buffer = buffer;
    this.start = start;
    this.bytes = Buffer.from(buffer, start, length);
    this.view = new DataView(buffer, start, length);
  }

  /** Zeroed memory for one buffer, which the collector frees. */
  static allocate(length: number): Memory {
    return new Memory(new ArrayBuffer(length));
  }

  /** Zeroed memory for many buffers, which the collector frees. Its excess is never touched. */
  static allocateShared(length: number): Memory {
    return Memory.shared(sharableMemory(length));
  }

  /** Wraps memory that unrelated buffers share, and prevents any of them from detaching it. */
  static shared(buffer: ArrayBuffer, chunkId = -1): Memory {
    const memory = new Memory(buffer);
    memory.chunkId = chunkId;
    memory.needsPin = true;
    return memory;
  }

  /** Throws if wrapped memory has been detached, which Buffer's text methods would not report. */
  checkAttached(end: number): void {
    if (end <= this.bytes.length) return;
    throw new IllegalStateError(
      'The ArrayBuffer under this buffer has been detached or has shrunk',
    );
  }

  /** A temporary view for use inside the library. */
  window(offset: number, length: number): Uint8Array {
    return new Uint8Array(this.#buffer, this.start + offset, length);
  }

  /** A view to hand to users, who can reach the whole ArrayBuffer through it. */
  expose(offset: number, length: number): Buffer {
    this.checkAttached(offset + length);
    if (this.needsPin) {
      pin(this.#buffer);
      this.needsPin = false;
    }
    return Buffer.from(this.#buffer, this.start + offset, length);
  }

  /** Whether `bytes` is a view of the same ArrayBuffer. */
  underlies(bytes: Uint8Array): boolean {
    return bytes.buffer === this.#buffer;
  }

  /** Copies to `target`. The two ranges may overlap. */
  copyTo(offset: number, target: Uint8Array, targetOffset: number, length: number): void {
    if (target === this.bytes) target.copyWithin(targetOffset, offset, offset + length);
    else target.set(this.window(offset, length), targetOffset);
  }
}

export const NO_MEMORY = Memory.allocate(0);
