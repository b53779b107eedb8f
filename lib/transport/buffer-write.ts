import { isUint8Array } from 'node:util/types';
import type { ByteBufAllocator } from '../buffer';
import { ByteBuf } from '../buffer/byte-buf';
import { warnOfRelease } from '../buffer/reference-counted';
import type { ChannelPromise } from '../channel';
import type { QueuedWrite } from '../channel/write-queue';

/**
 * Bytes that wait to be sent. Their range is noted when they are written, and the buffer's indexes
 * are never moved, so one retained buffer can be written to many channels.
 */
export interface BufferWrite extends QueuedWrite {
  readonly message: ByteBuf;
  /** Where they start in the buffer's storage. */
  readonly position: number;
  readonly promise: ChannelPromise;
}

/** The message as a buffer, or `undefined` if it is not bytes. Only a `ByteBuf` is not copied. */
export function toBuffer(message: unknown, alloc: ByteBufAllocator): ByteBuf | undefined {
  if (message instanceof ByteBuf) return message;
  if (typeof message === 'string') {
    return alloc.ioBuffer(Buffer.byteLength(message), 'a write').writeString(message);
  }
  if (isUint8Array(message)) return alloc.ioBuffer(message.length, 'a write').writeBytes(message);
  return undefined;
}

/** As `releaseIfLive`, with a call site that V8 sees only buffers at. */
export function releaseWritten({ message }: BufferWrite): void {
  try {
    if (message.storage.refs > 0) message.release();
  } catch (error) {
    warnOfRelease(error);
  }
}
