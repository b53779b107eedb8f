// The header and trailer around deflate data: gzip (RFC 1952), zlib (RFC 1950), or none.
import type { ByteBuf } from '../../buffer';
import { zlib } from '../../common';
import { adler32 } from '../checksums';
import { crc32 as plainCrc32 } from '../plain/checksums';
import { Fault, type ZlibFormat } from './errors';
import { compareChecksums, rangeOf, viewOf } from './ranges';
import { GZIP, recognise, refuse, writeSignature } from './signatures';

/** Serves one stream, in one direction. Buffers are big-endian, and bad input is a `Fault`. */
export interface Wrapper {
  /** The preset dictionary. When reading, it is known once the header is complete. */
  readonly dictionary?: Uint8Array;
  /** Adds plain bytes to the trailer's checksum and length. */
  add(plain: Uint8Array): void;
  writeHeader(out: ByteBuf): void;
  writeTrailer(out: ByteBuf): void;
  /** Consumes what it can of the header. Returns whether that is now complete. */
  readHeader(input: ByteBuf): boolean;
  /** Consumes and checks the trailer, or returns false until all of it has arrived. */
  readTrailer(input: ByteBuf): boolean;
}

export function newWrapper(format: ZlibFormat, dictionary: Uint8Array | undefined): Wrapper {
  if (format === 'gzip') return new GzipWrapper();
  return format === 'zlib' ? new ZlibWrapper(dictionary) : { ...NO_WRAPPER, dictionary };
}

const NO_WRAPPER: Wrapper = {
  add() {},
  writeHeader() {},
  writeTrailer() {},
  readHeader: () => true,
  readTrailer: () => true,
};

const DEFLATE = 8;

const enum GzipFlag {
  HeaderChecksum = 0x02,
  Extra = 0x04,
  Name = 0x08,
  Comment = 0x10,
  Reserved = 0xe0,
}

const GZIP_HEADER = 10;
const GZIP_TRAILER = 8;
const UNKNOWN_SYSTEM = 0xff;

class GzipWrapper implements Wrapper {
  private checksum = 0;
  /** Modulo 2 ** 32, as the trailer has it. */
  private length = 0;
  /** The flags of the optional fields that are still to come, once the fixed part has been read. */
  private fields: number | undefined = undefined;
  private extraLeft = 0;
  private headerChecksum = 0;

  add(plain: Uint8Array): void {
    this.checksum = crc32(plain, this.checksum);
    this.length = (this.length + plain.length) >>> 0;
  }

  writeHeader(out: ByteBuf): void {
    writeSignature(out, GZIP);
    // No flags, no time, and no hint of the level.
    out.writeByte(DEFLATE).writeZero(6).writeByte(UNKNOWN_SYSTEM);
  }

  writeTrailer(out: ByteBuf): void {
    out.writeIntLE(this.checksum | 0).writeIntLE(this.length | 0);
  }

  /** The optional fields are dropped as they arrive, since a name or a comment has no limit. */
  readHeader(input: ByteBuf): boolean {
    this.fields ??= this.readFixedPart(input);
    if (this.fields === undefined) return false;
    if (this.fields & GzipFlag.Extra) {
      if (!input.isReadable(2)) return false;
      this.extraLeft = input.getUnsignedShortLE(input.readerIndex);
      this.skip(input, 2);
      this.fields ^= GzipFlag.Extra;
    }
    this.extraLeft -= this.skip(input, Math.min(this.extraLeft, input.readableBytes));
    if (this.extraLeft > 0) return false;
    for (const text of [GzipFlag.Name, GzipFlag.Comment]) {
      if (!(this.fields & text)) continue;
      const length = input.bytesBefore(0);
      this.skip(input, length < 0 ? input.readableBytes : length + 1);
      if (length < 0) return false;
      this.fields ^= text;
    }
    if (!(this.fields & GzipFlag.HeaderChecksum)) return true;
    if (!input.isReadable(2)) return false;
    compareChecksums('the header', input.readUnsignedShortLE(), this.headerChecksum & 0xffff);
    return true;
  }

  readTrailer(input: ByteBuf): boolean {
    if (!input.isReadable(GZIP_TRAILER)) return false;
    compareChecksums('the stream', input.readUnsignedIntLE(), this.checksum);
    const stated = input.readUnsignedIntLE();
    if (stated === this.length) return true;
    throw new Fault('corrupt', `the stream holds ${this.length} bytes, but states ${stated}`);
  }

  /** Returns the flags. */
  private readFixedPart(input: ByteBuf): number | undefined {
    if (!recognise(input, [GZIP]) || !input.isReadable(GZIP_HEADER)) return undefined;
    const method = input.getUnsignedByte(input.readerIndex + 2);
    const flags = input.getUnsignedByte(input.readerIndex + 3);
    if (method !== DEFLATE || flags & GzipFlag.Reserved) {
      throw new Fault('unsupported', 'the header has an unknown method or a reserved flag');
    }
    this.skip(input, GZIP_HEADER);
    return flags;
  }

  private skip(input: ByteBuf, length: number): number {
    const bytes = viewOf(rangeOf(input, input.readerIndex, length));
    this.headerChecksum = crc32(bytes, this.headerChecksum);
    input.skipBytes(length);
    return length;
  }
}

/** Deflate with a window of 32 KiB, and the hint of the default level. */
const ZLIB_HEADER = 0x7880;
const HAS_DICTIONARY = 0x20;
/** The two bytes of a header are a multiple of this. */
const HEADER_DIVISOR = 31;
const ADLER_MODULUS = 65521;

const adlerOf = (bytes: Uint8Array): number => adler32(bytes, 0, bytes.length);

class ZlibWrapper implements Wrapper {
  private checksum = 1;

  constructor(public dictionary: Uint8Array | undefined) {}

  /** Joins the Adler-32 of `plain` to that of the bytes before it. */
  add(plain: Uint8Array): void {
    const next = adlerOf(plain);
    const carried = (this.checksum & 0xffff) + ADLER_MODULUS - 1;
    const low = (carried + (next & 0xffff)) % ADLER_MODULUS;
    const high = ((this.checksum >>> 16) + (next >>> 16) + plain.length * carried) % ADLER_MODULUS;
    this.checksum = high * 0x10000 + low;
  }

  writeHeader(out: ByteBuf): void {
    const header = ZLIB_HEADER | (this.dictionary ? HAS_DICTIONARY : 0);
    out.writeShort(header + HEADER_DIVISOR - (header % HEADER_DIVISOR));
    if (this.dictionary) out.writeInt(adlerOf(this.dictionary) | 0);
  }

  writeTrailer(out: ByteBuf): void {
    out.writeInt(this.checksum | 0);
  }

  readHeader(input: ByteBuf): boolean {
    if (!input.isReadable(2)) return false;
    const header = input.getUnsignedShort(input.readerIndex);
    // The mask selects the method, and the bit that is set for a window above 32 KiB.
    if (((header >>> 8) & 0x8f) !== DEFLATE || header % HEADER_DIVISOR !== 0) {
      refuse(input, 'a zlib stream');
      return false;
    }
    const length = header & HAS_DICTIONARY ? 6 : 2;
    if (!input.isReadable(length)) return false;
    if (header & HAS_DICTIONARY) this.checkDictionary(input.getUnsignedInt(input.readerIndex + 2));
    else this.dictionary = undefined;
    input.skipBytes(length);
    return true;
  }

  readTrailer(input: ByteBuf): boolean {
    if (!input.isReadable(4)) return false;
    compareChecksums('the stream', input.readUnsignedInt(), this.checksum);
    return true;
  }

  private checkDictionary(stated: number): void {
    if (this.dictionary && adlerOf(this.dictionary) === stated) return;
    const wanted = `the dictionary whose Adler-32 is 0x${stated.toString(16).padStart(8, '0')}`;
    const given = this.dictionary ? 'another' : 'none';
    throw new Fault('unsupported', `the stream needs ${wanted}, and ${given} was given`);
  }
}

function crc32(bytes: Uint8Array, soFar: number): number {
  // `zlib.crc32` is missing in Node 21, and in Node 22 before 22.2.
  if (typeof zlib.crc32 !== 'function') return plainCrc32(bytes, soFar);
  // Given no bytes, zlib may return its initial value in place of `soFar`.
  return bytes.length === 0 ? soFar : zlib.crc32(bytes, soFar);
}
