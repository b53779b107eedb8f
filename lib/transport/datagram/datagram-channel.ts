import type { ChannelFuture, DatagramOptions } from '../../channel';
import { type ChannelKind, DATAGRAM_RULES, TAIL } from '../../channel/internal';
import { startChain } from '../../service/internal';
import type { MembershipOptions } from '../backend/backend';
import { type DatagramStats, datagramStats } from '../counters';
import { datagramSettings } from '../bootstrap/settings';
import { NetworkChannel } from '../network-channel';
import { DatagramTransport } from './datagram-transport';

const KIND: ChannelKind = {
  capabilities: Object.freeze({ stream: false, datagrams: true, socket: true }),
  rules: DATAGRAM_RULES,
  tail: TAIL,
  startChain,
};

/**
 * A UDP socket, or a Unix datagram socket if its address is a path. It reads `DatagramPacket`s and
 * writes them, or bare bytes once it is connected. An error with one datagram leaves it open.
 *
 * - With `autoRead` off, each `read()` delivers one datagram.
 * - Port 0 always picks a free port, even with `reusePort` or `reuseAddress`.
 * - `EMSGSIZE` in `exceptionCaught` can mean that a router found an earlier datagram too large. The
 *   kernel fragments later datagrams.
 * - Closing a channel drops the datagrams that the kernel still holds for it, without counting
 *   them.
 * - When a Unix peer has closed, a connected channel must `connect` again.
 * - File descriptors that are sent along with a Unix datagram are discarded.
 */
export class DatagramChannel extends NetworkChannel {
  private readonly datagrams = this.core.transport as DatagramTransport;

  constructor(options: DatagramOptions = {}) {
    super(KIND, datagramSettings(options), (core) => new DatagramTransport(core));
  }

  /** Whether it is open, and `connect` has given it a peer. */
  get isConnected(): boolean {
    return this.isOpen && this.remoteAddress !== undefined;
  }

  /** Receives what is sent to a multicast group, on the port that the channel is bound to. */
  joinGroup(group: string, options: MembershipOptions = {}): ChannelFuture {
    return this.datagrams.setMembership(true, group, options);
  }

  /** Undoes a `joinGroup` that had the same group and options. */
  leaveGroup(group: string, options: MembershipOptions = {}): ChannelFuture {
    return this.datagrams.setMembership(false, group, options);
  }

  /** The counts so far. They can still be read after the close. */
  stats(): DatagramStats {
    this.datagrams.countDrops();
    return datagramStats(this.datagrams.counters);
  }
}
