import { isAscii } from 'node:buffer';
import { TextDecoder } from 'node:util';
import { type ByteBuf, Unpooled } from '../../buffer';
import { CorruptedFrameError } from '../errors';
import { warnOfPartialFrame } from '../misuse';
import { type Charset, MARKED_CHARSETS } from './charset';

export interface TextSettings {
  /** The handler that warnings name. */
  readonly owner: object;
  readonly charset: Charset;
  /** The label was `utf-16`, so the byte-order mark decides the byte order. */
  readonly takesEitherOrder: boolean;
  readonly fatal: boolean;
  readonly ignoreBOM: boolean;
}

/** Reads one channel's bytes as text: its byte-order mark, and characters that reads have split. */
export class TextStream {
  private charset: Charset;
  private stage: 'mark' | 'text' | 'refused';
  /** The start of a split character or mark. */
  private held: Buffer | undefined = undefined;
  private decoder: TextDecoder | undefined = undefined;

  /** `isFramed` says whether each buffer is a whole message. It is asked only when that matters. */
  constructor(
    private readonly settings: TextSettings,
    private readonly isFramed: () => boolean,
  ) {
    this.charset = settings.charset;
    this.stage = settings.ignoreBOM || settings.charset.isBytewise ? 'text' : 'mark';
  }

  /**
   * Decodes the text that `message` completes, if any. The caller still owns `message`, and its
   * indexes do not move.
   */
  read(message: ByteBuf, isLast = false): string | undefined {
    const held = this.takeHeld();
    let bytes: ByteBuf | undefined = held ? Unpooled.copiedBuffer(held, message) : message;
    if (this.stage === 'mark') bytes = this.passMark(bytes, isLast);
    if (bytes === undefined || this.stage === 'refused') return undefined;
    const tail = this.charset.measureTail(bytes);
    const maySplit = tail > 0 || this.charset.bufferEncoding === undefined;
    if (!maySplit || isLast || this.isFramed()) return this.decode(bytes, true);
    if (tail > 0) this.held = bytes.toBuffer(bytes.writerIndex - tail, tail);
    return (
      this.decode(bytes.slice(bytes.readerIndex, bytes.readableBytes - tail), false) || undefined
    );
  }

  /** Returns the text for an incomplete character at the end of the input, if there is one. */
  end(): string | undefined {
    return this.read(Unpooled.EMPTY_BUFFER, true) || undefined;
  }

  takeHeld(): Buffer | undefined {
    const { held } = this;
    this.held = undefined;
    return held;
  }

  /** Returns the bytes after the byte-order mark, or nothing if none have arrived yet. */
  private passMark(bytes: ByteBuf, isLast: boolean): ByteBuf | undefined {
    const { readerIndex: start, readableBytes: length } = bytes;
    const marked = MARKED_CHARSETS.find(({ mark }) =>
      mark.every((byte, i) => i >= length || bytes.getUnsignedByte(start + i) === byte),
    );
    const isCut = marked !== undefined && length < marked.mark.length;
    if (isCut && !isLast && !this.isFramed()) {
      this.held = bytes.toBuffer();
      return undefined;
    }
    this.stage = 'text';
    if (marked === undefined || isCut) return bytes;
    if (this.settings.takesEitherOrder && marked.name !== 'utf-8') this.charset = marked;
    if (marked !== this.charset) {
      this.stage = 'refused';
      throw new CorruptedFrameError(
        `The text starts with the byte-order mark of ${marked.name.toUpperCase()}, but is being ` +
          `read as ${this.charset.name}. Give the StringDecoder { encoding: '${marked.name}' }`,
      );
    }
    const size = marked.mark.length;
    return length > size || this.isFramed() ? bytes.slice(start + size, length - size) : undefined;
  }

  private decode(bytes: ByteBuf, isComplete: boolean): string {
    const { name, bufferEncoding, isBytewise } = this.charset;
    const { fatal } = this.settings;
    if (fatal && name === 'ascii' && !isAscii(bytes.peekReadable())) throw this.invalid();
    if (bufferEncoding !== undefined && (!fatal || isBytewise)) {
      // Buffer drops half a code unit, and leaves no U+FFFD for it.
      if (bufferEncoding === 'utf16le' && bytes.readableBytes % 2 > 0) {
        const remedy = 'Set fatal to make an odd number of bytes in UTF-16 an error';
        warnOfPartialFrame(this.settings.owner, 1, remedy);
      }
      return bytes.toString(bufferEncoding);
    }
    const decoder = (this.decoder ??= new TextDecoder(name, { fatal, ignoreBOM: true }));
    const input = bytes.peekReadable();
    try {
      // Always as a stream: otherwise some versions of Node read windows-1252 as Latin-1.
      const text = decoder.decode(input, { stream: true });
      return isComplete || bufferEncoding !== undefined ? text + decoder.decode() : text;
    } catch (cause) {
      this.decoder = undefined;
      throw this.invalid({ cause });
    }
  }

  private invalid(options?: ErrorOptions): Error {
    return new CorruptedFrameError(`The text is not valid ${this.charset.name}`, options);
  }
}
