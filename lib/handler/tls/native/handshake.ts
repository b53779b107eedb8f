import type { CipherNameAndProtocol, PeerCertificate } from 'node:tls';
import type { Handshake } from '../agreement';
import { verifyError } from '../errors';
import { loadTls } from '../node-modules';
import { toBuffer } from '../options';
import type { Chain, NativeTls } from './binding';
import { describeChain } from './certificates';
import { sslError } from './errors';

interface NativeConnection {
  readonly id: number;
  readonly isServer: boolean;
  readonly canEncrypt: boolean;
}

/** The handshake that a native connection has just completed, in the forms of `node:tls`. */
export class NativeHandshake implements Handshake {
  readonly dhBits: number;
  readonly isResumed: boolean;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  readonly protocol: string;
  readonly cipher: CipherNameAndProtocol | undefined;
  private readonly verifyResult: number;
  private readonly verifyText: string;
  /** A server completes only one handshake, so it leaves the chain in the addon until asked. */
  private readonly chain: Chain | undefined;

  constructor(
    private readonly tls: NativeTls,
    private readonly connection: NativeConnection,
  ) {
    const { id, isServer } = connection;
    [this.alpnProtocol, this.servername, this.isResumed] = tls.outcome(id);
    [this.verifyResult, this.verifyText, this.dhBits] = tls.verdict(id);
    this.protocol = tls.version(id);
    const names = tls.cipher(id);
    this.cipher = names && { name: names[0], standardName: names[1], version: names[2] };
    this.chain = isServer ? undefined : tls.peerChain(id, 1);
  }

  /** Made on demand, since an error is costly and most servers ask for no certificate. */
  get fault(): NodeJS.ErrnoException | undefined {
    return this.verifyResult === 0 ? undefined : verifyError(this.verifyResult, this.verifyText);
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    const chain = this.chain ?? this.tls.peerChain(this.connection.id, detailed ? 1 : 0);
    return describeChain(chain, detailed);
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined {
    const { id, canEncrypt } = this.connection;
    // From the start of a renegotiation until it is accepted, the keys are not this handshake's.
    if (!canEncrypt && this.protocol !== 'TLSv1.3') return undefined;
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
