import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import type { Agreement } from './agreement';

/** What does the TLS: Node's OpenSSL directly, or a `TLSSocket` of `node:tls`. */
export type TlsEngineName = 'native' | 'node';
export const ENGINES: readonly TlsEngineName[] = ['native', 'node'];

/** What a leak report says of the two kinds of buffer that engines make. */
export const PLAINTEXT_ORIGIN = 'a read from a TLS stream';
export const RECORDS_ORIGIN = 'TLS records';

/** Whom an engine works for. */
export interface EngineOwner {
  readonly alloc: ByteBufAllocator;
  /** Is called, on a fresh stack, if the engine changes outside a call of its methods. */
  engineChanged(): void;
}

/**
 * One end of TLS, with no connection under it: bytes are put in, and what comes out waits to be
 * taken. An engine calls no handler, and reports what the peer does wrong only through `error`.
 * It gives every completed handshake to its `Verifier` before it reads or writes more plaintext.
 */
export interface Engine {
  /** The last handshake that has been accepted. */
  readonly agreement: Agreement | undefined;
  /** The first failure. No plaintext is added after it. */
  readonly error: Error | undefined;
  /** The latest session that a client can resume. */
  readonly session: Buffer | undefined;

  readonly canDecrypt: boolean;
  /** Also false while the records of the last `encrypt` cannot all be taken yet. */
  readonly canEncrypt: boolean;
  /** Whether it is known that nothing can be encrypted until more records have come. */
  readonly needsRecords: boolean;
  readonly hasPlaintext: boolean;
  readonly hasMadeCloseNotify: boolean;
  readonly hasReceivedCloseNotify: boolean;

  /** Reads the readable bytes, and keeps nothing of the buffer. */
  decrypt(records: ByteBuf): void;
  /** Reads the range, which is not empty, and keeps nothing of the buffer. */
  encrypt(plaintext: ByteBuf, index: number, length: number): void;
  /** Starts on close_notify, unless it has already. Only while `canEncrypt`. */
  end(): void;

  /** All that there is, which the caller then owns. */
  takePlaintext(): ByteBuf | undefined;
  takeRecords(): ByteBuf | undefined;

  /** Drops what has not been taken. */
  destroy(): void;
}
