import { describe, MillraceError } from '../common';

/** A topic has reset a connection, because too many bytes were waiting for it. */
export class SlowSubscriberError extends MillraceError {
  readonly code = 'ERR_MILLRACE_SLOW_SUBSCRIBER';

  /** `pending` bytes were waiting, and `limit` is the subscription's `maxPendingBytes`. */
  constructor(topic: string, pending: number, limit: number) {
    super(
      `A subscriber of the topic ${describe(topic)} is ${pending} bytes behind, and its ` +
        `maxPendingBytes is ${limit}. Raise that, or set whenSlow to 'skip' or 'latest'`,
    );
  }
}
