import { isUint8Array } from 'node:util/types';
import { ByteBuf, type ByteBufAllocator, Unpooled } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { DatagramPacket, FileRegion, UnsupportedMessageError } from '../../channel';
import { className } from '../../common';

/** Returns a new buffer that holds a payload's header, and has `room` for more bytes. @internal */
export type MakeHeader = (alloc: ByteBufAllocator, payloadLength: number, room: number) => ByteBuf;

/** Up to this many bytes, copying a payload costs less than making a composite. */
const MAX_COPIED = 8192;

/**
 * Joins a header and a message into one message. It takes ownership of a buffer or a packet, even
 * if it throws. A message that is not bytes or text is returned unchanged.
 * @internal
 */
export function prependHeader(
  prepender: object,
  alloc: ByteBufAllocator,
  message: unknown,
  header: MakeHeader,
): unknown {
  if (message instanceof ByteBuf) return frameBuffer(alloc, message, header);
  if (typeof message === 'string') {
    const length = Buffer.byteLength(message);
    return header(alloc, length, length).writeString(message);
  }
  if (isUint8Array(message)) {
    return header(alloc, message.length, message.length).writeBytes(message);
  }
  if (message instanceof FileRegion) {
    // The socket would send it, with no length before it.
    const accepted = `no FileRegion, which its ${className(prepender)} cannot frame`;
    throw new UnsupportedMessageError(message, accepted);
  }
  if (!(message instanceof DatagramPacket)) return message;
  return message.replace(frameBuffer(alloc, message.content, header));
}

function frameBuffer(alloc: ByteBufAllocator, payload: ByteBuf, header: MakeHeader): ByteBuf {
  const length = payload.readableBytes;
  const copies = length <= MAX_COPIED;
  let frame: ByteBuf | undefined;
  try {
    frame = header(alloc, length, copies ? length : 0);
    // The copy is by index, since whoever else holds the payload shares its reader index.
    if (copies) frame.writeBytes(payload, payload.readerIndex, length);
  } catch (error) {
    frame?.release();
    releaseIfLive(payload);
    throw error;
  }
  if (!copies) return Unpooled.wrappedBuffer(frame, payload);
  payload.release();
  return frame;
}
