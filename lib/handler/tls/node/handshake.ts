import type { CipherNameAndProtocol, PeerCertificate, TLSSocket } from 'node:tls';
import type { Handshake } from '../agreement';

/**
 * The handshake that a socket has just completed, with `undefined` for the socket's `false`, `null`
 * and `{}`. The facts are copied at once, because the socket's methods describe a renegotiation from
 * its first message on, when the peer has proved none of it.
 */
export class SocketHandshake implements Handshake {
  /** Node has applied `minDHSize` already. */
  readonly dhBits = 0;
  readonly isResumed: boolean;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  readonly protocol: string | undefined;
  readonly cipher: CipherNameAndProtocol | undefined;
  private readonly canRenegotiate: boolean;
  private readonly keyDigest: string | undefined;

  /** `certificate` is the peer's, in detail, if the caller has it already. */
  constructor(
    private readonly socket: TLSSocket,
    readonly fault: NodeJS.ErrnoException | undefined,
    private certificate?: PeerCertificate,
  ) {
    this.isResumed = socket.isSessionReused() ?? false;
    this.alpnProtocol = socket.alpnProtocol || undefined;
    this.servername = (socket as { servername?: string | false }).servername || undefined;
    this.protocol = socket.getProtocol() ?? undefined;
    this.cipher = socket.getCipher() ?? undefined;
    this.canRenegotiate = this.protocol !== 'TLSv1.3';
    if (!this.canRenegotiate) return;
    this.certificate ??= socket.getPeerCertificate(true);
    this.keyDigest = digestKeys(socket);
  }

  /** A socket does not say when a renegotiation begins, but its exported keys change at once. */
  get hasCurrentKeys(): boolean {
    return !this.canRenegotiate || digestKeys(this.socket) === this.keyDigest;
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    const certificate = this.certificate
      ? copyCertificate(this.certificate, detailed)
      : this.socket.getPeerCertificate(detailed);
    return certificate?.raw && certificate;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined {
    const { socket } = this;
    if (socket.destroyed || !this.hasCurrentKeys) return undefined;
    return socket.exportKeyingMaterial(length, label, context!);
  }
}

/** `undefined` if the socket has no keys to export. RFC 5705 leaves this label's prefix free. */
function digestKeys(socket: TLSSocket): string | undefined {
  try {
    return socket
      .exportKeyingMaterial(16, 'EXPERIMENTAL millrace', Buffer.alloc(0))
      .toString('hex');
  } catch {
    return undefined;
  }
}

function copyCertificate(certificate: PeerCertificate, withIssuers: boolean): PeerCertificate {
  const { issuerCertificate: issuer, ...fields } = certificate as PeerCertificate & {
    issuerCertificate?: PeerCertificate;
  };
  const copy = copyField(fields) as PeerCertificate;
  if (!withIssuers || !issuer) return copy;
  // A root is its own issuer.
  const issuerCertificate = issuer === certificate ? copy : copyCertificate(issuer, true);
  return Object.assign(copy, { issuerCertificate });
}

/** `structuredClone` would lose the class of a `Buffer`, and give a name a prototype. */
function copyField(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return Buffer.from(new Uint8Array(value).buffer);
  if (Array.isArray(value)) return value.map(copyField);
  const copy = Object.create(Object.getPrototypeOf(value) as object | null) as object;
  const entries = Object.entries(value).map(([name, each]) => [name, copyField(each)]);
  return Object.assign(copy, Object.fromEntries(entries));
}
