import { realClock, type Timer, toError } from '../../../common';
import { IpAddress, type Resolved } from '../../address';
import type { DatagramSocket, Done, MembershipOptions, Port, ReceivedDatagrams } from '../backend';
import { checked, EAGAIN, ICMP_ERRORS, systemError } from '../../errors';
import type { DatagramWrite } from '../writes';
import { ChannelSocket } from './channel-socket';
import { DatagramReader } from './datagram-reader';
import { describeDatagrams } from './gather';
import { setMembership } from './multicast';
import { iovecs } from './iovecs';
import { EpollPort } from './shared-port';
import { Family, native, Received } from './tables';

const MAX_UDP_SIZE = 65535;
/** More than a Unix socket can send, unless `net.core.wmem_max` exceeds 256 KiB. */
const MAX_UNIX_SIZE = 512 * 1024;
/** The wait for a full Unix recipient doubles from 1 up to this many milliseconds. */
const MAX_RETRY_DELAY = 32;

export class EpollDatagrams extends ChannelSocket implements DatagramSocket {
  /** Whether GRO was on when the socket came to this channel, whatever its options say. */
  protected hadGro = false;
  private readonly reader = new DatagramReader();
  private retryTimer: Timer | undefined = undefined;
  private retryDelay = 1;

  get port(): Port {
    return new EpollPort(this, false);
  }

  override bind(address: Resolved): void {
    this.askForDestinations(address);
    super.bind(address);
  }

  /** Asks the kernel for each datagram's destination, which the reply must use as its source. */
  protected askForDestinations(address: Resolved): void {
    if (address instanceof IpAddress && address.isWildcard) {
      this.set('IP_PKTINFO', true);
      if (this.family === Family.IPv6) this.set('IPV6_RECVPKTINFO', true);
    }
  }

  connect(peer: Resolved, done: Done): void {
    // The kernel would keep the source address that it chose for the old peer.
    const old = this.peerAddress();
    if (old instanceof IpAddress) this.disconnect();
    const result = this.tryConnect(peer);
    if (result < 0 && old instanceof IpAddress) this.tryConnect(old);
    done(result < 0 ? systemError(result, 'connect', peer) : undefined);
  }

  disconnect(): void {
    const before = this.localAddress();
    checked(this.tryConnect(undefined), 'disconnect');
    const after = this.localAddress();
    // A disconnect releases a port that the kernel chose, so bind it again to keep receiving.
    if (after instanceof IpAddress && after.port === 0) {
      this.bind(after.withPort((before as IpAddress).port));
    }
  }

  setMembership(join: boolean, group: string, options: MembershipOptions): void {
    setMembership(this, join, group, options);
  }

  dropCount(): number | undefined {
    const total = native.dropCount(this.fd);
    return total < 0 ? undefined : total;
  }

  override close(): void {
    this.retryTimer?.cancel();
    super.close();
  }

  receive(local: Resolved, onlyOne: boolean): ReceivedDatagrams | undefined {
    const { core, counters } = this.owner;
    const { gro, maxDatagramSize } = core.settings;
    const maxSize = maxDatagramSize ?? (this.family === Family.Unix ? MAX_UNIX_SIZE : MAX_UDP_SIZE);
    const room = gro || this.hadGro ? Math.max(maxSize, MAX_UDP_SIZE) : maxSize;
    const count = native.receive(this.fd, onlyOne ? 1 : Received.MaxRows, room);
    if (count === EAGAIN) return undefined;
    if (count >= 0) return this.reader.read(count, maxSize, local, core.allocator, counters);
    return { packets: [], error: systemError(count, 'recvmmsg', core.transport.remoteAddress) };
  }

  send(first: DatagramWrite, count: number): number | Error {
    const { core } = this.owner;
    let result: number;
    try {
      result = iovecs.send(this.fd, describeDatagrams(first, count));
      if (result < 0 && this.mayConcernEarlier(result, first)) {
        // The kernel reports a pending ICMP error once, in place of sending. If the retry fails the
        // same way, the error belongs to this datagram.
        const earlier = result;
        result = iovecs.send(this.fd, describeDatagrams(first, count));
        if (result !== earlier) {
          core.report(systemError(earlier, 'send', core.transport.remoteAddress));
        }
      }
    } catch (error) {
      return toError(error);
    }
    if (result === EAGAIN) return this.waitToSend(first);
    if (result < 0) {
      return systemError(result, 'send', first.recipient ?? core.transport.remoteAddress);
    }
    this.retryDelay = 1;
    return result;
  }

  /** Whether the error may be an earlier datagram's. Errors stay pending after a disconnect. */
  private mayConcernEarlier(errno: number, { length }: DatagramWrite): boolean {
    return this.family !== Family.Unix && length <= MAX_UDP_SIZE && ICMP_ERRORS.includes(errno);
  }

  protected override get awaitsRoom(): boolean {
    return this.isBusy && this.retryTimer === undefined;
  }

  private waitToSend({ recipient }: DatagramWrite): 0 {
    if (recipient?.family !== 'Unix') {
      this.yieldTurn();
      return 0;
    }
    // The recipient's queue is full. epoll would still report us as writable, so use a timer.
    const retry = (): void => {
      this.retryTimer = undefined;
      this.isBusy = false;
      this.scope.runInAsyncScope(() => this.owner.onWritable());
    };
    this.isBusy = true;
    this.retryTimer = realClock.after(this.retryDelay, retry, { keepsAlive: true });
    this.retryDelay = Math.min(2 * this.retryDelay, MAX_RETRY_DELAY);
    return 0;
  }
}
