/** The outcome of a TLS handshake or close. */
abstract class TlsCompletionEvent {
  /** @internal */
  constructor(cause: Error | undefined) {
    this.cause = cause;
  }

  /** The error, or `undefined` after a success. */
  readonly cause: Error | undefined;

  /** True if there is no `cause`. */
  get isSuccess(): boolean {
    return this.cause === undefined;
  }
}

/** The user event for a handshake that has succeeded or failed. It comes before any plaintext. */
export class TlsHandshakeCompletionEvent extends TlsCompletionEvent {}

/**
 * The user event for the end of the peer's plaintext. It is a success if the peer sent
 * close_notify. Otherwise the data may have been cut short, and `cause` is a `TlsTruncatedError`.
 */
export class TlsCloseCompletionEvent extends TlsCompletionEvent {}
