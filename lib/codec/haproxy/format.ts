// A header as one line for a log. Paths and TLVs are a peer's bytes, so nothing goes out raw.
import type { ByteBuf } from '../../buffer';
import type { HAProxyHeader } from './header';
import { type HAProxyTLV, HAProxyTLVType, hex, isSSLTLV } from './tlv';

const SHOWN_BYTES = 64;
const SHOWN_TLVS = 16;

const TYPE_NAMES = new Map<number, string>(
  Object.entries(HAProxyTLVType).map(([name, type]) => [type, name]),
);

/** @internal */
export function formatHeader(header: HAProxyHeader): string {
  return (
    `protocolVersion: ${header.protocolVersion}, command: ${header.command}, ` +
    `proxiedProtocol: ${header.proxiedProtocol}, ` +
    `sourceAddress: ${quote(header.sourceAddress)}, ` +
    `destinationAddress: ${quote(header.destinationAddress)}, ` +
    `sourcePort: ${header.sourcePort}, destinationPort: ${header.destinationPort}, ` +
    `tlvs: ${formatTlvs(header.tlvs, { left: SHOWN_TLVS })}`
  );
}

/** As JSON, in ASCII alone: other characters could break a line or reverse its direction. */
function quote(text: string | null): string {
  return JSON.stringify(text).replace(
    /[^ -~]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Nested lists share `budget`, so that nesting cannot make the line long. */
function formatTlvs(tlvs: readonly HAProxyTLV[], budget: { left: number }): string {
  const shown: string[] = [];
  for (const tlv of tlvs) {
    if (budget.left-- <= 0) {
      shown.push(`... ${tlvs.length - shown.length} more`);
      break;
    }
    const value = isSSLTLV(tlv)
      ? `(client: ${tlv.client}, verify: ${tlv.verify}, tlvs: ${formatTlvs(tlv.tlvs, budget)})`
      : formatValue(tlv.content);
    shown.push(`${TYPE_NAMES.get(tlv.type) ?? hex(tlv.type)}: ${value}`);
  }
  return `[${shown.join(', ')}]`;
}

function formatValue(content: ByteBuf): string {
  if (content.refCnt === 0) return 'released';
  const bytes = content.toBuffer(0, Math.min(content.writerIndex, SHOWN_BYTES));
  const text = bytes.toString('latin1');
  const value = /^[ -~]*$/.test(text) ? quote(text) : `0x${bytes.toString('hex')}`;
  return content.writerIndex > SHOWN_BYTES ? `${value}... (${content.writerIndex} bytes)` : value;
}
