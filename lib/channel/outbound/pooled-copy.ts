import { ByteBuf, type ByteBufAllocator } from '../../buffer';

/**
 * The bytes of `message` in memory that a socket can send from. The caller owns both. `purpose`
 * names the copy if the pool has no room for it.
 */
export function pooledCopy(
  message: ByteBuf | Uint8Array | string,
  alloc: ByteBufAllocator,
  purpose = 'a write',
): ByteBuf {
  const isBuffer = message instanceof ByteBuf;
  const length = isBuffer ? message.readableBytes : Buffer.byteLength(message);
  const copy = alloc.ioBuffer(length, purpose);
  try {
    if (typeof message === 'string') return copy.writeString(message);
    return isBuffer
      ? copy.writeBytes(message, message.readerIndex, length)
      : copy.writeBytes(message);
  } catch (error) {
    copy.release();
    throw error;
  }
}
