// Version 1: one line of text.
import type { ByteBuf } from '../../buffer';
import { describe } from '../../common';
import { type AddressForm, PROTOCOLS, shortenIPv6, V1_DESTINATION } from './addresses';
import { type HAProxyField, HAProxyProtocolError } from './errors';
import { type HAProxyHeader, unknownHeader } from './header';

export const V1_SIGNATURE = Buffer.from('PROXY ');

/** The longest header, including its CRLF. */
const MAX_LINE = 107;
const LF = 0x0a;

/** Reads a header whose signature has been seen, or consumes nothing if it is incomplete. */
export function readV1(input: ByteBuf): HAProxyHeader | undefined {
  const beforeFeed = input.bytesBefore(Math.min(input.readableBytes, MAX_LINE), LF);
  if (beforeFeed < 0) {
    if (input.readableBytes < MAX_LINE) return undefined;
    throw new HAProxyProtocolError('length', `the line does not end within ${MAX_LINE} bytes`);
  }
  const line = input.readString(beforeFeed + 1, 'latin1');
  if (!line.endsWith('\r\n')) throw new HAProxyProtocolError('lineEnding', 'LF without CR');
  const [name, ...fields] = line.slice(V1_SIGNATURE.length, -2).split(' ');
  if (name === 'UNKNOWN') return unknownHeader(1, 'PROXY', []);
  if (name !== 'TCP4' && name !== 'TCP6') {
    throw unexpected('proxiedProtocol', name, 'TCP4, TCP6 or UNKNOWN');
  }
  const family = PROTOCOLS[name].family!;
  const header: HAProxyHeader = {
    protocolVersion: 1,
    command: 'PROXY',
    proxiedProtocol: name,
    sourceAddress: toAddress('sourceAddress', fields[0], family),
    destinationAddress: toAddress('destinationAddress', fields[1], V1_DESTINATION),
    sourcePort: toPort('sourcePort', fields[2]),
    destinationPort: toPort('destinationPort', fields[3]),
    tlvs: [],
  };
  if (fields.length > 4) throw unexpected('lineEnding', ` ${fields.slice(4).join(' ')}`, 'CRLF');
  return header;
}

function unexpected(field: HAProxyField, text: string | undefined, expected: string): Error {
  const reason = text === undefined ? 'it is missing' : `${describe(text)} is not ${expected}`;
  return new HAProxyProtocolError(field, reason);
}

function toAddress(field: HAProxyField, text: string | undefined, form: AddressForm): string {
  if (text !== undefined && form.accepts(text)) return text;
  throw unexpected(field, text, form.expected);
}

function toPort(field: HAProxyField, text: string | undefined): number {
  if (/^(0|[1-9]\d{0,4})$/.test(text ?? '') && Number(text) <= 0xffff) return Number(text);
  throw unexpected(field, text, 'a number from 0 to 65535 with no leading zero');
}

/** `header` has been validated, so none of its fields can contain a line ending. */
export function formatV1(header: HAProxyHeader): Buffer {
  const { proxiedProtocol, sourceAddress, destinationAddress, sourcePort, destinationPort } =
    header;
  if (proxiedProtocol === 'UNKNOWN') return Buffer.from('PROXY UNKNOWN\r\n');
  const lineWith = (addresses: string[]): string =>
    `PROXY ${proxiedProtocol} ${addresses.join(' ')} ${sourcePort} ${destinationPort}\r\n`;
  const addresses = [sourceAddress!, destinationAddress!];
  const line = lineWith(addresses);
  // IPv6 addresses that end in dotted form can be too long for the line.
  return Buffer.from(line.length <= MAX_LINE ? line : lineWith(addresses.map(shortenIPv6)));
}
