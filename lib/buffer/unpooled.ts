import { isAnyArrayBuffer } from 'node:util/types';
import { InvalidArgumentError, releaseIfLive } from '../common';
import { type AllocatorMetrics, ByteBufAllocator, moveToOwnMemory } from './allocator';
import { bufferOver, ByteBuf } from './byte-buf';
import { CompositeByteBuf } from './composite/composite-byte-buf';
import { IndexOutOfBoundsError } from './errors';
import { Flag } from './indexed-buffer';
import { Memory } from './memory';
import { type Backing, MAX_CAPACITY, PERMANENT, Storage } from './storage';

/** Memory that a buffer can be laid over or copied from. */
export type BinaryData = ArrayBufferView | ArrayBufferLike;

/** Gives each buffer an ArrayBuffer of its own. The collector frees it, with no finalizer. */
class UnpooledAllocator extends ByteBufAllocator implements Backing {
  readonly alloc = this;
  readonly isDirect = true;
  private activeBuffers = 0;
  private usedBytes = 0;

  metrics(): AllocatorMetrics {
    const { activeBuffers, usedBytes } = this;
    return { activeBuffers, usedBytes, reservedBytes: usedBytes };
  }

  protected allocate(capacity: number, maxCapacity: number): Storage {
    const memory = Memory.allocate(capacity);
    this.activeBuffers++;
    this.usedBytes += capacity;
    return new Storage(this, memory, 0, capacity, maxCapacity);
  }

  resize(storage: Storage, capacity: number): void {
    const before = storage.capacity;
    moveToOwnMemory(storage, capacity);
    this.usedBytes += capacity - before;
  }

  free(storage: Storage): void {
    this.activeBuffers--;
    this.usedBytes -= storage.capacity;
  }
}

const alloc = new UnpooledAllocator();

function bytesOf(data: BinaryData): Uint8Array {
  if (data instanceof Uint8Array) return data;
  if (ArrayBuffer.isView(data)) {
    return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  }
  if (isAnyArrayBuffer(data)) return new Uint8Array(data);
  throw new InvalidArgumentError('bytes', 'a ByteBuf, Buffer, typed array or ArrayBuffer', data);
}

function wrap(data: ByteBuf | BinaryData): ByteBuf {
  if (data instanceof ByteBuf) return data.slice();
  const { buffer, byteOffset, length } = bytesOf(data);
  if (length > MAX_CAPACITY) {
    throw new IndexOutOfBoundsError(`Cannot wrap ${length} bytes: the limit is ${MAX_CAPACITY}`);
  }
  const memory = new Memory(buffer, byteOffset, length);
  return bufferOver(new Storage(alloc.heap, memory, 0, length, length), 0).setIndex(0, length);
}

function constant(bytes: Uint8Array): ByteBuf {
  const buffer = wrap(new Uint8Array(bytes));
  buffer.flags = Flag.ReadOnly;
  buffer.storage.refs = PERMANENT;
  return buffer;
}

/** Buffers that belong to no pool. */
export class Unpooled {
  /** Has no bytes, is read-only, and ignores `retain` and `release`. */
  static readonly EMPTY_BUFFER: ByteBuf = constant(new Uint8Array(0));

  private constructor() {}

  /** An empty heap buffer. */
  static buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return alloc.heapBuffer(initialCapacity, maxCapacity);
  }

  /** An empty direct buffer with zeroed memory of its own. */
  static directBuffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return alloc.buffer(initialCapacity, maxCapacity);
  }

  /**
   * An empty composite buffer, which the caller must release. With more than `maxNumComponents`
   * components it copies them into one. By default there is no limit.
   */
  static compositeBuffer(maxNumComponents?: number): CompositeByteBuf {
    return alloc.compositeBuffer(maxNumComponents);
  }

  /**
   * A buffer over the given bytes, all readable, with no copy; a composite if there are several.
   * Takes ownership of any `ByteBuf` among them, even if it throws.
   */
  static wrappedBuffer(...parts: (ByteBuf | BinaryData)[]): ByteBuf {
    if (parts.length === 0) return Unpooled.EMPTY_BUFFER;
    if (parts.length === 1) return wrap(parts[0]);
    // Not tracked for leaks: over plain bytes it needs no release, and pooled parts report their own.
    const composite = new CompositeByteBuf(alloc, MAX_CAPACITY, 0, true);
    let next = 0;
    try {
      while (next < parts.length) composite.addComponent(wrap(parts[next++]));
      return composite;
    } catch (error) {
      [composite, ...parts.slice(next)].forEach(releaseIfLive);
      throw error;
    }
  }

  /**
   * A constant to share: a read-only copy of the readable bytes that ignores `retain` and
   * `release`. Takes ownership of `buffer`. Give each reader a `duplicate()`, for its own indexes.
   */
  static unreleasableBuffer(buffer: ByteBuf): ByteBuf {
    if (!(buffer instanceof ByteBuf)) throw new InvalidArgumentError('buffer', 'a ByteBuf', buffer);
    const result = constant(buffer.peekReadable());
    result.flags |= buffer.flags & Flag.LittleEndian;
    buffer.release();
    return result;
  }

  /** A heap buffer that holds the text. */
  static copiedBuffer(text: string, encoding?: BufferEncoding): ByteBuf;
  /** A heap buffer with a copy of the given bytes. A `ByteBuf` among them is left as it was. */
  static copiedBuffer(...parts: (ByteBuf | BinaryData)[]): ByteBuf;
  static copiedBuffer(...parts: (ByteBuf | BinaryData | string | undefined)[]): ByteBuf {
    if (typeof parts[0] === 'string') {
      const encoding = parts[1] as BufferEncoding | undefined;
      const length = Buffer.byteLength(parts[0], encoding);
      return alloc.heapBuffer(length).writeString(parts[0], encoding);
    }
    const sources = parts.map((part) =>
      part instanceof ByteBuf ? part.peekReadable() : bytesOf(part as BinaryData),
    );
    const result = alloc.heapBuffer(sources.reduce((sum, { length }) => sum + length, 0));
    for (const source of sources) result.writeBytes(source);
    return result;
  }
}
