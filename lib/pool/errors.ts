import { MillraceError } from '../common';

/** The pool was closed before or during an acquire or a `warmUp`. */
export class PoolClosedError extends MillraceError {
  readonly code = 'ERR_MILLRACE_POOL_CLOSED';

  constructor() {
    super('The channel pool is closed');
  }
}

/** No channel came free within `acquireTimeout`. */
export class AcquireTimeoutError extends MillraceError {
  readonly code = 'ERR_MILLRACE_ACQUIRE_TIMEOUT';

  /** `timeout` is the limit that passed, in ms, and `maxConnections` is the size of the pool. */
  constructor(timeout: number, maxConnections: number) {
    super(`None of the pool's ${maxConnections} connections came free within ${timeout} ms`);
  }
}

/** Every connection is in use, and `maxPendingAcquires` are waiting for one already. */
export class TooManyPendingAcquiresError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TOO_MANY_PENDING_ACQUIRES';

  /** `limit` is the pool's `maxPendingAcquires`. */
  constructor(limit: number) {
    super(`Every connection is in use and the queue is full: maxPendingAcquires is ${limit}`);
  }
}

/** A channel was released twice, or to a pool that it was not acquired from. */
export class ChannelNotAcquiredError extends MillraceError {
  readonly code = 'ERR_MILLRACE_CHANNEL_NOT_ACQUIRED';

  constructor() {
    super('The channel was not acquired from this pool, or has been released already');
  }
}
