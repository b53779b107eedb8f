// The address families of the PROXY protocol, as text and as bytes.
import { isIPv4, isIPv6 } from 'node:net';
import { bytesOfText } from '../../buffer/internal';

/** What the client used to reach the proxy, by Netty's names. */
export type HAProxyProxiedProtocol =
  'UNKNOWN' | 'TCP4' | 'TCP6' | 'UDP4' | 'UDP6' | 'UNIX_STREAM' | 'UNIX_DGRAM';

/** What may stand for an address. @internal */
export interface AddressForm {
  readonly expected: string;
  accepts(text: string): boolean;
}

/** @internal */
export interface Family extends AddressForm {
  /** The bytes of one address in a version 2 header. */
  readonly size: number;
  readonly hasPorts: boolean;
  read(bytes: Buffer, at: number): string;
  /** Writes an address that `accepts` has approved into a zeroed range. */
  write(text: string, bytes: Buffer, at: number): void;
}

const IPV4: Family = {
  size: 4,
  hasPorts: true,
  expected: 'an IPv4 address',
  accepts: isIPv4,
  read: (bytes, at) => `${bytes[at]}.${bytes[at + 1]}.${bytes[at + 2]}.${bytes[at + 3]}`,
  write: (text, bytes, at) => bytes.set(text.split('.').map(Number), at),
};

/** In the form of RFC 5952, which is also the one that Node gives. */
function readIPv6(bytes: Buffer, at: number): string {
  const groups: string[] = [];
  let gapEnd = 0;
  let gapLength = 1;
  for (let i = 0, zeros = 0; i < 8; i++) {
    const group = bytes.readUInt16BE(at + 2 * i);
    groups.push(group.toString(16));
    zeros = group === 0 ? zeros + 1 : 0;
    if (zeros > gapLength) [gapEnd, gapLength] = [i + 1, zeros];
  }
  if (gapEnd === 0) return groups.join(':');
  if (gapLength === 5 && gapEnd === 5 && groups[5] === 'ffff') {
    return `::ffff:${IPV4.read(bytes, at + 12)}`;
  }
  return `${groups.slice(0, gapEnd - gapLength).join(':')}::${groups.slice(gapEnd).join(':')}`;
}

function groupBytes(group: string): number[] {
  if (group.includes('.')) return group.split('.').map(Number);
  const value = parseInt(group, 16);
  return group === '' ? [] : [value >> 8, value & 0xff];
}

const IPV6: Family = {
  size: 16,
  hasPorts: true,
  expected: 'an IPv6 address with no zone',
  accepts: (text) => isIPv6(text) && !text.includes('%'),
  read: readIPv6,
  write(text, bytes, at) {
    const [head, tail = []] = text.split('::').map((half) => half.split(':').flatMap(groupBytes));
    bytes.set(head, at);
    bytes.set(tail, at + 16 - tail.length);
  },
};

/** nginx names the client's family in version 1, though its listener's may differ. @internal */
export const V1_DESTINATION: AddressForm = {
  expected: `${IPV4.expected} or ${IPV6.expected}`,
  accepts: (text) => IPV4.accepts(text) || IPV6.accepts(text),
};

const PATH_SIZE = 108;

const UNIX: Family = {
  size: PATH_SIZE,
  hasPorts: false,
  expected: `a path of at most ${PATH_SIZE} bytes, with no NUL unless it is an abstract name`,
  accepts: (text) =>
    Buffer.byteLength(text) <= PATH_SIZE &&
    (text.startsWith('\0') ? !text.endsWith('\0') : !text.includes('\0')),
  read(bytes, at) {
    const field = bytes.subarray(at, at + PATH_SIZE);
    // An abstract name starts with a zero and may hold more, so only its padding is left off.
    const end = field[0] === 0 ? field.findLastIndex((byte) => byte !== 0) + 1 : field.indexOf(0);
    return field.toString('utf8', 0, end < 0 ? PATH_SIZE : end);
  },
  write: (text, bytes, at) => bytes.set(bytesOfText(text), at),
};

/** @internal */
export interface Protocol {
  readonly name: HAProxyProxiedProtocol;
  /** Byte 13 of a version 2 header. */
  readonly code: number;
  readonly family: Family | undefined;
  /** The bytes that both addresses and ports take in a version 2 header. */
  readonly blockSize: number;
}

function protocol(name: HAProxyProxiedProtocol, code: number, family?: Family): Protocol {
  const blockSize = family ? 2 * family.size + (family.hasPorts ? 4 : 0) : 0;
  return { name, code, family, blockSize };
}

/** @internal */
export const PROTOCOLS: Readonly<Record<HAProxyProxiedProtocol, Protocol>> = {
  UNKNOWN: protocol('UNKNOWN', 0x00),
  TCP4: protocol('TCP4', 0x11, IPV4),
  UDP4: protocol('UDP4', 0x12, IPV4),
  TCP6: protocol('TCP6', 0x21, IPV6),
  UDP6: protocol('UDP6', 0x22, IPV6),
  UNIX_STREAM: protocol('UNIX_STREAM', 0x31, UNIX),
  UNIX_DGRAM: protocol('UNIX_DGRAM', 0x32, UNIX),
};

/** @internal */
export const PROTOCOLS_BY_CODE: ReadonlyMap<number, Protocol> = new Map(
  Object.values(PROTOCOLS).map((each) => [each.code, each]),
);

/** The shortest spelling of a valid IPv6 address. @internal */
export function shortenIPv6(text: string): string {
  const bytes = Buffer.alloc(IPV6.size);
  IPV6.write(text, bytes, 0);
  return readIPv6(bytes, 0);
}
