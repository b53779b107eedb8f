// Version 2: 16 fixed bytes, the addresses, and TLVs.
import { type ByteBuf, Unpooled } from '../../buffer';
import { crc32c } from '../checksums';
import { EncoderError } from '../errors';
import { PROTOCOLS, PROTOCOLS_BY_CODE } from './addresses';
import { HAProxyProtocolError } from './errors';
import { type HAProxyHeader, MAX_V2_BODY, unknownHeader } from './header';
import {
  findChecksum,
  type HAProxyTLV,
  HAProxyTLVType,
  hex,
  readTlvs,
  sizeOfTlvs,
  writeTlvs,
} from './tlv';

export const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
export const V2_HEAD = 16;
export const MAX_V2_HEADER = V2_HEAD + MAX_V2_BODY;

const COMMAND_AT = 12;
const PROTOCOL_AT = 13;
const LENGTH_AT = 14;

const LOCAL = 0x20;
const PROXY = 0x21;

/**
 * Reads a header whose signature has been seen, or consumes nothing if it is incomplete. Each fixed
 * field is judged as soon as it arrives. The result holds none of `input`'s memory.
 */
export function readV2(input: ByteBuf, maxLength: number): HAProxyHeader | undefined {
  const { readerIndex: start, readableBytes: available } = input;
  if (available <= COMMAND_AT) return undefined;
  const command = input.getUnsignedByte(start + COMMAND_AT);
  if (command >> 4 !== 2)
    throw new HAProxyProtocolError('protocolVersion', `${command >> 4} is not 2`);
  if (command !== LOCAL && command !== PROXY) {
    throw new HAProxyProtocolError('command', `${command & 0xf} is neither LOCAL nor PROXY`);
  }

  if (available <= PROTOCOL_AT) return undefined;
  const code = input.getUnsignedByte(start + PROTOCOL_AT);
  const protocol = PROTOCOLS_BY_CODE.get(code);
  if (command === PROXY && protocol === undefined) {
    throw new HAProxyProtocolError('proxiedProtocol', `${hex(code)} is no family and transport`);
  }

  if (available < V2_HEAD) return undefined;
  const lengthAt = start + LENGTH_AT;
  const body = (input.getUnsignedByte(lengthAt) << 8) | input.getUnsignedByte(lengthAt + 1);
  const length = V2_HEAD + body;
  if (length > maxLength) {
    throw new HAProxyProtocolError(
      'length',
      `${length} bytes, and maxHeaderLength is ${maxLength}`,
    );
  }
  if (command === PROXY && body < protocol!.blockSize) {
    const reason = `${body} bytes cannot hold the ${protocol!.blockSize} of ${protocol!.name}`;
    throw new HAProxyProtocolError('length', reason);
  }

  if (available < length) return undefined;
  const bytes = input.toBuffer(start, length);
  input.skipBytes(length);
  const tlvsAt = protocol ? V2_HEAD + protocol.blockSize : length;
  const isOpaque = command === LOCAL || protocol!.family === undefined;
  const tlvs = tlvsAt < length ? readCheckedTlvs(bytes, tlvsAt, isOpaque) : [];
  if (command === LOCAL) return unknownHeader(2, 'LOCAL', tlvs);
  const { family, name } = protocol!;
  if (family === undefined) return unknownHeader(2, 'PROXY', tlvs);
  return {
    protocolVersion: 2,
    command: 'PROXY',
    proxiedProtocol: name,
    sourceAddress: family.read(bytes, V2_HEAD),
    destinationAddress: family.read(bytes, V2_HEAD + family.size),
    sourcePort: family.hasPorts ? bytes.readUInt16BE(tlvsAt - 4) : 0,
    destinationPort: family.hasPorts ? bytes.readUInt16BE(tlvsAt - 2) : 0,
    tlvs,
  };
}

function readCheckedTlvs(header: Buffer, at: number, isOpaque: boolean): HAProxyTLV[] {
  const area = Unpooled.wrappedBuffer(header.subarray(at));
  let tlvs: HAProxyTLV[];
  try {
    tlvs = readTlvs(area, 0);
  } catch (error) {
    // LOCAL and UNSPEC may hold addresses of a size that they do not state, which must be ignored.
    if (isOpaque && error instanceof HAProxyProtocolError) return [];
    throw error;
  } finally {
    area.release();
  }
  const checksumAt = findChecksum(tlvs);
  if (checksumAt >= 0) verifyChecksum(header, at + checksumAt);
  return tlvs;
}

function verifyChecksum(header: Buffer, at: number): void {
  const declared = header.readUInt32BE(at);
  const actual = checksumOf(header, at);
  header.writeUInt32BE(declared, at);
  if (actual === declared) return;
  const reason = `its CRC32C is ${hex(actual)}, but it declares ${hex(declared)}`;
  throw new HAProxyProtocolError('checksum', reason);
}

/** The checksum is computed with its own bytes set to zero, so this zeroes them. */
function checksumOf(header: Buffer, at: number): number {
  header.writeUInt32BE(0, at);
  return crc32c(header, 0, header.length) >>> 0;
}

const BLANK_CHECKSUM: HAProxyTLV = {
  type: HAProxyTLVType.CRC32C,
  content: Unpooled.wrappedBuffer(new Uint8Array(4)),
};

/** `header` has been checked. A CRC32C TLV gets the right value, whatever it held. */
export function formatV2(header: HAProxyHeader, addsChecksum: boolean): Buffer {
  const { code, family, blockSize } = PROTOCOLS[header.proxiedProtocol];
  const tlvs = header.tlvs.map((tlv) => (tlv.type === BLANK_CHECKSUM.type ? BLANK_CHECKSUM : tlv));
  if (addsChecksum && !tlvs.includes(BLANK_CHECKSUM)) tlvs.unshift(BLANK_CHECKSUM);
  const tlvsAt = V2_HEAD + blockSize;
  const length = tlvsAt + sizeOfTlvs(tlvs);
  if (length > MAX_V2_HEADER) {
    throw new EncoderError(`A PROXY header holds ${MAX_V2_HEADER} bytes, and this needs ${length}`);
  }
  const bytes = Buffer.allocUnsafe(length).fill(0);
  bytes.set(V2_SIGNATURE);
  bytes[COMMAND_AT] = header.command === 'LOCAL' ? LOCAL : PROXY;
  bytes[PROTOCOL_AT] = code;
  bytes.writeUInt16BE(length - V2_HEAD, LENGTH_AT);
  family?.write(header.sourceAddress!, bytes, V2_HEAD);
  family?.write(header.destinationAddress!, bytes, V2_HEAD + family.size);
  if (family?.hasPorts) {
    bytes.writeUInt16BE(header.sourcePort, tlvsAt - 4);
    bytes.writeUInt16BE(header.destinationPort, tlvsAt - 2);
  }
  writeTlvs(tlvs, bytes, tlvsAt);
  const checksumAt = tlvsAt + findChecksum(tlvs);
  if (checksumAt >= tlvsAt) bytes.writeUInt32BE(checksumOf(bytes, checksumAt), checksumAt);
  return bytes;
}
