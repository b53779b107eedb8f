import { MillraceError } from '../common';

/** An index or length lies outside the buffer, or the buffer cannot grow that far. */
export class IndexOutOfBoundsError extends RangeError {
  /** The name of the class, as stack traces show it. */
  override readonly name = 'IndexOutOfBoundsError';
  /** Identifies the error. Unlike the message, it is stable across releases. */
  readonly code = 'ERR_MILLRACE_INDEX_OUT_OF_BOUNDS';
}

/** An object was used after its last release, or released more often than it was retained. */
export class IllegalReferenceCountError extends MillraceError {
  readonly code = 'ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT';

  /** `change` is what `retain` or `release` tried to add to the count. */
  constructor(refCnt: number, change = 0) {
    const action = change === 0 ? 'use' : change > 0 ? `retain ${change}` : `release ${-change}`;
    const state = refCnt === 0 ? 'it was already released (refCnt 0)' : `its refCnt is ${refCnt}`;
    const remedy =
      '. Writing a message or passing it on releases it, and so does a SimpleChannelInboundHandler ' +
      'or a codec that was given it: retain() it for each further use';
    super(
      `Cannot ${action}${change === 0 ? '' : ' of'} a reference-counted object: ${state}` +
        (refCnt === 0 ? remedy : ''),
    );
  }
}

/** Something tried to change a read-only buffer. */
export class ReadOnlyBufferError extends MillraceError {
  readonly code = 'ERR_MILLRACE_READ_ONLY_BUFFER';

  constructor() {
    super('The buffer is read-only');
  }
}

/** The allocator is at its `maxMemory`, or the system refused it more. */
export class OutOfMemoryError extends MillraceError {
  readonly code = 'ERR_MILLRACE_OUT_OF_MEMORY';

  /** All three sizes are in bytes. */
  constructor(
    /** The size of the allocation that failed. */
    readonly requestedBytes: number,
    /** How much memory the allocator held at the time. */
    readonly reservedBytes: number,
    /** The allocator's limit, in bytes. */
    readonly maxMemory: number,
  ) {
    super(
      `Cannot allocate ${requestedBytes} bytes: ` +
        `the allocator has reserved ${reservedBytes} bytes and its maxMemory is ${maxMemory}`,
    );
  }
}

/** The bytes are not a variable-length integer of the width asked for. */
export class MalformedVarintError extends MillraceError {
  readonly code = 'ERR_MILLRACE_MALFORMED_VARINT';
}
