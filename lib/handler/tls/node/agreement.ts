import type { CipherNameAndProtocol, PeerCertificate, TLSSocket } from 'node:tls';
import type { Agreement } from '../engine';

/** A socket's answers, with `undefined` for its `false`, `null` and `{}`. */
export class SocketAgreement implements Agreement {
  constructor(private readonly socket: TLSSocket) {}

  get authorized(): boolean {
    return this.socket.authorized;
  }

  get authorizationError(): string | undefined {
    return (this.socket.authorizationError as unknown as string | null) ?? undefined;
  }

  get alpnProtocol(): string | undefined {
    return this.socket.alpnProtocol || undefined;
  }

  get servername(): string | undefined {
    return (this.socket as { servername?: string | false }).servername || undefined;
  }

  getPeerCertificate(detailed: boolean): PeerCertificate | undefined {
    const certificate = this.socket.getPeerCertificate(detailed);
    return certificate?.raw && certificate;
  }

  getProtocol(): string | undefined {
    return this.socket.getProtocol() ?? undefined;
  }

  getCipher(): CipherNameAndProtocol | undefined {
    return this.socket.getCipher() ?? undefined;
  }

  isSessionReused(): boolean {
    return this.socket.isSessionReused() ?? false;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer | undefined {
    const { socket } = this;
    return socket.destroyed ? undefined : socket.exportKeyingMaterial(length, label, context!);
  }
}
