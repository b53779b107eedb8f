import type { RemoteInfo, Socket } from 'node:dgram';
import { type ChannelOptions, type ChannelPromise, DatagramPacket } from '../../../channel';
import { toError } from '../../../common';
import type { IpAddress, Resolved } from '../../address';
import {
  type DatagramSocket,
  type Done,
  isFailure,
  type MembershipOptions,
  type Port,
  type ReceivedDatagrams,
  type SocketOwner,
} from '../backend';
import { Counter } from '../../counters';
import { ICMP_ERRORS } from '../../errors';
import { tryStopReading } from '../../sharing/cluster-binding';
import type { DatagramWrite } from '../writes';
import { fromText, toText, UNKNOWN } from './addresses';
import { copyOut } from './copying';
import { applyOption, readOption, setMembership } from './datagram-options';
import { refusal, reworded, unsupported } from './errors';
import { QueuedSocket } from './queued-socket';

/** The bytes that a datagram counts for on top of its length. The kernel counts more. */
const OVERHEAD = 256;
/** Sending pauses while this many bytes are waiting for Node's callbacks. */
const MAX_UNREPORTED = 2 * 1024 * 1024;
const MAX_BATCH = 64;
const MAX_UDP_SIZE = 65535;

type SystemError = NodeJS.ErrnoException;

interface Arrival {
  readonly bytes: Buffer;
  readonly from: RemoteInfo;
}

/** A UDP socket that is bound. */
export class NodeDatagrams extends QueuedSocket<Arrival> implements DatagramSocket, Port {
  private peer: IpAddress | undefined = undefined;
  /** The bytes in the queue, and their limit, which is the size of the kernel's receive buffer. */
  private queued = 0;
  private capacity = 0;
  private drops = 0;
  /** Whether an asynchronous connect is under way. Writes wait for it. */
  private isDialing = false;
  private isRefusing = false;
  private unreported = 0;
  /** A completed promise. It replaces a write's own promise, which waits for Node's callback. */
  private readonly handedOver: ChannelPromise;

  constructor(
    private readonly socket: Socket,
    private readonly family: 'IPv4' | 'IPv6',
    owner: SocketOwner,
    private readonly isInherited = false,
  ) {
    super(owner);
    this.handedOver = owner.core.channel.newPromise().setSuccess();
    socket.on('message', (bytes, from) => this.onMessage(bytes, from));
    socket.on('error', (error) => this.arriveUnlessWaiting(reworded(error, 'recvmsg', this.peer)));
  }

  start(done: Done<DatagramSocket>): void {
    try {
      this.prepare(() => (this.capacity = this.socket.getRecvBufferSize()));
    } catch (error) {
      return done(toError(error));
    }
    done(this);
  }

  get port(): Port {
    return this;
  }

  localAddress(): Resolved {
    const { address, port } = this.socket.address();
    return fromText(address, port)!;
  }

  peerAddress(): Resolved | undefined {
    return this.peer;
  }

  setOption(name: keyof ChannelOptions, settings: ChannelOptions): void {
    applyOption(this.socket, this.family, name, settings);
    if (name === 'recvBufferSize') this.capacity = this.socket.getRecvBufferSize();
  }

  override getOption(name: keyof ChannelOptions): unknown {
    return readOption(this.socket, name) ?? super.getOption(name);
  }

  setMembership(join: boolean, group: string, options: MembershipOptions): void {
    setMembership(this.socket, join, group, options);
  }

  reference(isReferenced: boolean): void {
    if (isReferenced) this.socket.ref();
    else this.socket.unref();
  }

  connect(peer: Resolved, done: Done): void {
    if (!this.canReach(peer)) return done(refusal('EAFNOSUPPORT', 'connect', peer));
    const old = this.peer;
    const finish = (error: Error | void): void => {
      this.isDialing = false;
      done(error);
      this.announceRoom();
    };
    this.isDialing = true;
    this.dial(peer, (error) => {
      if (!error || old === undefined) finish(error);
      else this.dial(old, () => finish(error));
    });
  }

  private dial(peer: IpAddress, done: Done): void {
    let isOver = false;
    const look = (error?: Error): void => {
      if (isOver) return;
      if (!error) this.peer = this.currentPeer();
      isOver = !!error || this.isClosed || this.peer !== undefined;
      if (isOver) done(error ? reworded(error, 'connect', peer) : undefined);
    };
    this.disconnect();
    this.socket.connect(peer.port, toText(peer, this.family), look);
    // Node connects at once but calls back a tick later, too late for a disconnect or a close.
    look();
  }

  private currentPeer(): IpAddress | undefined {
    try {
      const { address, port } = this.socket.remoteAddress();
      return fromText(address, port);
    } catch {
      return undefined;
    }
  }

  disconnect(): void {
    if (this.peer !== undefined) this.socket.disconnect();
    this.peer = undefined;
  }

  private canReach(address: Resolved): address is IpAddress {
    return address.family === 'IPv4' || address.family === this.family;
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.discardInput();
    this.socket.close();
  }

  // Receiving.

  private onMessage(bytes: Buffer, from: RemoteInfo): void {
    this.arrivals++;
    if (this.isRefusing || this.queued >= this.capacity) return void this.drops++;
    this.queued += bytes.length + OVERHEAD;
    this.queue.push({ bytes, from });
    // Node delivers datagrams one by one. A batch at the end of the turn is cheaper to pass on.
    if (this.queued >= this.capacity) this.offerQueue();
    else this.updateInterest();
  }

  receive(local: Resolved, onlyOne: boolean): ReceivedDatagrams | undefined {
    const { queue } = this;
    if (queue.length === 0) return undefined;
    const { core, counters } = this.owner;
    const packets: DatagramPacket[] = [];
    let error: Error | undefined;
    for (let left = Math.min(queue.length, onlyOne ? 1 : MAX_BATCH); left > 0; left--) {
      const arrival = queue.shift()!;
      if (isFailure(arrival)) return { packets, error: arrival };
      const { bytes, from } = arrival;
      this.queued -= bytes.length + OVERHEAD;
      if (bytes.length > (core.settings.maxDatagramSize ?? MAX_UDP_SIZE)) {
        counters[Counter.Truncated]++;
        continue;
      }
      try {
        const sender = fromText(from.address, from.port) ?? UNKNOWN;
        const content = core.allocator.ioBuffer(bytes.length, 'a datagram that was received');
        packets.push(new DatagramPacket(content.writeBytes(bytes), local, sender));
      } catch (thrown) {
        counters[Counter.Discarded]++;
        error ??= toError(thrown);
      }
    }
    return { packets, error };
  }

  dropCount(): number {
    return this.drops >>> 0;
  }

  refuseInput(): void {
    // On an inherited socket, later datagrams are for the next process, so Node must stop reading.
    if (!this.isInherited || !tryStopReading(this.socket)) this.isRefusing = true;
  }

  discardInput(): number {
    let count = 0;
    while (this.queue.length > 0) if (!isFailure(this.queue.shift())) count++;
    this.queued = 0;
    return count;
  }

  // Sending.

  get isBusy(): boolean {
    return this.unreported >= MAX_UNREPORTED || this.isYielding || this.isDialing;
  }

  send(first: DatagramWrite, count: number): number | Error {
    let sent = 0;
    try {
      for (
        let write = first;
        sent < count && !write.obstacle && !this.isBusy;
        write = write.next!
      ) {
        this.handOver(write);
        sent++;
      }
    } catch (error) {
      if (sent === 0) return toError(error);
    }
    return sent;
  }

  /**
   * Node sends synchronously but reports the result a tick later. Waiting would delay later writes,
   * and a close would lose them. So the write leaves the queue now, and its promise settles later.
   */
  private handOver(write: DatagramWrite): void {
    const { peer } = this;
    const { length, promise, recipient = peer } = write;
    if (recipient === undefined) throw refusal('EDESTADDRREQ', 'send');
    if (!this.canReach(recipient)) throw refusal('EAFNOSUPPORT', 'send', recipient);
    if (recipient.port === 0) throw refusal('EINVAL', 'send', recipient);
    if (length > MAX_UDP_SIZE) throw refusal('EMSGSIZE', 'send', recipient);
    if (peer !== undefined && (recipient.port !== peer.port || recipient.host !== peer.host)) {
      throw unsupported('sends to others from a connected socket', 'node:dgram refuses them');
    }
    const bytes = Buffer.allocUnsafe(length);
    copyOut(write.message.storage, write.position, length, bytes, 0);
    this.transmit(bytes, recipient, promise, undefined);
    this.unreported += length + OVERHEAD;
    write.promise = this.handedOver;
  }

  /** `earlier` is the error of the first attempt, if this is a retry. */
  private transmit(
    bytes: Buffer,
    to: IpAddress,
    promise: ChannelPromise,
    earlier: SystemError | undefined,
  ): void {
    const { socket, peer } = this;
    const report = (thrown: Error | null): void => {
      const error: SystemError | undefined = thrown ? reworded(thrown, 'send', to) : undefined;
      // The system reports a pending ICMP error once, in place of sending. If the retry fails the
      // same way, the error belongs to this datagram.
      const mayRetry = earlier === undefined && !this.isClosed && peer === this.peer;
      if (error && mayRetry && ICMP_ERRORS.includes(error.errno!)) {
        return this.transmit(bytes, to, promise, error);
      }
      if (earlier && earlier.code !== error?.code)
        this.inScope(() => this.owner.core.report(earlier));
      this.onSent(promise, bytes.length, error);
    };
    if (peer !== undefined) socket.send(bytes, report);
    else socket.send(bytes, to.port, toText(to, this.family), report);
  }

  private onSent(promise: ChannelPromise, length: number, error: Error | undefined): void {
    const { core, counters } = this.owner;
    const { isBusy } = this;
    this.unreported -= length + OVERHEAD;
    if (error !== undefined) {
      counters[Counter.Sent]--;
      counters[Counter.SentBytes] -= length;
      counters[Counter.SendErrors]++;
      core.scope.runInAsyncScope(() => promise.tryFailure(error));
    } else if (promise.audience === undefined) promise.trySuccess();
    else core.scope.runInAsyncScope(() => promise.trySuccess());
    if (isBusy) this.announceRoom();
  }
}
