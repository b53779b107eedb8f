import type { CipherNameAndProtocol, PeerCertificate } from 'node:tls';

/** The facts of one completed handshake. They do not change when another handshake begins. */
export interface Handshake {
  /** What is wrong with the peer's chain of certificates. The name is not part of this. */
  readonly fault: NodeJS.ErrnoException | undefined;
  /** The bits of a server's key for Diffie-Hellman over a prime, or 0 for any other exchange. */
  readonly dhBits: number;
  readonly isResumed: boolean;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  readonly protocol: string | undefined;
  readonly cipher: CipherNameAndProtocol | undefined;
  /** Each call returns a new object, which the caller may change. */
  getPeerCertificate(detailed: boolean): PeerCertificate | undefined;
  /** Returns `undefined` once a renegotiation has begun to replace this handshake's keys. */
  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined;
}

/** A handshake that a `Verifier` has accepted. It is all that a `TlsHandler` shows of the peer. */
export class Agreement {
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  private handshake: Handshake | undefined;

  constructor(
    handshake: Handshake,
    readonly authorized: boolean,
    readonly authorizationError: string | undefined,
  ) {
    this.handshake = handshake;
    this.alpnProtocol = handshake.alpnProtocol;
    this.servername = handshake.servername;
  }

  /** The methods have no answer after this, as on a `TLSSocket` that has been destroyed. */
  close(): void {
    this.handshake = undefined;
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    return this.handshake?.getPeerCertificate(detailed);
  }

  getProtocol(): string | undefined {
    return this.handshake?.protocol;
  }

  getCipher(): CipherNameAndProtocol | undefined {
    const cipher = this.handshake?.cipher;
    return cipher && { ...cipher };
  }

  isSessionReused(): boolean {
    return this.handshake?.isResumed ?? false;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined {
    return this.handshake?.exportKeyingMaterial(length, label, context);
  }
}
