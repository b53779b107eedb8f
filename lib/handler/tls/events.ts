abstract class TlsCompletionEvent {
  /** @internal */
  constructor(cause: Error | undefined) {
    this.cause = cause;
  }

  /** Why it is no success, if it is not. */
  readonly cause: Error | undefined;

  get isSuccess(): boolean {
    return this.cause === undefined;
  }
}

/** The user event for the end of the handshake, well or badly. It comes before any plaintext. */
export class TlsHandshakeCompletionEvent extends TlsCompletionEvent {}

/**
 * The user event for the end of the peer's plaintext. It is a success if the peer sent
 * close_notify. Otherwise the data may have been cut short, and `cause` is a `TlsTruncatedError`.
 */
export class TlsCloseCompletionEvent extends TlsCompletionEvent {}
