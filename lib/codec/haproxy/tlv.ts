// The type-length-value records that follow the addresses in a version 2 header.
import type { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { HAProxyProtocolError } from './errors';

/** The registered types. Those that start with `SSL_` belong inside an `SSL` TLV. */
export const HAProxyTLVType = Object.freeze({
  /** The application protocol that the client negotiated, such as `h2`. */
  ALPN: 0x01,
  /** The host name that the client asked for, usually its TLS server name. */
  AUTHORITY: 0x02,
  /** A checksum of the whole header. */
  CRC32C: 0x03,
  /** Padding, to be ignored. */
  NOOP: 0x04,
  /** The proxy's id for the connection, up to 128 bytes. */
  UNIQUE_ID: 0x05,
  /** Details of the client's TLS connection. See `isSSLTLV`. */
  SSL: 0x20,
  /** The TLS version, as text. */
  SSL_VERSION: 0x21,
  /** The common name in the client's certificate. */
  SSL_CN: 0x22,
  /** The name of the cipher. */
  SSL_CIPHER: 0x23,
  /** The algorithm that signed the proxy's certificate. */
  SSL_SIG_ALG: 0x24,
  /** The algorithm of the key in the proxy's certificate. */
  SSL_KEY_ALG: 0x25,
  /** The name of the key exchange group. */
  SSL_GROUP: 0x26,
  /** The name of the signature scheme used in the handshake. */
  SSL_SIG_SCHEME: 0x27,
  /** The client's certificate, in DER form. */
  SSL_CLIENT_CERT: 0x28,
  /** The name of the network namespace that the proxy accepted the connection in. */
  NETNS: 0x30,
});

/** A type-length-value record: an extra field of a version 2 header. */
export interface HAProxyTLV {
  /** From 0 to 255. `HAProxyTLVType` has the registered types. */
  readonly type: number;
  /**
   * The value. The message owns it, so retain it to keep it for longer. The encoder sends it from
   * index 0, even if it has been read.
   */
  readonly content: ByteBuf;
}

/** What the proxy says about the client's TLS connection. */
export interface HAProxySSLTLV extends HAProxyTLV {
  /**
   * Bit flags: 1 if the client used TLS, 2 if it sent a certificate on this connection, and 4 if it
   * sent one at some point in this TLS session.
   */
  readonly client: number;
  /**
   * Not 0 if the client's certificate failed verification. It is also 0 if there was no
   * certificate.
   */
  readonly verify: number;
  /** The nested records, such as `SSL_VERSION` and `SSL_CN`. */
  readonly tlvs: readonly HAProxyTLV[];
}

/** Whether `tlv` is an SSL TLV, which has `client`, `verify` and nested `tlvs`. */
export function isSSLTLV(tlv: HAProxyTLV): tlv is HAProxySSLTLV {
  return tlv.type === HAProxyTLVType.SSL;
}

/** @internal */
const TLV_HEAD = 3;
/** The flags and the result of verifying. @internal */
export const SSL_HEAD = 5;
/** @internal */
const MAX_SSL_DEPTH = 16;
const MAX_UNIQUE_ID = 128;

/** @internal */
export function hex(byte: number): string {
  return `0x${byte.toString(16).padStart(2, '0')}`;
}

function bad(reason: string): HAProxyProtocolError {
  return new HAProxyProtocolError('tlvs', reason);
}

/**
 * Reads TLVs that fill `area` exactly. Each retains `area`, also if a later one is bad, so it must
 * be heap memory. `depth` is how many SSL TLVs they are inside.
 * @internal
 */
export function readTlvs(area: ByteBuf, depth: number): HAProxyTLV[] {
  const tlvs: HAProxyTLV[] = [];
  while (area.isReadable()) {
    if (!area.isReadable(TLV_HEAD)) throw bad(`${area.readableBytes} stray bytes follow the last`);
    const type = area.readUnsignedByte();
    const length = area.readUnsignedShort();
    if (!area.isReadable(length)) {
      throw bad(`TLV ${hex(type)} declares ${length} bytes, and ${area.readableBytes} are left`);
    }
    tlvs.push(toTlv(type, area.readRetainedSlice(length), depth));
  }
  return tlvs;
}

/** Checks the value against its type. @internal */
export function toTlv(type: number, content: ByteBuf, depth: number): HAProxyTLV | HAProxySSLTLV {
  const length = content.readableBytes;
  if (depth === 0 && type === HAProxyTLVType.CRC32C && length !== 4) {
    throw bad(`the CRC32C TLV has ${length} bytes instead of 4`);
  }
  if (depth === 0 && type === HAProxyTLVType.UNIQUE_ID && length > MAX_UNIQUE_ID) {
    throw bad(`the UNIQUE_ID TLV has ${length} bytes, and the limit is ${MAX_UNIQUE_ID}`);
  }
  if (type !== HAProxyTLVType.SSL) return { type, content };
  checkSslDepth(depth);
  if (length < SSL_HEAD) throw bad(`an SSL TLV has ${length} bytes, and needs ${SSL_HEAD}`);
  const value = content.slice();
  const client = value.readUnsignedByte();
  const verify = value.readUnsignedInt();
  return { type, content, client, verify, tlvs: readTlvs(value, depth + 1) };
}

/** @internal */
export function checkSslDepth(depth: number): void {
  if (depth >= MAX_SSL_DEPTH) throw bad(`SSL TLVs are nested more than ${MAX_SSL_DEPTH} deep`);
}

/** @internal */
export function sizeOfTlvs(tlvs: readonly HAProxyTLV[]): number {
  return tlvs.reduce((sum, { content }) => sum + TLV_HEAD + content.writerIndex, 0);
}

/** @internal */
export function writeTlvs(tlvs: readonly HAProxyTLV[], bytes: Buffer, at: number): void {
  for (const { type, content } of tlvs) {
    const length = content.writerIndex;
    bytes[at] = type;
    bytes.writeUInt16BE(length, at + 1);
    content.getBytes(0, bytes, at + TLV_HEAD, length);
    at += TLV_HEAD + length;
  }
}

/** Where the checksum's value lies among the TLVs, or -1 if there is none. @internal */
export function findChecksum(tlvs: readonly HAProxyTLV[]): number {
  let found = -1;
  let at = 0;
  for (const { type, content } of tlvs) {
    if (type === HAProxyTLVType.CRC32C) {
      // Two checksums cannot both be valid, since each would have to cover the other.
      if (found >= 0) throw bad('there is more than one CRC32C TLV');
      found = at + TLV_HEAD;
    }
    at += TLV_HEAD + content.writerIndex;
  }
  return found;
}

/** @internal */
export function releaseTlvs(tlvs: readonly HAProxyTLV[]): void {
  for (const tlv of tlvs) {
    if (isSSLTLV(tlv)) releaseTlvs(tlv.tlvs);
    releaseIfLive(tlv.content);
  }
}
