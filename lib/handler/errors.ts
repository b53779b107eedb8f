import { MillraceError } from '../common';

/** Nothing was read within the time that a `ReadTimeoutHandler` allows. */
export class ReadTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_READ_TIMEOUT';

  /** `timeout` is the limit that passed, in ms. */
  constructor(timeout: number) {
    super(`Nothing was read for ${timeout} ms`);
  }
}

/** A write did not finish within the time that a `WriteTimeoutHandler` allows. */
export class WriteTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_WRITE_TIMEOUT';

  /** `timeout` is the limit that passed, in ms. */
  constructor(timeout: number) {
    super(`A write did not finish within ${timeout} ms`);
  }
}
