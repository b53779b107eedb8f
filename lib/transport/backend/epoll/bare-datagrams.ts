// A datagram socket without a channel, for millrace/dgram.
import type { AsyncResource } from 'node:async_hooks';
import type { IpAddress } from '../../address';
import { holdsIp, readIp, writeAddress } from './address-rows';
import { afterTicks } from './event-loop';
import { changeMembership } from './multicast';
import { iovecs } from './iovecs';
import { duplicateDescriptor, openDescriptor, Socket } from './socket';
import { Family, native, Outgoing, Part, Poll, Received } from './tables';

const MAX_DATAGRAM = 65535;

export interface BareOwner {
  readonly scope: AsyncResource;
  onReadable(): void;
  onWritable(): void;
}

interface BareDatagram {
  readonly memory: Uint8Array;
  readonly offset: number;
  readonly length: number;
  /** `undefined` for the peer of a connected socket. */
  readonly recipient: IpAddress | undefined;
  readonly next: BareDatagram | undefined;
}

interface BareBatch {
  readonly messages: Buffer[];
  readonly senders: IpAddress[];
}

/** Methods that return a number return a count or -errno. */
export class BareDatagrams extends Socket {
  /** How many datagrams one `send` takes. */
  static readonly MAX_SENDS: number = Outgoing.MaxRows;

  private sender: IpAddress | undefined = undefined;

  private constructor(
    fd: number,
    family: Family,
    private readonly owner: BareOwner,
  ) {
    super(fd, family);
  }

  /** Opens a socket, or duplicates the descriptor `shared`, which the caller still owns. */
  static open(isIPv6: boolean, owner: BareOwner, shared?: number): BareDatagrams {
    const family = isIPv6 ? Family.IPv6 : Family.IPv4;
    const fd =
      shared === undefined ? openDescriptor(family, false) : duplicateDescriptor(shared, family);
    return new BareDatagrams(fd, family, owner);
  }

  override get scope(): AsyncResource {
    return this.owner.scope;
  }

  get isIPv6(): boolean {
    return this.family === Family.IPv6;
  }

  get isOpen(): boolean {
    return this.fd >= 0;
  }

  start(): void {
    native.useGso(this.fd, 1);
    this.awaitRoom(false);
  }

  /** Sets whether the owner is told when the socket becomes writable. */
  awaitRoom(isWanted: boolean): void {
    this.watch(isWanted ? Poll.In | Poll.Out : Poll.In);
  }

  override onReady(events: number): void {
    if (events & Poll.Out) this.owner.onWritable();
    if (events & (Poll.In | Poll.Trouble)) this.owner.onReadable();
  }

  /** For use in `onReadable`. See {@link afterTicks}. */
  afterTicks(step: () => void): void {
    afterTicks(step);
  }

  trySet(option: string, value: number): number {
    return native.setOption(this.fd, option, value);
  }

  tryGet(option: string): number {
    return native.getOption(this.fd, option);
  }

  setIPv4MulticastInterface({ first }: IpAddress): number {
    return native.setIPv4MulticastInterface(this.fd, first, 0);
  }

  /** `via` is an interface's number, or for an IPv4 group its IPv4 address. */
  setMembership(
    join: boolean,
    group: IpAddress,
    via: IpAddress | number,
    from?: IpAddress,
  ): number {
    return changeMembership(this, join, group, via, from);
  }

  receive(onlyOne: boolean): BareBatch | number {
    const rows = native.received;
    const count = native.receive(this.fd, onlyOne ? 1 : Received.MaxRows, MAX_DATAGRAM);
    if (count < 0) return count;

    const messages: Buffer[] = [];
    const senders: IpAddress[] = [];
    const positions: number[] = [];
    let { sender } = this;
    for (let at = 0, end = count * Received.Words; at < end; at += Received.Words) {
      const length = rows[at + Received.Length];
      // Only datagrams joined by GRO can be too long, and only a shared socket can have GRO on.
      if (length < 0) continue;
      if (sender === undefined || !holdsIp(rows, at + Received.Sender, sender, sender.port)) {
        sender = readIp(rows, at + Received.Sender);
      }
      // Not from Buffer's pool: programs take `message.buffer` for the message, or transfer it.
      messages.push(Buffer.allocUnsafeSlow(length));
      senders.push(sender);
      positions.push(rows[at + Received.Position]);
    }
    this.sender = sender;
    // A separate loop, because an allocation may throw and must not leave the list half filled.
    for (let i = 0; i < messages.length; i++) {
      native.parts[iovecs.add(messages[i], 0, messages[i].length) + Part.Position] = positions[i];
    }
    iovecs.copyReceived();
    return { messages, senders };
  }

  /** Sends up to `count` datagrams, from `first` on. An error concerns the first of them alone. */
  send(first: BareDatagram, count: number): number {
    const rows = native.outgoing;
    let datagram = first;
    for (let at = 0; at < count * Outgoing.Words; at += Outgoing.Words, datagram = datagram.next!) {
      const { memory, offset, length, recipient } = datagram;
      iovecs.add(memory, offset, length);
      rows[at + Outgoing.Parts] = 1;
      rows[at + Outgoing.Source] = Family.None;
      writeAddress(rows, at + Outgoing.Recipient, recipient);
    }
    return iovecs.send(this.fd, count);
  }
}
