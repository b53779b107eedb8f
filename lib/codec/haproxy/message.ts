import { AbstractReferenceCounted } from '../../buffer';
import type { HAProxyProxiedProtocol } from './addresses';
import { formatHeader } from './format';
import {
  type HAProxyCommand,
  type HAProxyHeader,
  type HAProxyMessageOptions,
  toHeader,
} from './header';
import { type HAProxyTLV, releaseTlvs } from './tlv';

/** Marks a header that a parser has checked. @internal */
export const PARSED = Symbol('parsed');

/** A PROXY header. Whoever receives one must release it, which releases its TLVs. */
export class HAProxyMessage extends AbstractReferenceCounted implements HAProxyHeader {
  readonly protocolVersion: 1 | 2;
  readonly command: HAProxyCommand;
  readonly proxiedProtocol: HAProxyProxiedProtocol;
  readonly sourceAddress: string | null;
  readonly destinationAddress: string | null;
  readonly sourcePort: number;
  readonly destinationPort: number;
  readonly tlvs: readonly HAProxyTLV[];

  /**
   * Takes ownership of each `ByteBuf` among the TLVs, even if it throws.
   *
   * To reuse another message's TLV, pass `{ type, content: content.toBuffer() }`.
   */
  constructor(options: HAProxyMessageOptions);
  /** @internal */
  constructor(header: HAProxyHeader, mark: typeof PARSED);
  constructor(options: HAProxyMessageOptions, mark?: typeof PARSED) {
    // Validate first, so that the leak detector never tracks an object whose constructor throws.
    const header = mark === PARSED ? (options as HAProxyHeader) : toHeader(options);
    super();
    this.protocolVersion = header.protocolVersion;
    this.command = header.command;
    this.proxiedProtocol = header.proxiedProtocol;
    this.sourceAddress = header.sourceAddress;
    this.destinationAddress = header.destinationAddress;
    this.sourcePort = header.sourcePort;
    this.destinationPort = header.destinationPort;
    this.tlvs = header.tlvs;
  }

  /**
   * The header as one line of printable ASCII, safe to log even after the release. It shows up to 16
   * TLVs and 64 bytes of each, as quoted text or else as hex.
   */
  override toString(): string {
    return `HAProxyMessage(${formatHeader(this)})`;
  }

  protected deallocate(): void {
    releaseTlvs(this.tlvs);
  }
}
