import type { ByteBuf } from '../../buffer';

/** A record's type, its version, and two bytes that give the length of its body. */
const HEADER = 5;

/** Follows the lengths of the peer's records, since neither engine says when it holds half of one. */
export class RecordBoundaries {
  private headerBytes = 0;
  private bodyLeft = 0;

  get isInsideRecord(): boolean {
    return this.headerBytes > 0;
  }

  /** Consumes nothing. Returns whether a record ends in these bytes. */
  follow(bytes: ByteBuf): boolean {
    let hasEnd = false;
    for (let at = bytes.readerIndex; at < bytes.writerIndex;) {
      if (this.headerBytes < HEADER) {
        this.bodyLeft = ((this.bodyLeft << 8) | bytes.getUnsignedByte(at++)) & 0xffff;
        this.headerBytes++;
      } else {
        const skipped = Math.min(this.bodyLeft, bytes.writerIndex - at);
        at += skipped;
        this.bodyLeft -= skipped;
      }
      if (this.headerBytes < HEADER || this.bodyLeft > 0) continue;
      this.headerBytes = 0;
      hasEnd = true;
    }
    return hasEnd;
  }
}
