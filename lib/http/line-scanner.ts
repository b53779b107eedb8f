import type { ByteBuf } from '../index';
import { checkLineBytes } from './syntax';

/** Finds the end of a head, of a chunk's first line or of trailers, which may come in many reads. */
export class LineScanner {
  /** How many of the readable bytes have been searched, so that a slow peer costs linear time. */
  private scanned = 0;

  /** Whether bytes have been seen whose end has not. */
  get hasBegun(): boolean {
    return this.scanned > 0;
  }

  /**
   * Consumes the text up to and including `end`, if that is within `limit` bytes. Otherwise it consumes
   * nothing, and the caller compares the readable bytes with the limit. A stray byte throws at once.
   */
  take(input: ByteBuf, end: '\r\n' | '\r\n\r\n', limit: number): string | undefined {
    const available = Math.min(input.readableBytes, limit);
    // The steps double, so that a short line does not cost a copy of all the bytes behind it.
    for (let step = 64; this.scanned < available; step *= 2) {
      const from = Math.max(0, this.scanned - end.length);
      const to = Math.min(available, this.scanned + step);
      const text = input.getString(input.readerIndex + from, to - from, 'latin1');
      const found = text.indexOf(end);
      const length = found < 0 ? text.length : found + end.length;
      checkLineBytes(text.slice(0, length), Math.max(0, this.scanned - from - 1));
      this.scanned = found < 0 ? to : 0;
      if (found >= 0) return input.readString(from + length, 'latin1');
    }
    return undefined;
  }
}
