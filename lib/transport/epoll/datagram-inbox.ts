import type { ByteBufAllocator } from '../../buffer';
import type { SocketAddress } from '../../channel';
import { DatagramPacket } from '../../channel/datagram-packet';
import { toError } from '../../common/errors';
import { PathAddress, type Resolved } from '../address/addresses';
import { Counter } from '../counters';
import { IpAddress } from '../address/ip-address';
import { parts } from './parts';
import { Family, native, Part, Received } from './tables';

const rows = native.received;
const NOTHING: DatagramPacket[] = [];

/**
 * The datagrams of one batch, from when the kernel gives them up until the pipeline takes them.
 * Each is copied out of the landing area into a buffer of its own size, so one that is kept holds
 * no more than that.
 */
export class DatagramInbox {
  private packets = NOTHING;
  private next = 0;
  // Datagrams come in runs, which can share their address objects.
  private sender: IpAddress | undefined = undefined;
  private unixSender: PathAddress | undefined = undefined;
  private arrival: IpAddress | undefined = undefined;

  get size(): number {
    return this.packets.length - this.next;
  }

  /** There must be one. The caller owns it. */
  take(): DatagramPacket {
    const packet = this.packets[this.next++];
    if (this.next === this.packets.length) {
      this.packets = NOTHING;
      this.next = 0;
    }
    return packet;
  }

  /**
   * Makes packets of the first `count` rows that were received. The inbox must be empty. Returns
   * the allocator's error if some had to be discarded.
   */
  fill(
    count: number,
    maxSize: number,
    local: Resolved,
    alloc: ByteBufAllocator,
    counters: Float64Array,
  ): Error | undefined {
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
          if (parts.isFull) parts.copyReceived();
          const row = parts.add(memory.bytes, offset, length);
          native.parts[row + Part.Position] = rows[at + Received.Position] + done;
          content.writer = length;
          packets.push(new DatagramPacket(content, recipient, sender));
        } catch (error) {
          counters[Counter.Discarded]++;
          failure ??= toError(error);
        }
      } while ((done += segment) < total);
    }
    parts.copyReceived();
    this.packets = packets;
    return failure;
  }

  private senderAt(at: number): SocketAddress {
    const { sender, unixSender } = this;
    if (sender !== undefined && sender.isAt(rows, at, sender.port)) return sender;
    if (rows[at] >> 16 !== (Family.Unix as number)) {
      return (this.sender = IpAddress.readPeer(rows, at));
    }
    return unixSender?.isAt(rows, at) ? unixSender : (this.unixSender = PathAddress.read(rows, at));
  }

  private arrivalAt(at: number, local: Resolved): Resolved {
    if (rows[at] === 0) return local;
    const { arrival } = this;
    if (arrival !== undefined && arrival.isAt(rows, at, 0)) return arrival;
    return (this.arrival = IpAddress.readArrival(rows, at, (local as IpAddress).port));
  }
}
