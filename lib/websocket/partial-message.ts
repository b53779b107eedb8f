import type { ByteBuf, ByteBufAllocator } from '../index';
import { CloseCode } from './close-status';
import { WebSocketProtocolError } from './errors';
import { checkStartOfText, checkText } from './utf8';

export function tooBig(maxMessageSize: number): Error {
  const problem = `A message is longer than maxMessageSize, ${maxMessageSize} bytes`;
  return new WebSocketProtocolError(CloseCode.TooBig, problem);
}

/**
 * A message that arrives in pieces: in fragments, in several reads, or from the inflater. It grows
 * with the bytes that have come, and never with a length that the peer has only announced.
 */
export class PartialMessage {
  private readonly content: ByteBuf;
  /** How many bytes of a text are known to be whole, valid characters. */
  private checked = 0;

  constructor(
    alloc: ByteBufAllocator,
    private readonly isText: boolean,
    readonly isCompressed: boolean,
    private readonly maxSize: number,
  ) {
    this.content = alloc.buffer(0, maxSize);
  }

  get length(): number {
    return this.content.writerIndex;
  }

  /** Copies `bytes`. Throws as soon as the message is too long, or can no longer be valid text. */
  append(bytes: Uint8Array): void {
    const { content } = this;
    if (this.length + bytes.length > this.maxSize) throw tooBig(this.maxSize);
    content.writeBytes(bytes);
    if (this.isText) this.checked += checkStartOfText(content.asBuffer(this.checked));
  }

  /** A view of the message from `start` on. It is valid until the next change. */
  bytesFrom(start: number): Buffer {
    return this.content.asBuffer(start);
  }

  /** The caller owns the result. If this throws, the message must still be released. */
  finish(): string | ByteBuf {
    const { content } = this;
    if (!this.isText) return content;
    if (this.checked < this.length) checkText(content.asBuffer(this.checked));
    const text = content.toString();
    content.release();
    return text;
  }

  release(): void {
    this.content.release();
  }
}
