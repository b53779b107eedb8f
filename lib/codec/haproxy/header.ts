// The fields of a PROXY header, and the validation of headers that users create.
import { isUint8Array } from 'node:util/types';
import { ByteBuf, Unpooled } from '../../buffer';
import { bytesOfText, releaseIfLive } from '../../buffer/internal';
import {
  anything,
  checkOption,
  checkOptions,
  integer,
  InvalidOptionError,
  oneOf,
  required,
  rule,
  type Rule,
  type Rules,
} from '../../common';
import {
  type AddressForm,
  type HAProxyProxiedProtocol,
  PROTOCOLS,
  V1_DESTINATION,
} from './addresses';
import { HAProxyProtocolError } from './errors';
import {
  checkSslDepth,
  findChecksum,
  type HAProxyTLV,
  HAProxyTLVType,
  sizeOfTlvs,
  SSL_HEAD,
  toTlv,
  writeTlvs,
} from './tlv';

/** `'LOCAL'` marks the proxy's own connection, such as a health check. */
export type HAProxyCommand = 'PROXY' | 'LOCAL';

/**
 * What a proxy says about the original connection, in a PROXY protocol header.
 *
 * - IPv6 addresses keep the proxy's spelling in version 1, and have the short form in version 2.
 * - In version 1 the two addresses may be of different IP families, as nginx sometimes writes them.
 * - Unix paths are read as UTF-8, so other bytes become U+FFFD. An abstract name starts with `\0`.
 */
export interface HAProxyHeader {
  /** 1 for a text header, or 2 for a binary one. */
  readonly protocolVersion: 1 | 2;
  /**
   * `'PROXY'` for a relayed client, or `'LOCAL'` for the proxy's own connection, such as a health
   * check.
   */
  readonly command: HAProxyCommand;
  /** The protocol and address family that the client used to reach the proxy. */
  readonly proxiedProtocol: HAProxyProxiedProtocol;
  /** The client's IP address or path. `null` if the protocol is `'UNKNOWN'`. */
  readonly sourceAddress: string | null;
  /** The address that the client connected to. */
  readonly destinationAddress: string | null;
  /** The client's port, or 0 if the protocol has no ports. */
  readonly sourcePort: number;
  /** The port that the client connected to, or 0 if the protocol has no ports. */
  readonly destinationPort: number;
  /**
   * The extra records of a version 2 header, in wire order. Those nested in an SSL TLV are only in
   * that TLV's `tlvs`.
   */
  readonly tlvs: readonly HAProxyTLV[];
}

/**
 * A type-length-value record to send. An SSL TLV is built from `client`, `verify` and `tlvs` if any
 * of them is given, and otherwise from `content`.
 */
export interface HAProxyTLVOptions {
  /** From 0 to 255. `HAProxyTLVType` has the registered types. */
  readonly type: number;
  /**
   * The value. A string is encoded as UTF-8. Leave it out for a CRC32C TLV, which the encoder
   * computes.
   */
  readonly content?: ByteBuf | Uint8Array | string;
  /** For an SSL TLV: the flags of {@link HAProxySSLTLV.client}. 0 by default. */
  readonly client?: number;
  /** For an SSL TLV: not 0 if the client's certificate failed verification. 0 by default. */
  readonly verify?: number;
  /** For an SSL TLV: the records nested in it. */
  readonly tlvs?: readonly HAProxyTLVOptions[];
}

/** By default the version is 2, the command `'PROXY'` and the protocol `'UNKNOWN'`. */
export interface HAProxyMessageOptions extends Partial<Omit<HAProxyHeader, 'tlvs'>> {
  /** Extra records to send. Only version 2 can carry them. */
  readonly tlvs?: readonly HAProxyTLVOptions[];
}

/** What the 16-bit length of a version 2 header can count. @internal */
export const MAX_V2_BODY = 0xffff;

const OWNER = 'HAProxyMessage';
const list = rule('an array', Array.isArray);
const BYTE_BUF = rule('a ByteBuf', (value) => value instanceof ByteBuf);

// Valid addresses and ports depend on the protocol, so `checkEnds` validates them.
const RULES: Rules<HAProxyMessageOptions> = {
  protocolVersion: oneOf(1, 2),
  command: oneOf('PROXY', 'LOCAL'),
  proxiedProtocol: oneOf(...Object.keys(PROTOCOLS)),
  sourceAddress: anything,
  destinationAddress: anything,
  sourcePort: anything,
  destinationPort: anything,
  tlvs: list,
};

const V1_RULES: Rules<HAProxyMessageOptions> = {
  ...RULES,
  command: oneOf('PROXY'),
  proxiedProtocol: oneOf('TCP4', 'TCP6', 'UNKNOWN'),
  tlvs: rule('empty', (value) => (value as unknown[]).length === 0),
};

const TLV_RULES: Rules<HAProxyTLVOptions> = {
  type: required(integer(0, 0xff)),
  content: rule(
    'a ByteBuf, Uint8Array or string',
    (value) => value instanceof ByteBuf || isUint8Array(value) || typeof value === 'string',
  ),
  client: integer(0, 0xff),
  verify: integer(0, 0xffffffff),
  tlvs: list,
};

/** A header with no addresses. @internal */
export function unknownHeader(
  protocolVersion: 1 | 2,
  command: HAProxyCommand,
  tlvs: readonly HAProxyTLV[],
): HAProxyHeader {
  return {
    protocolVersion,
    command,
    proxiedProtocol: 'UNKNOWN',
    sourceAddress: null,
    destinationAddress: null,
    sourcePort: 0,
    destinationPort: 0,
    tlvs,
  };
}

/** For a header that is about to be encoded, and may be any object. @internal */
export function checkHeader(header: HAProxyHeader): void {
  const rules = header.protocolVersion === 1 ? V1_RULES : RULES;
  for (const name of ['protocolVersion', 'command', 'proxiedProtocol', 'tlvs'] as const) {
    checkOption(OWNER, name, header[name], rules[name]);
  }
  checkEnds(header);
  for (const { type, content } of header.tlvs) {
    checkOption(`A TLV of ${OWNER}`, 'type', type, TLV_RULES.type);
    checkOption(`A TLV of ${OWNER}`, 'content', content, BYTE_BUF);
    const value = content.slice(0, content.writerIndex);
    // The TLVs inside an SSL one retain it, so they get a copy that needs no release.
    toTlv(type, type === HAProxyTLVType.SSL ? Unpooled.copiedBuffer(value) : value, 0);
  }
}

/** Throws unless the addresses and ports suit the protocol. */
function checkEnds(header: HAProxyHeader): void {
  const { family, name } = PROTOCOLS[header.proxiedProtocol];
  const address = (form: AddressForm | undefined): Rule =>
    form
      ? rule(form.expected, (value) => typeof value === 'string' && form.accepts(value))
      : rule(`absent for ${name}`, (value) => value === null);
  const destination = family && header.protocolVersion === 1 ? V1_DESTINATION : family;
  const port = family?.hasPorts
    ? integer(0, 0xffff)
    : rule(`absent or 0 for ${name}`, (value) => value === 0);
  checkOption(OWNER, 'sourceAddress', header.sourceAddress, address(family));
  checkOption(OWNER, 'destinationAddress', header.destinationAddress, address(destination));
  checkOption(OWNER, 'sourcePort', header.sourcePort, port);
  checkOption(OWNER, 'destinationPort', header.destinationPort, port);
}

/** Takes ownership of the TLVs' buffers, even if it throws. @internal */
export function toHeader(options: HAProxyMessageOptions): HAProxyHeader {
  try {
    checkOptions(OWNER, options, RULES);
    if (options.protocolVersion === 1) checkOptions(`${OWNER} of version 1`, options, V1_RULES);
    const { proxiedProtocol = 'UNKNOWN' } = options;
    const { family, blockSize } = PROTOCOLS[proxiedProtocol];
    const noPort = family?.hasPorts ? undefined : 0;
    const header: HAProxyHeader = {
      protocolVersion: options.protocolVersion ?? 2,
      command: options.command ?? 'PROXY',
      proxiedProtocol,
      sourceAddress: options.sourceAddress ?? null,
      destinationAddress: options.destinationAddress ?? null,
      sourcePort: (options.sourcePort ?? noPort)!,
      destinationPort: (options.destinationPort ?? noPort)!,
      tlvs: makeTlvs(options.tlvs ?? [], 0, MAX_V2_BODY - blockSize),
    };
    checkEnds(header);
    findChecksum(header.tlvs);
    return header;
  } catch (error) {
    throw error instanceof HAProxyProtocolError ? badTlvs(error.reason) : error;
  } finally {
    releaseContents(options?.tlvs, new Set());
  }
}

function badTlvs(reason: string): InvalidOptionError {
  return new InvalidOptionError('tlvs', `${OWNER}: option "tlvs" is invalid: ${reason}`);
}

/** The values are copied to the heap, so a failure halfway leaves nothing to free. */
function makeTlvs(given: readonly HAProxyTLVOptions[], depth: number, room: number): HAProxyTLV[] {
  const tlvs = Array.from(given, (each) => {
    checkOptions(`A TLV of ${OWNER}`, each, TLV_RULES);
    return toTlv(each.type, Unpooled.copiedBuffer(valueOf(each, depth)), depth);
  });
  const size = sizeOfTlvs(tlvs);
  if (size > room) throw badTlvs(`they take ${size} bytes, and there is room for ${room}`);
  return tlvs;
}

function valueOf(tlv: HAProxyTLVOptions, depth: number): ByteBuf | Uint8Array {
  const { type, content, client, verify, tlvs } = tlv;
  if ((client ?? verify ?? tlvs) === undefined) {
    if (content === undefined) return Buffer.alloc(type === HAProxyTLVType.CRC32C ? 4 : 0);
    return typeof content === 'string' ? bytesOfText(content) : content;
  }
  if (type !== HAProxyTLVType.SSL) throw badTlvs('only an SSL TLV has client, verify or tlvs');
  checkSslDepth(depth);
  const inner = makeTlvs(tlvs ?? [], depth + 1, MAX_V2_BODY - SSL_HEAD);
  const value = Buffer.alloc(SSL_HEAD + sizeOfTlvs(inner));
  value[0] = client ?? 0;
  value.writeUInt32BE(verify ?? 0, 1);
  writeTlvs(inner, value, SSL_HEAD);
  return value;
}

/** `tlvs` may have failed validation, so it can be any value. */
function releaseContents(tlvs: unknown, seen: Set<unknown>): void {
  if (!Array.isArray(tlvs) || seen.has(tlvs)) return;
  seen.add(tlvs);
  for (const tlv of tlvs as (HAProxyTLVOptions | undefined)[]) {
    releaseIfLive(tlv?.content);
    releaseContents(tlv?.tlvs, seen);
  }
}
