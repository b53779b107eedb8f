import { performance } from 'node:perf_hooks';
import { setTimeout } from 'node:timers';
import type { Address, ChannelPromise, DatagramOptions } from '../../channel';
import { DatagramPacket } from '../../channel/datagram-packet';
import { UnsupportedMessageError } from '../../channel/errors';
import { DATAGRAM_RULES } from '../../channel/options';
import { IllegalStateError, toError } from '../../common/errors';
import type { Rule } from '../../common/options';
import { HostName, parseAddress } from '../address/addresses';
import { releaseWritten, toBuffer } from '../buffer-write';
import { Counter, type DatagramStats, datagramStats } from '../counters';
import { DatagramEndpoint } from './datagram-endpoint';
import { DatagramInbox } from '../epoll/datagram-inbox';
import { DatagramWrite, describeDatagrams } from './datagram-write';
import { EAGAIN, ICMP_ERRORS, systemError } from '../errors';
import { IpAddress } from '../address/ip-address';
import { MAX_READS, MAX_WRITE_ATTEMPTS } from '../native-channel';
import { parts } from '../epoll/parts';
import { discardDatagrams } from '../epoll/port-claim';
import { choose, SharedLookups } from '../address/resolver';
import { settingsOf } from '../settings';
import { Family, native, Received } from '../epoll/tables';

const MAX_UDP_SIZE = 65535;
/** Above what a Unix socket can send unless `net.core.wmem_max` is more than 256 KiB. */
const MAX_UNIX_SIZE = 512 * 1024;
/** The wait for a full Unix recipient doubles from 1 up to this many milliseconds. */
const MAX_RETRY_DELAY = 32;
/** With slow handlers, the reads of one wake-up end after this many milliseconds. */
const READ_TIME = 2;
/** The kernel's drop count wraps, so it is read at least once in this many batches. */
const DROP_SAMPLE_BATCHES = 4096;

/** @internal */
export function datagramSettings(options: DatagramOptions): ReturnType<typeof settingsOf> {
  return settingsOf('DatagramChannel', options, DATAGRAM_RULES, { gso: true });
}

/**
 * A UDP socket, or a Unix datagram socket if its address is a path. It reads `DatagramPacket`s and
 * writes them, or bare bytes once it is connected. An error with one datagram leaves it open.
 */
export class DatagramChannel extends DatagramEndpoint {
  /** @internal */
  counters: Float64Array = new Float64Array(Counter.Count);
  /** Counted only if it has been set to 0 before the close. @internal */
  unreadAtClose: number | undefined = undefined;
  private readonly inbox = new DatagramInbox();
  private batches = 0;
  private lookups: SharedLookups | undefined = undefined;
  private retryTimer: NodeJS.Timeout | undefined = undefined;
  private retryDelay = 1;

  constructor(options: DatagramOptions = {}) {
    super(datagramSettings(options));
  }

  /** The counts so far. They can still be read after the close. */
  stats(): DatagramStats {
    this.countDrops();
    return datagramStats(this.counters);
  }

  /** @internal */
  protected get optionRules(): Readonly<Record<string, Rule>> {
    return DATAGRAM_RULES;
  }

  /** @internal */
  protected override doClose(): void {
    this.countDrops();
    clearTimeout(this.retryTimer);
    if (this.unreadAtClose === 0) {
      this.unreadAtClose = this.inbox.size + discardDatagrams(this.socket!);
    }
    this.counters[Counter.Discarded] += this.inbox.size;
    while (this.inbox.size > 0) this.inbox.take().release();
    super.doClose();
  }

  /** Does what work there is, for a graceful close. Returns whether none is left. @internal */
  drain(): boolean {
    const isRead = this.reads.mayStart ? this.readInput() : !this.reads.isAuto;
    this.flush();
    return isRead && !this.reads.hasUnfinished && this.pendingBytes === 0;
  }

  // Reading.

  /** Returns whether the socket was found empty. @internal */
  protected readInput(): boolean {
    const deadline = performance.now() + READ_TIME;
    for (let reads = 0; reads < MAX_READS && this.reads.mayStart; reads++) {
      if (reads > 0 && performance.now() > deadline) break;
      if (this.inbox.size === 0 && !this.receive()) return true;
      if (this.inbox.size > 0 && this.reads.mayStart) this.deliver();
    }
    return false;
  }

  /** Returns false if nothing was waiting. */
  private receive(): boolean {
    const { fd, family } = this.socket!;
    const { gro, maxDatagramSize } = this.settings;
    const maxSize = maxDatagramSize ?? (family === Family.Unix ? MAX_UNIX_SIZE : MAX_UDP_SIZE);
    const room = gro ? Math.max(maxSize, MAX_UDP_SIZE) : maxSize;
    const count = native.receive(fd, this.reads.isAuto ? Received.MaxRows : 1, room);
    if (count === EAGAIN) return false;
    if (++this.batches % DROP_SAMPLE_BATCHES === 0) this.countDrops();
    const error =
      count < 0
        ? systemError(count, 'recvmmsg', this.remote)
        : this.inbox.fill(count, maxSize, this.own!, this.alloc, this.counters);
    if (error !== undefined) this.report(error);
    return true;
  }

  private deliver(): void {
    const { inbox, pipeline, counters } = this;
    this.reads.isRequested = false;
    do {
      const packet = inbox.take();
      counters[Counter.Received]++;
      counters[Counter.ReceivedBytes] += packet.content.writer;
      pipeline.fireChannelRead(packet);
    } while (inbox.size > 0 && this.reads.mayContinue);
    pipeline.fireChannelReadComplete();
  }

  /** @internal */
  protected override get holdsInput(): boolean {
    return this.inbox.size > 0;
  }

  private countDrops(): void {
    const total = this.socket === undefined ? -1 : native.dropCount(this.socket.fd);
    if (total < 0) return;
    this.counters[Counter.KernelDrops] += (total - this.counters[Counter.DropsSeen]) >>> 0;
    this.counters[Counter.DropsSeen] = total;
  }

  // Writing.

  /** @internal */
  protected prepareWrite(message: unknown, promise: ChannelPromise): DatagramWrite {
    if (!(message instanceof DatagramPacket)) {
      const content = toBuffer(message, this.alloc);
      if (content !== undefined) return new DatagramWrite(content, promise);
      const accepted = 'a DatagramPacket, or when connected a ByteBuf, Uint8Array or string';
      throw new UnsupportedMessageError(message, accepted);
    }
    const { content, recipient, sender } = message as DatagramPacket<Address | undefined>;
    const write = new DatagramWrite(content, promise);
    if (recipient === undefined) return write;
    const target = recipient instanceof IpAddress ? recipient : parseAddress(recipient);
    if (target instanceof HostName) this.lookUp(target, write);
    else write.recipient = target;
    if (this.isOnWildcard && sender !== undefined) write.source = this.sourceOf(sender, write);
    return write;
  }

  /** @internal */
  override onOverflow(): void {
    this.counters[Counter.SendErrors]++;
  }

  /** A packet that is being passed on has a peer as its sender, and that is no source. */
  private sourceOf(sender: Address, { recipient }: DatagramWrite): IpAddress | undefined {
    if (sender.port !== this.local!.port) return undefined;
    const source = sender instanceof IpAddress ? sender : parseAddress(sender);
    const fits =
      source instanceof IpAddress && !source.isPeer && source.family === recipient?.family;
    return fits ? source : undefined;
  }

  /** Later writes wait behind this one, so that the order holds. */
  private lookUp(name: HostName, write: DatagramWrite): void {
    const addresses = (this.lookups ??= new SharedLookups(this.lookup)).resolve(name);
    write.obstacle = 'lookup';
    const finish = (obstacle: Error | undefined): void => {
      write.obstacle = obstacle;
      // Once all who waited for this answer have it, so that they leave as one batch.
      if (write === this.writes.first) this.defer(() => this.sendFlushed());
    };
    addresses.then((found) => {
      write.recipient = choose(found, this.preferredFamily).withPort(name.port);
      finish(undefined);
    }, finish);
  }

  /** @internal */
  protected doFlush(): void {
    for (let attempts = 0; this.canSend && this.retryTimer === undefined; attempts++) {
      if (attempts === MAX_WRITE_ATTEMPTS) return this.awaitRoom();
      const first = this.writes.first as DatagramWrite;
      if (first.obstacle === 'lookup') return;
      const result = first.obstacle ?? this.sendBatch(first);
      if (typeof result !== 'number') this.failFirst(result);
      else if (result >= 0) this.completeFirst(result);
      else if (result === EAGAIN) return this.waitToSend(first);
      else this.failFirst(systemError(result, 'send', first.recipient ?? this.remote));
    }
  }

  /** Returns how many datagrams were sent, or what is wrong with the first. */
  private sendBatch(first: DatagramWrite): number | Error {
    if (first.recipient === undefined && this.remote === undefined) {
      return new IllegalStateError(
        'The datagram has no recipient, and the channel is not connected',
      );
    }
    try {
      const result = this.send(first);
      if (result >= 0 || !this.mayConcernEarlier(result, first)) return result;
      // The kernel gives such an error once, in place of sending. If it comes again it is this one's.
      const again = this.send(first);
      if (again !== result) this.report(systemError(result, 'send', this.remote));
      return again;
    } catch (error) {
      return toError(error);
    }
  }

  private send(first: DatagramWrite): number {
    return parts.send(this.socket!.fd, describeDatagrams(first, this.writes.flushed));
  }

  private mayConcernEarlier(errno: number, { length }: DatagramWrite): boolean {
    // An error stays pending through a disconnect.
    return this.own instanceof IpAddress && length <= MAX_UDP_SIZE && ICMP_ERRORS.includes(errno);
  }

  private completeFirst(count: number): void {
    const { counters, writes } = this;
    this.retryDelay = 1;
    for (let i = 0; i < count; i++) {
      const write = writes.first as DatagramWrite;
      counters[Counter.Sent]++;
      counters[Counter.SentBytes] += write.length;
      releaseWritten(write);
      this.writes.finish();
    }
  }

  private failFirst(error: Error): void {
    this.counters[Counter.SendErrors]++;
    releaseWritten(this.writes.first as DatagramWrite);
    this.writes.finish(error);
  }

  private waitToSend({ recipient }: DatagramWrite): void {
    if (recipient?.family !== 'Unix') return this.awaitRoom();
    // It is the recipient's queue that is full. epoll knows nothing of that, and would spin.
    this.retryTimer = setTimeout(() => {
      this.retryTimer = undefined;
      this.scope.runInAsyncScope(() => this.sendFlushed());
    }, this.retryDelay);
    this.retryDelay = Math.min(2 * this.retryDelay, MAX_RETRY_DELAY);
  }
}
