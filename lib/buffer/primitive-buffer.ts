import { InvalidArgumentError } from '../common';
import { Flag, IndexedBuffer } from './indexed-buffer';
import { checkNoOffset } from './node-buffer-arguments';

// Values are checked before an index moves, so a refused write leaves the buffer as it was.

const { isInteger } = Number;

/** The throw is in a separate function, so that this one is short enough for V8 to inline. */
function whole(value: number): number {
  return isInteger(value) ? value : notWhole(value);
}

function notWhole(value: unknown): never {
  throw new InvalidArgumentError('value', 'an integer', value);
}

function real(value: number): number {
  if (typeof value !== 'number') throw new InvalidArgumentError('value', 'a number', value);
  return value;
}

function long(value: bigint | number): bigint {
  if (typeof value === 'bigint') return value;
  if (Number.isSafeInteger(value)) return BigInt(value);
  throw new InvalidArgumentError('value', 'a bigint or a safe integer', value);
}

function bit(value: boolean): number {
  if (typeof value !== 'boolean') throw new InvalidArgumentError('value', 'true or false', value);
  return value ? 1 : 0;
}

function codeUnit(value: string | number): number {
  if (typeof value !== 'string') return whole(value);
  if (value.length !== 1) throw new InvalidArgumentError('value', 'one UTF-16 code unit', value);
  return value.charCodeAt(0);
}

function getUint24(view: DataView, at: number, little: boolean): number {
  return little
    ? view.getUint16(at, true) | (view.getUint8(at + 2) << 16)
    : (view.getUint16(at) << 8) | view.getUint8(at + 2);
}

function getInt24(view: DataView, at: number, little: boolean): number {
  return (getUint24(view, at, little) << 8) >> 8;
}

function setInt24(view: DataView, at: number, value: number, little: boolean): void {
  view.setUint16(at, little ? value : value >> 8, little);
  view.setUint8(at + 2, little ? value >> 16 : value);
}

/**
 * The part of {@link ByteBuf} that reads and writes fixed-width values.
 *
 * `get…` and `set…` take an index and move nothing. `read…` and `write…` move an index, and
 * `write…` grows the buffer. The plain forms use the buffer's order, big-endian by default, and
 * the `LE` forms are always little-endian. As in Netty, an integer setter stores the low bits of
 * its value, so it serves for signed and unsigned alike.
 */
export abstract class PrimitiveBuffer extends IndexedBuffer {
  // Each of these four returns an offset in `storage.view`. They are short so that V8 inlines
  // them; all that is unusual happens in the methods they fall back on.

  private getAt(index: number, size: number): number {
    const { storage } = this;
    if (index >>> 0 === index && index + size <= this.bound) {
      const position = this.base + index;
      if (position + size <= storage.limit) return storage.offset + position;
    }
    return this.locate(index, size, false);
  }

  private setAt(index: number, size: number): number {
    const { storage } = this;
    if (index >>> 0 === index && index + size <= this.bound && !(this.flags & Flag.ReadOnly)) {
      const position = this.base + index;
      if (position + size <= storage.limit) return storage.offset + position;
    }
    return this.locate(index, size, true);
  }

  private readAt(size: number): number {
    const { storage, reader } = this;
    const position = this.base + reader;
    if (reader + size > this.writer || position + size > storage.limit) return this.slowRead(size);
    this.reader = reader + size;
    return storage.offset + position;
  }

  private writeAt(size: number): number {
    const { storage, writer } = this;
    const position = this.base + writer;
    if (
      writer + size > this.bound ||
      position + size > storage.limit ||
      this.flags & Flag.ReadOnly
    ) {
      return this.slowWrite(size);
    }
    this.writer = writer + size;
    return storage.offset + position;
  }

  private locate(index: number, size: number, writing: boolean): number {
    if (writing) this.checkMutable();
    if (index >>> 0 !== index || index + size > this.capacity) throw this.badRange(index, size);
    return this.storage.locate(this.base + index, size, writing);
  }

  private slowRead(size: number): number {
    if (size > this.writer - this.reader) throw this.shortRead(size);
    const at = this.storage.locate(this.base + this.reader, size, false);
    this.reader += size;
    return at;
  }

  private slowWrite(size: number): number {
    const at = this.storage.locate(this.makeRoom(size), size, true);
    this.writer += size;
    return at;
  }

  private stored(): this {
    if (this.storage.limit < 0) this.storage.commit();
    return this;
  }

  private get little(): boolean {
    return (this.flags & Flag.LittleEndian) !== 0;
  }

  /** Reads one byte as a boolean at `index`. No index moves. Only 0 is false. */
  getBoolean(index: number): boolean {
    return this.getByte(index) !== 0;
  }

  /** Reads one UTF-16 code unit at `index`. No index moves. */
  getChar(index: number): string {
    return String.fromCharCode(this.getUnsignedShort(index));
  }

  /** Reads a signed 8-bit integer at `index`. No index moves. */
  getByte(index: number): number {
    return this.storage.view.getInt8(this.getAt(index, 1));
  }

  /** Reads an unsigned 8-bit integer at `index`. No index moves. */
  getUnsignedByte(index: number): number {
    return this.storage.view.getUint8(this.getAt(index, 1));
  }

  /** Reads a signed 16-bit integer at `index`. No index moves. */
  getShort(index: number): number {
    return this.storage.view.getInt16(this.getAt(index, 2), this.little);
  }

  /** Reads a signed little-endian 16-bit integer at `index`. No index moves. */
  getShortLE(index: number): number {
    return this.storage.view.getInt16(this.getAt(index, 2), true);
  }

  /** Reads an unsigned 16-bit integer at `index`. No index moves. */
  getUnsignedShort(index: number): number {
    return this.storage.view.getUint16(this.getAt(index, 2), this.little);
  }

  /** Reads an unsigned little-endian 16-bit integer at `index`. No index moves. */
  getUnsignedShortLE(index: number): number {
    return this.storage.view.getUint16(this.getAt(index, 2), true);
  }

  /** Reads a signed 24-bit integer at `index`. No index moves. */
  getMedium(index: number): number {
    return getInt24(this.storage.view, this.getAt(index, 3), this.little);
  }

  /** Reads a signed little-endian 24-bit integer at `index`. No index moves. */
  getMediumLE(index: number): number {
    return getInt24(this.storage.view, this.getAt(index, 3), true);
  }

  /** Reads an unsigned 24-bit integer at `index`. No index moves. */
  getUnsignedMedium(index: number): number {
    return getUint24(this.storage.view, this.getAt(index, 3), this.little);
  }

  /** Reads an unsigned little-endian 24-bit integer at `index`. No index moves. */
  getUnsignedMediumLE(index: number): number {
    return getUint24(this.storage.view, this.getAt(index, 3), true);
  }

  /** Reads a signed 32-bit integer at `index`. No index moves. */
  getInt(index: number): number {
    return this.storage.view.getInt32(this.getAt(index, 4), this.little);
  }

  /** Reads a signed little-endian 32-bit integer at `index`. No index moves. */
  getIntLE(index: number): number {
    return this.storage.view.getInt32(this.getAt(index, 4), true);
  }

  /** Reads an unsigned 32-bit integer at `index`. No index moves. */
  getUnsignedInt(index: number): number {
    return this.storage.view.getUint32(this.getAt(index, 4), this.little);
  }

  /** Reads an unsigned little-endian 32-bit integer at `index`. No index moves. */
  getUnsignedIntLE(index: number): number {
    return this.storage.view.getUint32(this.getAt(index, 4), true);
  }

  /** Reads a signed 64-bit integer at `index`. No index moves. */
  getLong(index: number): bigint {
    return this.storage.view.getBigInt64(this.getAt(index, 8), this.little);
  }

  /** Reads a signed little-endian 64-bit integer at `index`. No index moves. */
  getLongLE(index: number): bigint {
    return this.storage.view.getBigInt64(this.getAt(index, 8), true);
  }

  /** Reads an unsigned 64-bit integer at `index`. No index moves. */
  getUnsignedLong(index: number): bigint {
    return this.storage.view.getBigUint64(this.getAt(index, 8), this.little);
  }

  /** Reads an unsigned little-endian 64-bit integer at `index`. No index moves. */
  getUnsignedLongLE(index: number): bigint {
    return this.storage.view.getBigUint64(this.getAt(index, 8), true);
  }

  /** Reads a 32-bit float at `index`. No index moves. */
  getFloat(index: number): number {
    return this.storage.view.getFloat32(this.getAt(index, 4), this.little);
  }

  /** Reads a little-endian 32-bit float at `index`. No index moves. */
  getFloatLE(index: number): number {
    return this.storage.view.getFloat32(this.getAt(index, 4), true);
  }

  /** Reads a 64-bit float at `index`. No index moves. */
  getDouble(index: number): number {
    return this.storage.view.getFloat64(this.getAt(index, 8), this.little);
  }

  /** Reads a little-endian 64-bit float at `index`. No index moves. */
  getDoubleLE(index: number): number {
    return this.storage.view.getFloat64(this.getAt(index, 8), true);
  }

  /** Reads one byte as a boolean, and advances the reader index by 1. Only 0 is false. */
  readBoolean(): boolean {
    return this.readByte() !== 0;
  }

  /** Reads one UTF-16 code unit, and advances the reader index by 2. */
  readChar(): string {
    return String.fromCharCode(this.readUnsignedShort());
  }

  /** Reads a signed 8-bit integer, and advances the reader index by 1. */
  readByte(): number {
    return this.storage.view.getInt8(this.readAt(1));
  }

  /** Reads an unsigned 8-bit integer, and advances the reader index by 1. */
  readUnsignedByte(): number {
    return this.storage.view.getUint8(this.readAt(1));
  }

  /** Reads a signed 16-bit integer, and advances the reader index by 2. */
  readShort(): number {
    return this.storage.view.getInt16(this.readAt(2), this.little);
  }

  /** Reads a signed little-endian 16-bit integer, and advances the reader index by 2. */
  readShortLE(): number {
    return this.storage.view.getInt16(this.readAt(2), true);
  }

  /** Reads an unsigned 16-bit integer, and advances the reader index by 2. */
  readUnsignedShort(): number {
    return this.storage.view.getUint16(this.readAt(2), this.little);
  }

  /** Reads an unsigned little-endian 16-bit integer, and advances the reader index by 2. */
  readUnsignedShortLE(): number {
    return this.storage.view.getUint16(this.readAt(2), true);
  }

  /** Reads a signed 24-bit integer, and advances the reader index by 3. */
  readMedium(): number {
    return getInt24(this.storage.view, this.readAt(3), this.little);
  }

  /** Reads a signed little-endian 24-bit integer, and advances the reader index by 3. */
  readMediumLE(): number {
    return getInt24(this.storage.view, this.readAt(3), true);
  }

  /** Reads an unsigned 24-bit integer, and advances the reader index by 3. */
  readUnsignedMedium(): number {
    return getUint24(this.storage.view, this.readAt(3), this.little);
  }

  /** Reads an unsigned little-endian 24-bit integer, and advances the reader index by 3. */
  readUnsignedMediumLE(): number {
    return getUint24(this.storage.view, this.readAt(3), true);
  }

  /** Reads a signed 32-bit integer, and advances the reader index by 4. */
  readInt(): number {
    return this.storage.view.getInt32(this.readAt(4), this.little);
  }

  /** Reads a signed little-endian 32-bit integer, and advances the reader index by 4. */
  /** Reads a signed little-endian 32-bit integer, and advances the reader index by 4. */
  readIntLE(): number;
  readIntLE(offset?: unknown, size?: unknown): number {
    if (offset !== undefined) this.checkReadIntLE(offset, size);
    return this.storage.view.getInt32(this.readAt(4), true);
  }

  /** Reads an unsigned 32-bit integer, and advances the reader index by 4. */
  readUnsignedInt(): number {
    return this.storage.view.getUint32(this.readAt(4), this.little);
  }

  /** Reads an unsigned little-endian 32-bit integer, and advances the reader index by 4. */
  readUnsignedIntLE(): number {
    return this.storage.view.getUint32(this.readAt(4), true);
  }

  /** Reads a signed 64-bit integer, and advances the reader index by 8. */
  readLong(): bigint {
    return this.storage.view.getBigInt64(this.readAt(8), this.little);
  }

  /** Reads a signed little-endian 64-bit integer, and advances the reader index by 8. */
  readLongLE(): bigint {
    return this.storage.view.getBigInt64(this.readAt(8), true);
  }

  /** Reads an unsigned 64-bit integer, and advances the reader index by 8. */
  readUnsignedLong(): bigint {
    return this.storage.view.getBigUint64(this.readAt(8), this.little);
  }

  /** Reads an unsigned little-endian 64-bit integer, and advances the reader index by 8. */
  readUnsignedLongLE(): bigint {
    return this.storage.view.getBigUint64(this.readAt(8), true);
  }

  /** Reads a 32-bit float, and advances the reader index by 4. */
  readFloat(): number {
    return this.storage.view.getFloat32(this.readAt(4), this.little);
  }

  /** Reads a little-endian 32-bit float, and advances the reader index by 4. */
  /** Reads a little-endian 32-bit float, and advances the reader index by 4. */
  readFloatLE(): number;
  readFloatLE(offset?: unknown, size?: unknown): number {
    if (offset !== undefined) this.checkReadFloatLE(offset, size);
    return this.storage.view.getFloat32(this.readAt(4), true);
  }

  /** Reads a 64-bit float, and advances the reader index by 8. */
  readDouble(): number {
    return this.storage.view.getFloat64(this.readAt(8), this.little);
  }

  /** Reads a little-endian 64-bit float, and advances the reader index by 8. */
  /** Reads a little-endian 64-bit float, and advances the reader index by 8. */
  readDoubleLE(): number;
  readDoubleLE(offset?: unknown, size?: unknown): number {
    if (offset !== undefined) this.checkReadDoubleLE(offset, size);
    return this.storage.view.getFloat64(this.readAt(8), true);
  }

  /** Stores a boolean as one byte, 1 or 0, at `index`. No index moves. */
  setBoolean(index: number, value: boolean): this {
    return this.setByte(index, bit(value));
  }

  /** Stores one UTF-16 code unit, given as a string or a number, at `index`. No index moves. */
  setChar(index: number, value: string | number): this {
    return this.setShort(index, codeUnit(value));
  }

  /** Stores the low 8 bits of an integer at `index`. No index moves. */
  setByte(index: number, value: number): this {
    return this.putInt8(whole(value), this.setAt(index, 1));
  }

  /** Stores the low 16 bits of an integer at `index`. No index moves. */
  setShort(index: number, value: number): this {
    return this.putInt16(whole(value), this.setAt(index, 2), this.little);
  }

  /** Stores the low 16 bits of an integer, little-endian, at `index`. No index moves. */
  setShortLE(index: number, value: number): this {
    return this.putInt16(whole(value), this.setAt(index, 2), true);
  }

  /** Stores the low 24 bits of an integer at `index`. No index moves. */
  setMedium(index: number, value: number): this {
    return this.putInt24(whole(value), this.setAt(index, 3), this.little);
  }

  /** Stores the low 24 bits of an integer, little-endian, at `index`. No index moves. */
  setMediumLE(index: number, value: number): this {
    return this.putInt24(whole(value), this.setAt(index, 3), true);
  }

  /** Stores the low 32 bits of an integer at `index`. No index moves. */
  setInt(index: number, value: number): this {
    return this.putInt32(whole(value), this.setAt(index, 4), this.little);
  }

  /** Stores the low 32 bits of an integer, little-endian, at `index`. No index moves. */
  setIntLE(index: number, value: number): this {
    return this.putInt32(whole(value), this.setAt(index, 4), true);
  }

  /**
   * Stores the low 64 bits of an integer at `index`. No index moves. A number must be a safe
   * integer.
   */
  setLong(index: number, value: bigint | number): this {
    return this.putBigInt64(long(value), this.setAt(index, 8), this.little);
  }

  /**
   * Stores the low 64 bits of an integer, little-endian, at `index`. No index moves. A number must
   * be a safe integer.
   */
  setLongLE(index: number, value: bigint | number): this {
    return this.putBigInt64(long(value), this.setAt(index, 8), true);
  }

  /** Stores a 32-bit float at `index`. No index moves. */
  setFloat(index: number, value: number): this {
    return this.putFloat32(real(value), this.setAt(index, 4), this.little);
  }

  /** Stores a little-endian 32-bit float at `index`. No index moves. */
  setFloatLE(index: number, value: number): this {
    return this.putFloat32(real(value), this.setAt(index, 4), true);
  }

  /** Stores a 64-bit float at `index`. No index moves. */
  setDouble(index: number, value: number): this {
    return this.putFloat64(real(value), this.setAt(index, 8), this.little);
  }

  /** Stores a little-endian 64-bit float at `index`. No index moves. */
  setDoubleLE(index: number, value: number): this {
    return this.putFloat64(real(value), this.setAt(index, 8), true);
  }

  /** Appends a boolean as one byte, 1 or 0, growing the buffer if needed. */
  writeBoolean(value: boolean): this {
    return this.writeByte(bit(value));
  }

  /** Appends one UTF-16 code unit, given as a string or a number, growing the buffer if needed. */
  writeChar(value: string | number): this {
    return this.writeShort(codeUnit(value));
  }

  /** Appends the low 8 bits of an integer, growing the buffer if needed. */
  writeByte(value: number): this {
    return this.putInt8(whole(value), this.writeAt(1));
  }

  /** Appends the low 16 bits of an integer, growing the buffer if needed. */
  writeShort(value: number): this {
    return this.putInt16(whole(value), this.writeAt(2), this.little);
  }

  /** Appends the low 16 bits of an integer, little-endian, growing the buffer if needed. */
  writeShortLE(value: number): this {
    return this.putInt16(whole(value), this.writeAt(2), true);
  }

  /** Appends the low 24 bits of an integer, growing the buffer if needed. */
  writeMedium(value: number): this {
    return this.putInt24(whole(value), this.writeAt(3), this.little);
  }

  /** Appends the low 24 bits of an integer, little-endian, growing the buffer if needed. */
  writeMediumLE(value: number): this {
    return this.putInt24(whole(value), this.writeAt(3), true);
  }

  /** Appends the low 32 bits of an integer, growing the buffer if needed. */
  writeInt(value: number): this {
    return this.putInt32(whole(value), this.writeAt(4), this.little);
  }

  /** Appends the low 32 bits of an integer, little-endian, growing the buffer if needed. */
  /** Appends the low 32 bits of an integer, little-endian, growing the buffer if needed. */
  writeIntLE(value: number): this;
  writeIntLE(value: number, offset?: unknown, size?: unknown): this {
    if (offset !== undefined) this.checkWriteIntLE(offset, size);
    return this.putInt32(whole(value), this.writeAt(4), true);
  }

  /**
   * Appends the low 64 bits of an integer, growing the buffer if needed. A number must be a safe
   * integer.
   */
  writeLong(value: bigint | number): this {
    return this.putBigInt64(long(value), this.writeAt(8), this.little);
  }

  /**
   * Appends the low 64 bits of an integer, little-endian, growing the buffer if needed. A number
   * must be a safe integer.
   */
  writeLongLE(value: bigint | number): this {
    return this.putBigInt64(long(value), this.writeAt(8), true);
  }

  /** Appends a 32-bit float, growing the buffer if needed. */
  writeFloat(value: number): this {
    return this.putFloat32(real(value), this.writeAt(4), this.little);
  }

  /** Appends a little-endian 32-bit float, growing the buffer if needed. */
  /** Appends a little-endian 32-bit float, growing the buffer if needed. */
  writeFloatLE(value: number): this;
  writeFloatLE(value: number, offset?: unknown, size?: unknown): this {
    if (offset !== undefined) this.checkWriteFloatLE(offset, size);
    return this.putFloat32(real(value), this.writeAt(4), true);
  }

  /** Appends a 64-bit float, growing the buffer if needed. */
  writeDouble(value: number): this {
    return this.putFloat64(real(value), this.writeAt(8), this.little);
  }

  /** Appends a little-endian 64-bit float, growing the buffer if needed. */
  /** Appends a little-endian 64-bit float, growing the buffer if needed. */
  writeDoubleLE(value: number): this;
  writeDoubleLE(value: number, offset?: unknown, size?: unknown): this {
    if (offset !== undefined) this.checkWriteDoubleLE(offset, size);
    return this.putFloat64(real(value), this.writeAt(8), true);
  }

  // Each caller has its own helper, because passing more arguments would make the caller too long
  // for V8 to inline.

  private checkReadIntLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'read', 'IntLE', offset, size);
  }

  private checkReadFloatLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'read', 'FloatLE', offset, size);
  }

  private checkReadDoubleLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'read', 'DoubleLE', offset, size);
  }

  private checkWriteIntLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'write', 'IntLE', offset, size);
  }

  private checkWriteFloatLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'write', 'FloatLE', offset, size);
  }

  private checkWriteDoubleLE(offset: unknown, size: unknown): void {
    checkNoOffset(this, 'write', 'DoubleLE', offset, size);
  }

  // Read `storage.view` only after computing the offset, which may move the storage.

  private putInt8(value: number, at: number): this {
    this.storage.view.setInt8(at, value);
    return this.stored();
  }

  private putInt16(value: number, at: number, little: boolean): this {
    this.storage.view.setInt16(at, value, little);
    return this.stored();
  }

  private putInt24(value: number, at: number, little: boolean): this {
    setInt24(this.storage.view, at, value, little);
    return this.stored();
  }

  private putInt32(value: number, at: number, little: boolean): this {
    this.storage.view.setInt32(at, value, little);
    return this.stored();
  }

  private putBigInt64(value: bigint, at: number, little: boolean): this {
    this.storage.view.setBigInt64(at, value, little);
    return this.stored();
  }

  private putFloat32(value: number, at: number, little: boolean): this {
    this.storage.view.setFloat32(at, value, little);
    return this.stored();
  }

  private putFloat64(value: number, at: number, little: boolean): this {
    this.storage.view.setFloat64(at, value, little);
    return this.stored();
  }
}
