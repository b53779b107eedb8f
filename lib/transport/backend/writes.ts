// The entries of a write queue. Each records its byte range and never moves the buffer's indexes,
// so one retained buffer can be written to many channels.
import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer';
import { compacted, isWasteful, warnOfRelease } from '../../buffer/internal';
import type { ChannelPromise } from '../../channel';
import { type ChannelCore, encodeOnce, pooledCopy, type QueuedWrite } from '../../channel/internal';
import type { IpAddress, Resolved } from '../address';

export class StreamWrite implements QueuedWrite {
  message: ByteBuf;
  /** Where the bytes start in the buffer's storage. */
  readonly position: number;
  /** Includes the prefix. */
  length: number;
  readonly promise: ChannelPromise;
  /** Up to four bytes that go before the buffer's, lowest first. */
  readonly prefix: number;
  readonly prefixSize: number;
  next: StreamWrite | undefined;
  /** How many of its bytes the kernel has taken. */
  sent: number;

  constructor(
    content: ByteBuf,
    position: number,
    length: number,
    promise: ChannelPromise,
    prefix: number,
    prefixSize: number,
  ) {
    this.message = content;
    this.position = position;
    this.length = length;
    this.promise = promise;
    this.prefix = prefix;
    this.prefixSize = prefixSize;
    this.next = undefined;
    this.sent = 0;
  }
}

export class DatagramWrite implements QueuedWrite {
  message: ByteBuf;
  /** Where the bytes start in the buffer's storage. */
  readonly position: number;
  readonly length: number;
  /** A socket that learns the result later replaces this with a completed promise. */
  promise: ChannelPromise;
  next: DatagramWrite | undefined = undefined;
  /** `undefined` for the peer of a connected socket. */
  recipient: Resolved | undefined = undefined;
  source: IpAddress | undefined = undefined;
  /** Why the datagram cannot be sent: its recipient is being looked up, or the lookup failed. */
  obstacle: 'lookup' | Error | undefined = undefined;

  constructor(content: ByteBuf, promise: ChannelPromise) {
    this.message = content;
    this.length = content.writer - content.reader;
    this.position = content.checkReadable(this.length);
    this.promise = promise;
  }
}

/** The message as a buffer to queue, or `undefined` if it is not bytes. */
export function toBuffer(message: unknown, core: ChannelCore): ByteBuf | undefined {
  if (message instanceof ByteBuf) return keepable(message, core);
  if (typeof message !== 'string' && !isUint8Array(message)) return undefined;
  return encodeOnce(core.allocator, message, pooledCopy, core.allocator);
}

/**
 * Whether `buffer` must be copied before it is queued. A program may refill wrapped memory or a
 * retained buffer as soon as its flush returns, unaware that the flush was deferred. Views are
 * exempt, because every decoded frame shares a reference count. While the queue is stalled, a copy
 * also frees the unused part of a large buffer.
 */
export function needsCopy(buffer: ByteBuf, { output }: ChannelCore): boolean {
  if (output.isStalled && isWasteful(buffer)) return true;
  const { backing, refs } = buffer.storage;
  if (backing.isDirect && (refs === 1 || buffer.unwrap() !== undefined)) return false;
  return output.wouldWait && buffer.readableBytes < output.bytesBeforeUnwritable;
}

/** Returns `buffer`, or a copy that replaces it if `needsCopy` says so. */
export function keepable(buffer: ByteBuf, core: ChannelCore): ByteBuf {
  return needsCopy(buffer, core) ? compacted(buffer, core.allocator) : buffer;
}

/** Like `releaseIfLive`, but this call site sees only buffers, so V8 keeps it monomorphic. */
export function releaseWritten({ message }: StreamWrite | DatagramWrite): void {
  try {
    if (message.storage.refs > 0) message.release();
  } catch (error) {
    warnOfRelease(error);
  }
}
