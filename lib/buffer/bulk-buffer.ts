import { readSync, writeSync } from 'node:fs';
import type { Readable, Writable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { checkInteger, describe, InvalidArgumentError } from '../common';
import type { ByteBuf } from './byte-buf';
import { IndexOutOfBoundsError } from './errors';
import { Flag } from './indexed-buffer';
import { checkWholeText } from './node-buffer-arguments';
import { PrimitiveBuffer } from './primitive-buffer';
import type { Storage } from './storage';
import { decode, encodable, encode, encodedLength } from './text';
import {
  copy,
  copyContiguous,
  copyFromArray,
  copyIn,
  copyToArray,
  peek,
  snapshot,
} from './transfer';
import { readVarint32, readVarint64, writeVarint32, writeVarint64 } from './varint';

/** What the bulk methods copy to or from. */
export type Bytes = ByteBuf | Uint8Array;

function isBuffer(bytes: Bytes): bytes is ByteBuf {
  if (bytes instanceof BulkBuffer) return true;
  if (isUint8Array(bytes)) return false;
  throw new InvalidArgumentError('bytes', 'a ByteBuf or a Uint8Array', bytes);
}

function checkArrayRange(bytes: Uint8Array, index: number, length: number): void {
  if (index >>> 0 === index && length >>> 0 === length && index + length <= bytes.length) return;
  throw new IndexOutOfBoundsError(
    `Index ${describe(index)} and length ${describe(length)} ` +
      `are not within an array of ${bytes.length} bytes`,
  );
}

/** Node would silently treat an invalid position as the file's current position. */
function checkFilePosition(position: number | undefined): void {
  if (position !== undefined) checkInteger('filePosition', position, 0, Number.MAX_SAFE_INTEGER);
}

/** Reads up to `length` bytes into a range that has been checked. Returns how many. */
function fillFromFile(
  storage: Storage,
  position: number,
  fd: number,
  length: number,
  filePosition: number | undefined,
): number {
  const target = storage.isScattered ? Buffer.allocUnsafe(length) : peek(storage, position, length);
  const count = length === 0 ? 0 : readSync(fd, target, 0, length, filePosition ?? null);
  if (storage.isScattered) copyIn(target, 0, storage, position, count);
  return count;
}

function checkByteStream(stream: Readable): void {
  if (!stream.readableObjectMode && stream.readableEncoding === null) return;
  throw new InvalidArgumentError('stream', 'a stream of bytes with no encoding set', stream);
}

/** `read(0)` makes an empty stream fetch more data, or end. */
function readReady(stream: Readable, length: number): Buffer | null {
  return stream.read(Math.min(length, stream.readableLength)) as Buffer | null;
}

/**
 * The part of {@link ByteBuf} that moves ranges: bytes, strings, varints, files and streams.
 *
 * The `…Bytes` methods copy, and never take ownership of the other buffer. If you give an index
 * into the other buffer, its indexes do not move. Otherwise a target's writer index advances, and
 * so does a source's reader index.
 */
export abstract class BulkBuffer extends PrimitiveBuffer {
  /**
   * Copies `length` bytes from `index` to `target`; by default, as many as `target` has room for.
   * The writer index of a `ByteBuf` target advances.
   */
  getBytes(index: number, target: Bytes, length?: number): this;
  /** Copies `length` bytes from `index` to `targetIndex` in `target`. No index moves. */
  getBytes(index: number, target: Bytes, targetIndex: number, length: number): this;
  getBytes(index: number, target: Bytes, first?: number, second?: number): this {
    const toBuffer = isBuffer(target);
    const length = second ?? first ?? (toBuffer ? target.writableBytes : target.length);
    const position = this.checkRange(index, length);
    const targetIndex = second === undefined ? (toBuffer ? target.writer : 0) : first!;
    if (toBuffer) {
      target.checkMutable();
      copy(this.storage, position, target.storage, target.checkRange(targetIndex, length), length);
      if (second === undefined) target.writer += length | 0;
    } else {
      checkArrayRange(target, targetIndex, length);
      copyToArray(this.storage, position, target, targetIndex, length);
    }
    return this;
  }

  /**
   * Copies `length` bytes of `source` to `index`; by default, all of them. The reader index of a
   * `ByteBuf` source advances. This buffer does not grow.
   */
  setBytes(index: number, source: Bytes, length?: number): this;
  /** Copies `length` bytes from `sourceIndex` in `source` to `index`. No index moves. */
  setBytes(index: number, source: Bytes, sourceIndex: number, length: number): this;
  setBytes(index: number, source: Bytes, first?: number, second?: number): this {
    this.store(index, source, first, second, false);
    return this;
  }

  /** Copies the next `length` bytes to a new buffer, which the caller must release. */
  readBytes(length: number): ByteBuf;
  /**
   * Copies the next `length` bytes to `target`; by default, as many as `target` has room for. The
   * writer index of a `ByteBuf` target advances.
   */
  readBytes(target: Bytes, length?: number): this;
  /** Copies the next `length` bytes to `targetIndex` in `target`, whose indexes do not move. */
  readBytes(target: Bytes, targetIndex: number, length: number): this;
  readBytes(target: Bytes | number, first?: number, second?: number): this | ByteBuf {
    if (typeof target === 'number') {
      this.checkReadable(target);
      const result = this.copy(this.reader, target);
      this.reader += target | 0;
      return result;
    }
    const length = second ?? first ?? (isBuffer(target) ? target.writableBytes : target.length);
    this.checkReadable(length);
    if (second === undefined) this.getBytes(this.reader, target, length);
    else this.getBytes(this.reader, target, first!, length);
    this.reader += length | 0;
    return this;
  }

  /**
   * Appends a copy of `length` bytes of `source`; by default, all of them. The reader index of a
   * `ByteBuf` source advances, and the caller still owns it.
   */
  writeBytes(source: Bytes, length?: number): this;
  /** Appends a copy of `length` bytes from `sourceIndex` in `source`, whose indexes do not move. */
  writeBytes(source: Bytes, sourceIndex: number, length: number): this;
  writeBytes(source: Bytes, first?: number, second?: number): this {
    const isWhole = first === undefined && second === undefined && source instanceof BulkBuffer;
    if (isWhole && this.tryAppend(source)) return this;
    const length = this.store(this.writer, source, first, second, true);
    this.writer += length | 0;
    return this;
  }

  /**
   * The fast path of `writeBytes`, for plain buffers with enough room. Otherwise it does nothing.
   */
  private tryAppend(source: ByteBuf): boolean {
    const { storage, writer } = this;
    const { storage: origin, reader } = source;
    const length = source.writer - reader;
    const from = source.base + reader;
    const to = this.base + writer;
    if (length > origin.limit - from || length > storage.limit - to) return false;
    if (length > this.bound - writer || this.flags & Flag.ReadOnly) return false;
    if (source.flags & Flag.Endless) return false;
    copyContiguous(origin, from, storage, to, length);
    source.reader = reader + length;
    this.writer = writer + length;
    return true;
  }

  /** The source is checked first, so that a bad one does not make this buffer grow. */
  private store(
    index: number,
    source: Bytes,
    first: number | undefined,
    second: number | undefined,
    grow: boolean,
  ): number {
    this.checkMutable();
    if (isBuffer(source)) {
      const length = second ?? first ?? source.readableBytes;
      const from =
        second === undefined ? source.checkReadable(length) : source.checkRange(first!, length);
      const to = grow ? this.makeRoom(length) : this.checkRange(index, length);
      copy(source.storage, from, this.storage, to, length);
      if (second === undefined) source.reader += length | 0;
      return length;
    }
    const length = second ?? first ?? source.length;
    let from = second === undefined ? 0 : first!;
    checkArrayRange(source, from, length);
    // The source may be a view of this very buffer, whose memory growing is about to free.
    if (grow && length > this.writableBytes && this.storage.memory.underlies(source)) {
      source = new Uint8Array(source.subarray(from, from + length));
      from = 0;
    }
    const to = grow ? this.makeRoom(length) : this.checkRange(index, length);
    copyFromArray(source, from, this.storage, to, length);
    return length;
  }

  /** A new buffer with a copy of a range, by default the readable bytes. The caller owns it. */
  abstract copy(index?: number, length?: number): ByteBuf;

  /** Fills `length` bytes at `index` with zeros. No index moves. */
  setZero(index: number, length: number): this {
    this.checkMutable();
    this.storage.zero(this.checkRange(index, length), length);
    return this;
  }

  /** Appends `length` zero bytes. */
  writeZero(length: number): this {
    this.storage.zero(this.makeRoom(length), length);
    this.writer += length | 0;
    return this;
  }

  /** Decodes `byteLength` bytes at `index`, as UTF-8 by default. No index moves. */
  getString(index: number, byteLength: number, encoding: BufferEncoding = 'utf8'): string {
    return decode(this.storage, this.checkRange(index, byteLength), byteLength, encoding);
  }

  /** Decodes the next `byteLength` bytes, as UTF-8 by default, and advances the reader index. */
  readString(byteLength: number, encoding: BufferEncoding = 'utf8'): string {
    const text = decode(this.storage, this.checkReadable(byteLength), byteLength, encoding);
    this.reader += byteLength | 0;
    return text;
  }

  /**
   * Stores `text` at `index`, as UTF-8 by default. Throws and stores nothing if it does not fit.
   */
  setString(index: number, text: string, encoding: BufferEncoding = 'utf8'): this {
    this.checkMutable();
    const source = encodable(text, encoding);
    const length = encodedLength(source, encoding);
    encode(source, encoding, this.storage, this.checkRange(index, length), length);
    return this;
  }

  /** Appends `text`, as UTF-8 by default, with no length or terminator. */
  writeString(text: string, encoding: BufferEncoding = 'utf8'): this {
    const source = encodable(text, encoding);
    const length = encodedLength(source, encoding);
    encode(source, encoding, this.storage, this.makeRoom(length), length);
    this.writer += length | 0;
    return this;
  }

  /** The readable bytes as text. No index moves. */
  override toString(encoding?: BufferEncoding): string;
  override toString(encoding: BufferEncoding = 'utf8', start?: unknown, end?: unknown): string {
    if (start !== undefined || end !== undefined) checkWholeText(this, start, end);
    return this.getString(this.reader, this.readableBytes, encoding);
  }

  /**
   * Reads an unsigned varint of up to 32 bits. If it is cut short or too wide, this throws and no
   * index moves.
   */
  readVarint(): number {
    return readVarint32(this);
  }

  /**
   * Reads an unsigned varint of up to 64 bits. If it is cut short or too wide, this throws and no
   * index moves.
   */
  readVarlong(): bigint {
    return readVarint64(this);
  }

  /** Appends an unsigned 32-bit integer as a varint of 1 to 5 bytes, as in Protocol Buffers. */
  writeVarint(value: number): this {
    writeVarint32(this, checkInteger('value', value, 0, 2 ** 32 - 1));
    return this;
  }

  /** Appends an unsigned 64-bit integer as a varint of 1 to 10 bytes, as in Protocol Buffers. */
  writeVarlong(value: bigint): this {
    if (typeof value !== 'bigint' || BigInt.asUintN(64, value) !== value) {
      throw new InvalidArgumentError('value', 'a bigint from 0 to 2 ** 64 - 1', value);
    }
    writeVarint64(this, value);
    return this;
  }

  /**
   * Writes the next `length` bytes to a file descriptor, synchronously, at `filePosition` or else
   * at the file's current position. Returns how many were written, and advances the reader index by
   * that many.
   */
  readToFile(fd: number, length = this.readableBytes, filePosition?: number): number {
    const bytes = peek(this.storage, this.checkReadable(length), length);
    const count = writeSync(fd, bytes, 0, length, filePosition);
    this.reader += count;
    return count;
  }

  /**
   * Appends up to `length` bytes from a file descriptor, synchronously, from `filePosition` or else
   * from the file's current position. Returns how many: 0 at the end of the file.
   */
  writeFromFile(fd: number, length: number, filePosition?: number): number {
    const count = fillFromFile(this.storage, this.makeRoom(length), fd, length, filePosition);
    this.writer += count;
    return count;
  }

  /**
   * Writes a copy of the next `length` bytes to a stream, so this buffer can be released at once.
   * Returns what `stream.write` did: false asks the caller to wait for `'drain'`.
   */
  readToStream(stream: Writable, length = this.readableBytes): boolean {
    const bytes = snapshot(this.storage, this.checkReadable(length), length);
    const hasRoom = stream.write(bytes);
    this.reader += length | 0;
    return hasRoom;
  }

  /**
   * Appends up to `length` of the bytes that a paused stream has ready, without waiting for more.
   * Returns how many. Call it from `'readable'` until it returns 0.
   */
  writeFromStream(stream: Readable, length: number): number {
    checkByteStream(stream);
    this.makeRoom(length);
    const chunk = readReady(stream, length);
    if (chunk !== null) this.writeBytes(chunk);
    return chunk?.length ?? 0;
  }

  /**
   * Writes `length` bytes from `index` to a file descriptor, synchronously, at `filePosition` or
   * else at the file's current position. Returns how many were written. No index moves.
   */
  getToFile(index: number, fd: number, length: number, filePosition?: number): number {
    checkFilePosition(filePosition);
    const bytes = peek(this.storage, this.checkRange(index, length), length);
    return writeSync(fd, bytes, 0, length, filePosition);
  }

  /**
   * Stores up to `length` bytes from a file descriptor at `index`, synchronously, from `filePosition`
   * or else from the file's current position. Returns how many: 0 at the end of the file. No index
   * moves, and the range must lie within the capacity.
   */
  setFromFile(index: number, fd: number, length: number, filePosition?: number): number {
    checkFilePosition(filePosition);
    this.checkMutable();
    return fillFromFile(this.storage, this.checkRange(index, length), fd, length, filePosition);
  }

  /**
   * Writes a copy of `length` bytes from `index` to a stream. No index moves. Returns what
   * `stream.write` did: false asks the caller to wait for `'drain'`.
   */
  getToStream(index: number, stream: Writable, length: number): boolean {
    return stream.write(snapshot(this.storage, this.checkRange(index, length), length));
  }

  /**
   * Stores at `index` up to `length` of the bytes that a paused stream has ready, without waiting
   * for more. Returns how many. No index moves, and the range must lie within the capacity.
   */
  setFromStream(index: number, stream: Readable, length: number): number {
    checkByteStream(stream);
    this.checkMutable();
    this.checkRange(index, length);
    const chunk = readReady(stream, length);
    if (chunk !== null) this.setBytes(index, chunk);
    return chunk?.length ?? 0;
  }
}
