import { checkInteger } from '../common';
import type { ChannelHandlerContext } from './context';
import type { Output } from './output';
import { MESSAGE_OVERHEAD } from './write-queue';

/**
 * For a handler that holds written bytes in a form of its own, such as a block that is not full.
 * It makes them count towards the channel's water marks and `maxPendingBytes`. A handler that holds
 * whole messages uses a `PendingWriteQueue`.
 */
export class PendingBytes {
  /** What a write that waits counts for beside its bytes, so that empty ones are bounded too. */
  static readonly PER_WRITE = MESSAGE_OVERHEAD;

  readonly #output: Output;
  #count = 0;

  constructor(ctx: ChannelHandlerContext) {
    this.#output = ctx.channel.core.output;
  }

  /** What has been added, and not removed. */
  get count(): number {
    return this.#count;
  }

  /**
   * Returns the error to fail a write of `length` bytes with, if it would pass `maxPendingBytes`.
   * A stream is closed then, since it cannot go on with a piece missing.
   */
  admit(length: number): Error | undefined {
    return this.#output.hasRoomFor(length) ? undefined : this.#output.refuse(length);
  }

  /** It may fire `channelWritabilityChanged`. */
  add(bytes: number): void {
    this.#count += checkInteger('bytes', bytes, 0, Number.MAX_SAFE_INTEGER);
    this.#output.addPending(bytes);
  }

  /**
   * Stops counting `bytes`, which may be negative. Write them on in `passOn`: writability is looked
   * at only afterwards, so that no event can slip another write in ahead of them.
   */
  remove(bytes: number, passOn?: () => void): void {
    this.#count -= checkInteger('bytes', bytes, Number.MIN_SAFE_INTEGER, this.#count);
    this.#output.pending -= bytes;
    passOn?.();
    this.#output.updateWritability();
  }

  /**
   * Says that the handler fails every write from now on. The channel's `isWritable` is then false
   * for good, and its `isOutputShutdown` true.
   */
  seal(): void {
    this.#output.seal();
  }
}
