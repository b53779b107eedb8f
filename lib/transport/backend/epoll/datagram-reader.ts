import type { ByteBufAllocator } from '../../../buffer';
import { DatagramPacket, type SocketAddress } from '../../../channel';
import { toError } from '../../../common';
import { type IpAddress, Origin, type PathAddress, type Resolved } from '../../address';
import { Counter } from '../../counters';
import type { ReceivedDatagrams } from '../backend';
import { holdsIp, holdsPath, isPathAt, readAddress, readIp } from './address-rows';
import { iovecs } from './iovecs';
import { native, Part, Received } from './tables';

const rows = native.received;

/**
 * Creates packets from the datagrams in the native receive buffer. Each is copied into a buffer of
 * its own size, so a retained packet holds no extra memory.
 */
export class DatagramReader {
  // Consecutive datagrams often have the same addresses, and then share these objects.
  private sender: IpAddress | undefined = undefined;
  private unixSender: PathAddress | undefined = undefined;
  private arrival: IpAddress | undefined = undefined;

  /** Reads the first `count` rows. If an allocation fails, the result has the allocator's error. */
  read(
    count: number,
    maxSize: number,
    local: Resolved,
    alloc: ByteBufAllocator,
    counters: Float64Array,
  ): ReceivedDatagrams {
    const packets: DatagramPacket[] = [];
    let failure: Error | undefined;
    for (let at = 0, end = count * Received.Words; at < end; at += Received.Words) {
      const total = rows[at + Received.Length];
      const segment = rows[at + Received.Segment] || total;
      const sender = this.senderAt(at + Received.Sender);
      const recipient = this.arrivalAt(at + Received.Arrival, local);
      let done = 0;
      do {
        const length = Math.min(segment, total - done);
        if (length < 0 || length > maxSize) {
          counters[Counter.Truncated]++;
          continue;
        }
        try {
          const content = alloc.ioBuffer(length, 'a datagram that was received');
          const { memory, offset } = content.storage;
          if (iovecs.isFull) iovecs.copyReceived();
          const row = iovecs.add(memory.bytes, offset, length);
          native.parts[row + Part.Position] = rows[at + Received.Position] + done;
          content.writer = length;
          packets.push(new DatagramPacket(content, recipient, sender));
        } catch (error) {
          counters[Counter.Discarded]++;
          failure ??= toError(error);
        }
      } while ((done += segment) < total);
    }
    iovecs.copyReceived();
    return { packets, error: failure };
  }

  private senderAt(at: number): SocketAddress {
    const { sender, unixSender } = this;
    if (sender !== undefined && holdsIp(rows, at, sender, sender.port)) return sender;
    if (!isPathAt(rows, at)) return (this.sender = readIp(rows, at, Origin.Peer));
    if (unixSender !== undefined && holdsPath(rows, at, unixSender)) return unixSender;
    return (this.unixSender = readAddress(rows, at) as PathAddress);
  }

  private arrivalAt(at: number, local: Resolved): Resolved {
    if (rows[at] === 0) return local;
    const { arrival } = this;
    if (arrival !== undefined && holdsIp(rows, at, arrival, 0)) return arrival;
    return (this.arrival = readIp(rows, at, Origin.Arrival, (local as IpAddress).port));
  }
}
