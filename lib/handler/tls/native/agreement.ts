import type { CipherNameAndProtocol, DetailedPeerCertificate, PeerCertificate } from 'node:tls';
import type { Agreement } from '../engine';
import { loadCrypto, loadTls } from '../node-modules';
import { toBuffer } from '../options';
import type { Description, NativeTls } from './binding';
import { sslError } from './errors';

/** What a native connection has agreed on, in the forms of `node:tls`. */
export class NativeAgreement implements Agreement {
  authorized = false;
  authorizationError: string | undefined = undefined;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;

  /** The connection's `id` is -1 once it has been closed. */
  constructor(
    private readonly tls: NativeTls,
    private readonly connection: { readonly id: number; readonly isServer: boolean },
    { protocol, servername }: Description,
  ) {
    this.alpnProtocol = protocol;
    this.servername = servername;
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    const { id, isServer } = this.connection;
    // A client of node:tls, too, shows only what it has been sent.
    if (id < 0 || (!isServer && this.isSessionReused())) return undefined;
    const { certificates, endsInRoot } = this.tls.peerChain(id, detailed ? 1 : 0);
    const { X509Certificate } = loadCrypto();
    const chain = certificates.map(
      (der) => new X509Certificate(der).toLegacyObject() as DetailedPeerCertificate,
    );
    chain.forEach((certificate, i) => {
      if (i + 1 < chain.length) certificate.issuerCertificate = chain[i + 1];
      else if (endsInRoot) certificate.issuerCertificate = certificate;
    });
    return chain[0];
  }

  getProtocol(): string | undefined {
    return this.describe()?.version;
  }

  getCipher(): CipherNameAndProtocol | undefined {
    const all = this.describe();
    return (
      all && { name: all.cipher, standardName: all.standardCipher, version: all.cipherVersion }
    );
  }

  isSessionReused(): boolean {
    return this.describe()?.isResumed ?? false;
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

  /** Asked anew each time, so that an idle connection holds none of its strings. */
  private describe(): Description | undefined {
    const { id } = this.connection;
    return id < 0 ? undefined : this.tls.describe(id);
  }
}
