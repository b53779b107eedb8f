import { className, describe, isAsync, isBody, MillraceError } from '../common';

/** The channel, or its output, is closed. `cause` is the error that closed it, if one did. */
export class ClosedChannelError extends MillraceError {
  readonly code = 'ERR_MILLRACE_CLOSED_CHANNEL';

  constructor(message = 'The channel is closed', options?: ErrorOptions) {
    super(message, options);
  }
}

/** A change to a pipeline was refused, or a handler threw while being added or removed. */
export class ChannelPipelineError extends MillraceError {
  readonly code = 'ERR_MILLRACE_PIPELINE';
}

/** A write would take the bytes waiting to be sent above `maxPendingBytes`. */
export class TooManyPendingBytesError extends MillraceError {
  readonly code = 'ERR_MILLRACE_TOO_MANY_PENDING_BYTES';

  constructor(size: number, pending: number, limit: number) {
    super(
      `Cannot queue ${size} more bytes: ${pending} are waiting to be sent and maxPendingBytes is ` +
        `${limit}. Stop writing while channel.isWritable is false`,
    );
  }
}

/** A message reached the transport that no handler had turned into bytes. */
export class UnsupportedMessageError extends MillraceError {
  readonly code = 'ERR_MILLRACE_UNSUPPORTED_MESSAGE';

  constructor(message: unknown, accepted: string) {
    const { what, remedy } = diagnose(message);
    super(`Cannot send ${what}: this channel accepts ${accepted}. ${remedy}`);
  }
}

function diagnose(message: unknown): { what: string; remedy: string } {
  const where =
    'before the handler that writes: a write passes only the handlers that were added earlier';
  if (isBody(message)) {
    const name = className(message);
    return {
      what: /^(anonymous |Object$)/.test(name) ? 'an async iterable' : `a ${name}`,
      remedy: `Add a ChunkedWriteHandler after TLS, compression and framing, and ${where}`,
    };
  }
  if (typeof (message as Partial<PromiseLike<unknown>> | null | undefined)?.then !== 'function') {
    return { what: describe(message), remedy: `Add an encoder for it ${where}` };
  }
  if (isAsync(message)) return { what: 'a promise', remedy: 'Await it, and write its result' };
  return {
    what: 'a ChannelFuture',
    remedy: 'respond() sends what your function returns, so return the reply, or use receive()',
  };
}

/** The file of a `FileRegion` is too short, is not a regular file, or has been closed. */
export class FileRegionError extends MillraceError {
  /** Identifies the error. */
  readonly code = 'ERR_MILLRACE_FILE_REGION';
}
