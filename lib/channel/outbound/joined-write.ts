import { ByteBuf } from '../../buffer';
import { copy } from '../../buffer/internal';
import type { ChannelCore } from '../core';

/** Up to this many bytes, a copy costs less than a queue entry and a future. */
export const MAX_JOINED = 512;
const BUFFER_SIZE = 4096;
/** A UTF-16 code unit takes at most this many bytes in UTF-8. */
const MAX_BYTES_PER_UNIT = 3;

/** Whether `message` is bytes or text, and short enough to be copied behind another message. */
export function isJoinable(message: unknown): message is ByteBuf | Uint8Array | string {
  if (message instanceof ByteBuf) return message.writer - message.reader <= MAX_JOINED;
  if (message instanceof Uint8Array) return message.length <= MAX_JOINED;
  return typeof message === 'string' && message.length * MAX_BYTES_PER_UNIT <= MAX_JOINED;
}

/**
 * Copies `message` to the end of `buffer`, or into a new buffer if there is none with room. Returns
 * the buffer, and has then released the message. It returns nothing if the copy fails.
 */
export function join(
  buffer: ByteBuf | undefined,
  message: ByteBuf | Uint8Array | string,
  core: ChannelCore,
): ByteBuf | undefined {
  let target =
    buffer !== undefined && buffer.writer + MAX_JOINED <= BUFFER_SIZE ? buffer : undefined;
  try {
    target ??= core.allocator.ioBuffer(BUFFER_SIZE, 'a write');
    if (typeof message === 'string') return target.writeString(message);
    if (!(message instanceof ByteBuf)) return target.writeBytes(message);
    const length = message.writer - message.reader;
    const from = message.checkReadable(length);
    copy(message.storage, from, target.storage, target.base + target.writer, length);
    message.release();
    target.writer += length;
    return target;
  } catch {
    // An ordinary write meets the same error, and has a future to report it through.
    if (target !== buffer) target?.release();
    return undefined;
  }
}
