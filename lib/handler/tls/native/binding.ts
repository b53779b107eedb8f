// The addon's TLS, which is native/binding/tls_binding.cc.
import { addon } from '../../../addon';

declare const brand: unique symbol;

/** A share of an SSL_CTX. The collector gives it back. */
export interface NativeContext {
  readonly [brand]: never;
}

/** The words of `status`. */
export const enum Status {
  Events,
  /** How much more plaintext the next `decrypt` may give than it is given records. */
  Held,
  /** The bytes of records that wait for `takeUnsent`. */
  Unsent,
  /** The bytes at the end of its records that `decrypt` has left, because a handshake ended. */
  Unread,
}

export const enum Event {
  HandshakeDone = 1,
  Renegotiation = 2,
  CloseNotify = 4,
  NewSession = 8,
  Failed = 16,
  /** A state, and no event: nothing can be encrypted until more records have come. */
  InHandshake = 32,
}

/** The first entry of OpenSSL's queue of errors. */
export interface Failure {
  readonly message: string;
  readonly library: string | undefined;
  readonly reason: string | undefined;
}

export interface Chain {
  /** In DER. The first is the peer's, and each is issued by the next. */
  readonly certificates: Buffer[];
  readonly endsInRoot: boolean;
}

type Bit = 0 | 1;
type Range = [bytes: Uint8Array, offset: number, length: number];

/** One thread's connections, each known by its `id`. An empty array stands for "none". */
export interface NativeTls {
  /** Set by `decrypt`, `encrypt` and `end`. */
  readonly status: Int32Array;

  /** Takes over the one secure context that `make` creates, if it creates exactly one. */
  adoptContext(make: () => void): NativeContext | undefined;
  /** `keys` is 80 bytes. */
  setTicketKeys(context: NativeContext, keys: Uint8Array): void;

  accept(
    context: NativeContext,
    protocols: Uint8Array,
    scope: Uint8Array,
    requestsCertificate: Bit,
    requiresCertificate: Bit,
  ): number;
  connect(
    context: NativeContext,
    protocols: Uint8Array,
    servername: Uint8Array,
    session: Uint8Array,
  ): number;
  close(id: number): void;

  // These return the length of their output. Only `decrypt` can leave some of its input.
  decrypt(id: number, ...ranges: [...records: Range, ...plaintext: Range]): number;
  encrypt(id: number, ...ranges: [...plaintext: Range, ...records: Range]): number;
  end(id: number): void;
  takeUnsent(id: number, ...records: Range): number;
  takeSession(id: number): Buffer;

  failure(id: number): Failure;

  // These describe the last handshake that has completed, whether or not it has been accepted.
  outcome(
    id: number,
  ): [protocol: string | undefined, servername: string | undefined, isResumed: boolean];
  /** `fault` is 0 or an X509_V_ERR number. `dhBits` is 0 but for Diffie-Hellman over a prime. */
  verdict(id: number): [fault: number, text: string, dhBits: number];
  cipher(id: number): [name: string, standardName: string, version: string] | undefined;
  version(id: number): string;
  peerChain(id: number, withIssuers: Bit): Chain;

  /** Fills `key`, or says why not. */
  exportKey(
    id: number,
    key: Uint8Array,
    label: Uint8Array,
    context?: Uint8Array,
  ): Failure | undefined;
}

let loaded: { readonly tls: NativeTls | undefined } | undefined;

/** `undefined` without the addon, or if this Node does not export the functions of OpenSSL 3. */
export function loadNativeTls(): NativeTls | undefined {
  return (loaded ??= { tls: addon?.createTls() as NativeTls | undefined }).tls;
}
