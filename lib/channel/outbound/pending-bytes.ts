import { checkInteger } from '../../common';
import type { ChannelHandlerContext } from '../pipeline/context';
import type { Output } from './output';
import { MESSAGE_OVERHEAD } from './write-queue';

/**
 * Makes bytes that a handler holds back, such as a block that is not full yet, count towards the
 * channel's water marks and `maxPendingBytes`. To hold whole messages, use a `PendingWriteQueue`.
 */
export class PendingBytes {
  /** The bytes to add for each waiting write, beside its length, so that empty writes count too. */
  static readonly PER_WRITE = MESSAGE_OVERHEAD;

  readonly #output: Output;
  #count = 0;

  /** Counts towards the channel of `ctx`. Make one in `handlerAdded`. */
  constructor(ctx: ChannelHandlerContext) {
    this.#output = ctx.channel.core.output;
  }

  /** The bytes that have been added and not yet removed. */
  get count(): number {
    return this.#count;
  }

  /**
   * Checks whether `length` more bytes fit within `maxPendingBytes`. If not, returns the error to
   * fail the write with, and closes a stream, which cannot go on with a piece missing.
   */
  admit(length: number): Error | undefined {
    return this.#output.admit(length);
  }

  /** Counts `bytes` as pending. This may fire `channelWritabilityChanged`. */
  add(bytes: number): void {
    this.#count += checkInteger('bytes', bytes, 0, Number.MAX_SAFE_INTEGER);
    this.#output.pending += bytes;
    this.#output.pendingRose();
  }

  /**
   * Stops counting `bytes`, which may be negative. Write those bytes inside `passOn`: writability
   * is updated only afterwards, so no other write can get ahead of them.
   */
  remove(bytes: number, passOn?: () => void): void {
    this.#count -= checkInteger('bytes', bytes, Number.MIN_SAFE_INTEGER, this.#count);
    this.#output.pending -= bytes;
    passOn?.();
    this.#output.updateWritability();
  }

  /**
   * Declares that the handler fails every write from now on. The channel's `isWritable` then stays
   * false, and its `isOutputShutdown` is true.
   */
  seal(): void {
    this.#output.seal();
  }
}
