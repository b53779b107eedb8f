import type { ByteBuf } from '../../buffer';
import type { ChannelPromise } from '../../channel';
import type { Resolved } from '../address/addresses';
import type { BufferWrite } from '../buffer-write';
import type { IpAddress } from '../address/ip-address';
import { parts } from '../epoll/parts';
import { native, Outgoing } from '../epoll/tables';

const rows = native.outgoing;

export class DatagramWrite implements BufferWrite {
  readonly message: ByteBuf;
  readonly position: number;
  readonly length: number;
  readonly promise: ChannelPromise;
  next: DatagramWrite | undefined = undefined;
  /** `undefined` for the peer of a connected socket. */
  recipient: Resolved | undefined = undefined;
  source: IpAddress | undefined = undefined;
  /** Why it cannot go: its recipient is being looked up, or could not be found. */
  obstacle: 'lookup' | Error | undefined = undefined;

  constructor(content: ByteBuf, promise: ChannelPromise) {
    this.message = content;
    this.length = content.writer - content.reader;
    this.position = content.checkReadable(this.length);
    this.promise = promise;
  }
}

/**
 * Lays out as many as possible of `limit` datagrams for the next send, and returns how many. Throws
 * if the bytes of the first are gone.
 */
export function describeDatagrams(first: DatagramWrite, limit: number): number {
  const max = Math.min(limit, Outgoing.MaxRows);
  let count = 0;
  for (let write = first; count < max && write.obstacle === undefined; write = write.next!) {
    const before = parts.count;
    if (!addBytes(write, count === 0)) {
      parts.count = before;
      break;
    }
    const at = Outgoing.Words * count++;
    const { recipient, source } = write;
    rows[at + Outgoing.Parts] = parts.count - before;
    if (recipient === undefined) rows[at + Outgoing.Recipient] = 0;
    else recipient.write(rows, at + Outgoing.Recipient);
    if (source === undefined) rows[at + Outgoing.Source] = 0;
    else source.writeSource(rows, at + Outgoing.Source);
  }
  return count;
}

/** Returns false if the datagram must wait to be the first of a batch. */
function addBytes({ message, position, length }: DatagramWrite, isFirst: boolean): boolean {
  try {
    if (parts.addRange(message.storage, position, length) === length) return true;
    if (!isFirst) return false;
    // It has more components than one call takes.
    parts.clear();
    parts.add(message.toBuffer(position - message.base, length), 0, length);
    return true;
  } catch (error) {
    if (!isFirst) return false;
    parts.clear();
    throw error;
  }
}
