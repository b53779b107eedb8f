// The encodings that a StringDecoder reads: those of Buffer, and those of TextDecoder.
import { TextDecoder } from 'node:util';
import type { ByteBuf } from '../../buffer';

export interface Charset {
  /**
   * TextDecoder's name for the encoding, or Buffer's for those such as hex that have no byte-order
   * mark.
   */
  readonly name: string;
  readonly isBytewise: boolean;
  /** What Buffer calls it, if Buffer can read it. */
  readonly bufferEncoding: BufferEncoding | undefined;
  /** How many trailing bytes belong to an incomplete character. 0 if only TextDecoder can tell. */
  readonly measureTail: (bytes: ByteBuf) => number;
}

function utf8Tail(bytes: ByteBuf): number {
  for (let count = 1; count <= Math.min(3, bytes.readableBytes); count++) {
    const leadingOnes = Math.clz32(~(bytes.getUnsignedByte(bytes.writerIndex - count) << 24));
    if (leadingOnes !== 1) return leadingOnes > count && leadingOnes <= 4 ? count : 0;
  }
  return 0;
}

/** `highAt` is where in a code unit its high byte is. */
function utf16Tail(bytes: ByteBuf, highAt: 0 | 1): number {
  const odd = bytes.readableBytes % 2;
  if (bytes.readableBytes < 2) return odd;
  const high = bytes.getUnsignedByte(bytes.writerIndex - odd - 2 + highAt);
  return (high & 0xfc) === 0xd8 ? odd + 2 : odd;
}

const noTail = (): number => 0;
const base64Tail = (bytes: ByteBuf): number => bytes.readableBytes % 3;

/** An encoding that a byte-order mark can identify. */
interface MarkedCharset extends Charset {
  readonly mark: readonly number[];
}

export const MARKED_CHARSETS: readonly MarkedCharset[] = [
  {
    name: 'utf-8',
    mark: [0xef, 0xbb, 0xbf],
    isBytewise: false,
    bufferEncoding: 'utf8',
    measureTail: utf8Tail,
  },
  {
    name: 'utf-16le',
    mark: [0xff, 0xfe],
    isBytewise: false,
    bufferEncoding: 'utf16le',
    measureTail: (bytes) => utf16Tail(bytes, 1),
  },
  {
    name: 'utf-16be',
    mark: [0xfe, 0xff],
    isBytewise: false,
    bufferEncoding: undefined,
    measureTail: (bytes) => utf16Tail(bytes, 0),
  },
];

/**
 * Buffer's names take precedence, because TextDecoder treats `latin1` and `ascii` as windows-1252.
 */
export function findCharset(label: string): Charset | undefined {
  if (/^(utf-?16le|ucs-?2)$/i.test(label)) return MARKED_CHARSETS[1];
  if (/^utf-?8$/i.test(label)) return MARKED_CHARSETS[0];
  if (Buffer.isEncoding(label)) {
    const name = label.toLowerCase();
    const measureTail = name.startsWith('base64') ? base64Tail : noTail;
    return { name, isBytewise: true, bufferEncoding: label, measureTail };
  }
  let name: string;
  try {
    name = new TextDecoder(label).encoding;
  } catch {
    return undefined;
  }
  const marked = MARKED_CHARSETS.find((each) => each.name === name);
  return marked ?? { name, isBytewise: false, bufferEncoding: undefined, measureTail: noTail };
}
