// Lists queued writes in the tables, for the next native call.
import type { DatagramWrite, StreamWrite } from '../writes';
import { writeAddress, writeSource } from './address-rows';
import { iovecs } from './iovecs';
import { native, Outgoing } from './tables';

const rows = native.outgoing;

/** A socket's buffer takes a few megabytes at most, so describing more would be wasted. */
const MAX_GATHERED = 4 * 1024 * 1024;

/**
 * Lists the unsent bytes of up to `count` writes for one gathered write, and returns how many
 * bytes that is. Throws if some of them are gone.
 */
export function gather(first: StreamWrite, count: number): number {
  const before = iovecs.count;
  let total = 0;
  try {
    for (let write = first, left = count; left > 0; write = write.next!, left--) {
      const { prefixSize } = write;
      let { sent } = write;
      if (sent < prefixSize) {
        if (iovecs.isFull || total + prefixSize > MAX_GATHERED) break;
        iovecs.addWord(write.prefix, sent, prefixSize - sent);
        total += prefixSize - sent;
        sent = prefixSize;
      }
      const unsent = write.length - sent;
      const wanted = Math.min(unsent, MAX_GATHERED - total);
      const position = write.position + sent - prefixSize;
      const added = iovecs.addRange(write.message.storage, position, wanted);
      total += added;
      if (added < unsent) break;
    }
  } catch (error) {
    // Keep the entries of the other streams in the batch.
    iovecs.count = before;
    throw error;
  }
  return total;
}

/**
 * Lays out as many as possible of `limit` datagrams for the next send, and returns how many. Throws
 * if the bytes of the first are gone.
 */
export function describeDatagrams(first: DatagramWrite, limit: number): number {
  const max = Math.min(limit, Outgoing.MaxRows);
  let count = 0;
  for (let write = first; count < max && write.obstacle === undefined; write = write.next!) {
    const before = iovecs.count;
    if (!addBytes(write, count === 0)) {
      iovecs.count = before;
      break;
    }
    const at = Outgoing.Words * count++;
    rows[at + Outgoing.Parts] = iovecs.count - before;
    writeAddress(rows, at + Outgoing.Recipient, write.recipient);
    writeSource(rows, at + Outgoing.Source, write.source);
  }
  return count;
}

/** Returns false if the datagram does not fit, and must start the next batch. */
function addBytes({ message, position, length }: DatagramWrite, isFirst: boolean): boolean {
  try {
    if (iovecs.addRange(message.storage, position, length) === length) return true;
    if (!isFirst) return false;
    // The buffer has more components than one system call accepts, so send a copy.
    iovecs.clear();
    iovecs.add(message.toBuffer(position - message.base, length), 0, length);
    return true;
  } catch (error) {
    if (!isFirst) return false;
    iovecs.clear();
    throw error;
  }
}
