// The layout of a frame, and writing one: RFC 6455, section 5.2.
import { sizeOf } from '../common';
import { ByteBuf, type ByteBufAllocator, type StreamWritable, Unpooled } from '../index';
import { applyMask, newMaskKey } from './mask';

/** The bits of a frame's first two bytes. */
export const Bit = { FINAL: 0x80, COMPRESSED: 0x40, RESERVED: 0x70, MASKED: 0x80 } as const;

export const Opcode = {
  CONTINUATION: 0,
  TEXT: 1,
  BINARY: 2,
  CLOSE: 8,
  PING: 9,
  PONG: 10,
} as const;

/** The longest payload whose length fits the second byte, and the longest of a control frame. */
export const MAX_SHORT_LENGTH = 125;
/** In the second byte, these say that the length follows in 16 or in 64 bits. */
export const LENGTH_16 = 126;
export const LENGTH_64 = 127;

/** Up to this many bytes, copying a payload costs less than joining it to its header. */
const MAX_COPIED = 8192;

/** A `ByteBuf` has a fast way of its own for UTF-8 up to this length. */
const SHORT_TEXT = 32;

export function opcodeOf(message: StreamWritable): number {
  return typeof message === 'string' ? Opcode.TEXT : Opcode.BINARY;
}

/** Text with one byte for each character is ASCII, which Node copies several times faster as Latin-1. */
function encodingOf(text: string, byteLength: number): BufferEncoding {
  return byteLength === text.length && byteLength > SHORT_TEXT ? 'latin1' : 'utf8';
}

/** A new buffer with a header up to its masking key, and with `room` for more bytes. */
function newHeader(alloc: ByteBufAllocator, start: number, length: number, room: number): ByteBuf {
  const size = length <= MAX_SHORT_LENGTH ? 2 : length <= 0xffff ? 4 : 10;
  const header = alloc.buffer(size + room).order('BE');
  if (size === 2) return header.writeShort(start | length);
  if (size === 4) return header.writeInt(((start | LENGTH_16) << 16) | length);
  return header.writeShort(start | LENGTH_64).writeLong(length);
}

/**
 * Makes one whole frame. `type` is its opcode, with the bit for compression if it needs that. The
 * payload stays the caller's, and is not changed. The caller owns the frame.
 */
export function encodeFrame(
  alloc: ByteBufAllocator,
  type: number,
  payload: StreamWritable,
  isMasked: boolean,
): ByteBuf {
  const length = sizeOf(payload);
  const start = ((Bit.FINAL | type) << 8) | (isMasked ? Bit.MASKED : 0);
  if (!isMasked && length > MAX_COPIED && payload instanceof ByteBuf) {
    const body = payload.order('BE').slice();
    return Unpooled.wrappedBuffer(newHeader(alloc, start, length, 0), body.retain());
  }
  const frame = newHeader(alloc, start, length, isMasked ? 4 + length : length);
  try {
    const key = isMasked ? newMaskKey() : 0;
    if (isMasked) frame.writeInt(key);
    if (typeof payload === 'string') frame.writeString(payload, encodingOf(payload, length));
    else if (payload instanceof ByteBuf) frame.writeBytes(payload, payload.readerIndex, length);
    else frame.writeBytes(payload);
    if (isMasked) applyMask(frame.asBuffer(), frame.readableBytes - length, length, key);
    return frame;
  } catch (error) {
    frame.release();
    throw error;
  }
}
