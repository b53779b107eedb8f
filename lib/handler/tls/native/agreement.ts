import type { X509Certificate } from 'node:crypto';
import type { CipherNameAndProtocol, DetailedPeerCertificate, PeerCertificate } from 'node:tls';
import type { Agreement } from '../engine';
import { loadCrypto, loadTls } from '../node-modules';
import { toBuffer } from '../options';
import type { NativeTls } from './binding';
import { sslError } from './errors';

const MAX_PARSED = 64;
/** Parsing costs a tenth of a handshake, and a client sees the same certificates again and again. */
const parsed = new Map<string, X509Certificate>();

function parse(der: Buffer): X509Certificate {
  const key = der.toString('latin1');
  const certificate = parsed.get(key) ?? new (loadCrypto().X509Certificate)(der);
  if (parsed.set(key, certificate).size > MAX_PARSED) parsed.delete(parsed.keys().next().value!);
  return certificate;
}

/** What a native connection has agreed on, in the forms of `node:tls`. */
export class NativeAgreement implements Agreement {
  authorized = false;
  authorizationError: string | undefined = undefined;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  private readonly isResumed: boolean;

  /** The connection's `id` is -1 once it has been closed. */
  constructor(
    private readonly tls: NativeTls,
    private readonly connection: { readonly id: number; readonly isServer: boolean },
  ) {
    [this.alpnProtocol, this.servername, this.isResumed] = tls.outcome(connection.id);
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    const { id, isServer } = this.connection;
    // A client of node:tls, too, shows only what it has been sent.
    if (id < 0 || (!isServer && this.isSessionReused())) return undefined;
    const { certificates, endsInRoot } = this.tls.peerChain(id, detailed ? 1 : 0);
    const chain = certificates.map((der) => parse(der).toLegacyObject() as DetailedPeerCertificate);
    chain.forEach((certificate, i) => {
      if (i + 1 < chain.length) certificate.issuerCertificate = chain[i + 1];
      else if (endsInRoot) certificate.issuerCertificate = certificate;
    });
    return chain[0];
  }

  getProtocol(): string | undefined {
    const { id } = this.connection;
    return id < 0 ? undefined : this.tls.version(id);
  }

  getCipher(): CipherNameAndProtocol | undefined {
    const { id } = this.connection;
    const names = id < 0 ? undefined : this.tls.cipher(id);
    return names && { name: names[0], standardName: names[1], version: names[2] };
  }

  isSessionReused(): boolean {
    return this.connection.id >= 0 && this.isResumed;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined {
    const { id } = this.connection;
    if (id < 0) return undefined;
    const isContext = context === undefined || ArrayBuffer.isView(context);
    if (length >>> 0 !== length || length === 0 || typeof label !== 'string' || !isContext) {
      // It throws Node's own error for the argument, before it looks at its socket.
      loadTls().TLSSocket.prototype.exportKeyingMaterial.call({}, length, label, context!);
    }
    const key = Buffer.alloc(length);
    const failure = this.tls.exportKey(id, key, Buffer.from(label), context && toBuffer(context));
    if (failure) throw sslError(failure);
    return key;
  }
}
