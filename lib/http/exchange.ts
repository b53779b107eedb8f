import type { HttpError } from './errors';
import type { RequestBody } from './request-body';
import type { RequestHead } from './request-head';

/** One request, from its head until its response has been written. */
export class Exchange {
  next: Exchange | undefined = undefined;
  /** Whether the client waits for a `100 Continue` before it sends the body. */
  awaitsContinue: boolean;
  /** A fault that the codec has found. It is the response, unless another has begun. */
  refusal: HttpError | undefined = undefined;
  private aborter: AbortController | undefined = undefined;
  private abortReason: (() => Error) | undefined = undefined;

  constructor(
    /** `undefined` if the head was refused. */
    readonly head: RequestHead | undefined,
    readonly body: RequestBody | undefined,
  ) {
    this.awaitsContinue = body !== undefined && head!.expectsContinue;
  }

  get signal(): AbortSignal {
    if (this.aborter === undefined) {
      this.aborter = new AbortController();
      if (this.abortReason) this.aborter.abort(this.abortReason());
    }
    return this.aborter.signal;
  }

  /** The reason is made only if the program has asked for the signal. */
  abort(reason: () => Error): void {
    this.abortReason ??= reason;
    this.aborter?.abort(reason());
  }
}
