import type { ByteBuf } from '../../buffer';
import type { DelimiterFinder } from './delimited-frame-decoder';

/** @internal */
export const CR = 0x0d;
/** @internal */
export const LF = 0x0a;

/** Finds LF or CRLF. @internal */
export class LineEndFinder implements DelimiterFinder {
  matchLength = 0;

  find(input: ByteBuf, from: number, isLast: boolean): number {
    const lineFeed = input.indexOf(from, input.writerIndex, LF);
    const end = lineFeed < 0 ? input.writerIndex : lineFeed;
    const hasReturn =
      end > from && input.getUnsignedByte(end - 1) === CR && (lineFeed >= 0 || !isLast);
    this.matchLength = lineFeed < 0 ? 0 : hasReturn ? 2 : 1;
    return hasReturn ? end - 1 : end;
  }
}

/** Finds CR or LF. It does not wait to see whether an LF follows a CR. @internal */
export class LoneCrFinder implements DelimiterFinder {
  matchLength = 0;
  /** The last line ended at a CR, and the byte after it has not been seen. */
  isAfterCr = false;

  find(input: ByteBuf, from: number): number {
    const end = input.writerIndex;
    // Two calls of indexOf would search all the input for the absent byte, once for every line.
    for (let index = from; index < end; index++) {
      const byte = input.getUnsignedByte(index);
      if (byte !== CR && byte !== LF) continue;
      this.matchLength = 1;
      this.isAfterCr = byte === CR;
      return index;
    }
    this.matchLength = 0;
    return end;
  }

  /** Consumes the LF of a CRLF, which would otherwise end an empty line. */
  skipLineFeed(input: ByteBuf): void {
    if (!this.isAfterCr || !input.isReadable()) return;
    this.isAfterCr = false;
    if (input.getUnsignedByte(input.readerIndex) === LF) input.skipBytes(1);
  }
}
