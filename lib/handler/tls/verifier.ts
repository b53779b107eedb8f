import type { PeerCertificate } from 'node:tls';
import { toError } from '../../common';
import { Agreement, type Handshake } from './agreement';
import type { ReadHello } from './client-hello';
import { dhSizeError, TlsHandshakeError } from './errors';
import { loadTls } from './node-modules';
import { type TlsClientOptions, type TlsHandlerOptions, toBuffer } from './options';
import { seal } from './sessions';

const DEFAULT_MIN_DH_SIZE = 1024;

/**
 * Decides whether to accept the peer of one connection, for both engines and both roles.
 *
 * The rule is that no plaintext moves, and nothing about the peer is shown, except on the strength
 * of a completed handshake that has been accepted here. So an engine calls `verify` as each
 * handshake completes, before it reads another record or encrypts anything, and stops for good at a
 * refusal. It has no `agreement` or `session` of its own, and shows only those of this class.
 */
export class Verifier {
  /** The last handshake that has been accepted. */
  agreement: Agreement | undefined = undefined;
  /** The latest session of an accepted handshake, for a client to resume. */
  session: Buffer | undefined = undefined;
  hasRefused = false;

  /** Why the name was wrong in the last full handshake, if it was. */
  private nameFault: NodeJS.ErrnoException | undefined = undefined;
  private isClosed = false;
  private readonly rejectsUnauthorized: boolean;

  /**
   * `scope` says where the connection's sessions may resume. See sessions.ts. `asked` is given if a
   * server's options or callbacks depend on the name in the client's first hello.
   */
  constructor(
    private readonly options: TlsHandlerOptions,
    private readonly scope: string,
    private readonly asked?: Pick<ReadHello, 'sentName'>,
  ) {
    this.rejectsUnauthorized =
      options.rejectUnauthorized ??
      (options.isServer === true || process.env.NODE_TLS_REJECT_UNAUTHORIZED !== '0');
  }

  /** Accepts the handshake, or returns the error that must end the connection. */
  verify(handshake: Handshake): Error | undefined {
    const { options } = this;
    const { dhBits } = handshake;
    if (this.asked && !isNamed(handshake, this.asked.sentName)) {
      return this.refuse(new TlsHandshakeError('the client asked for two different names'));
    }
    if (!options.isServer && dhBits > 0 && dhBits < (options.minDHSize ?? DEFAULT_MIN_DH_SIZE)) {
      return this.refuse(dhSizeError(dhBits));
    }
    const wantsCertificate = !options.isServer || options.requestCert === true;
    let fault = wantsCertificate ? handshake.fault : undefined;
    if (!options.isServer && !fault) {
      // A stored session is offered only to the name that it was checked for. A renegotiation
      // resumes the connection's own session, whose name is as right or wrong as it was before.
      if (!handshake.isResumed) this.nameFault = checkName(options, handshake);
      fault = this.nameFault;
    }
    if (fault && this.rejectsUnauthorized) return this.refuse(fault);
    // The user's check may have closed the channel.
    if (this.isClosed) return undefined;
    // OpenSSL announces no session when TLS 1.2 resumes, and the one that was offered stays valid.
    const reusesOffer = !this.agreement && handshake.isResumed && handshake.protocol !== 'TLSv1.3';
    if (reusesOffer && !options.isServer && options.session) {
      this.session ??= Buffer.from(toBuffer(options.session));
    }
    const authorized = wantsCertificate && !fault;
    this.agreement = new Agreement(handshake, authorized, fault && (fault.code || fault.message));
    return undefined;
  }

  /** Takes a session that belongs to the handshake which was verified last. */
  keepSession(session: Buffer): void {
    if (this.hasRefused) return;
    // A session remembers what was wrong with the chain, but not that the name was wrong.
    this.session = seal(session, this.nameFault ? undefined : this.scope);
  }

  close(): void {
    this.isClosed = true;
    this.agreement?.close();
  }

  /** Notes that the peer is refused, and returns `error`. An engine may have reasons of its own. */
  refuse(error: Error): Error {
    this.hasRefused = true;
    return error;
  }
}

/**
 * Whether OpenSSL has seen the name that chose the options and the session's scope. The two can
 * differ if the client has sent a second hello, or a record that OpenSSL skips before its first.
 */
function isNamed(handshake: Handshake, servername: string | undefined): boolean {
  // A resumed TLS 1.2 session has no name at all.
  return !handshake.servername || handshake.servername === servername;
}

function checkName(options: TlsClientOptions, handshake: Handshake): Error | undefined {
  const check = options.checkServerIdentity ?? loadTls().checkServerIdentity;
  const name = options.servername || options.host || 'localhost';
  try {
    // With a pre-shared key there is no certificate, for which node:tls passes an empty object.
    const refusal = check(name, handshake.getPeerCertificate(true) ?? ({} as PeerCertificate));
    return refusal ? toError(refusal) : undefined;
  } catch (error) {
    return toError(error);
  }
}
