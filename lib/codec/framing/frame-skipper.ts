import type { ByteBuf } from '../../buffer';
import type { TooLongFrameError } from '../errors';

/** Drops a too-long frame of known length as it arrives, and throws its error once. @internal */
export class FrameSkipper {
  private bytesLeft = 0;
  /** The frame's error, until it has been thrown. */
  private error: TooLongFrameError | undefined = undefined;

  get isSkipping(): boolean {
    return this.bytesLeft > 0;
  }

  /** Begins to drop `length` bytes. Throws `error` now if `failFast`, or else after the last. */
  start(input: ByteBuf, length: number, error: TooLongFrameError, failFast: boolean): void {
    this.bytesLeft = length;
    this.error = error;
    this.skip(input);
    if (failFast) this.throwPending();
  }

  skip(input: ByteBuf): void {
    const count = Math.min(this.bytesLeft, input.readableBytes) | 0;
    input.skipBytes(count);
    this.bytesLeft -= count;
    if (this.bytesLeft === 0) this.throwPending();
  }

  throwPending(): void {
    const { error } = this;
    this.error = undefined;
    if (error) throw error;
  }

  reset(): void {
    this.bytesLeft = 0;
    this.error = undefined;
  }
}
