import type { RemoteInfo } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import type { BlockList } from 'node:net';
import { EAGAIN, systemError } from '../../transport/errors';
import { IpAddress } from '../../transport/address/ip-address';
import { afterTicks } from '../../transport/epoll/event-loop';
import { parts } from '../../transport/epoll/parts';
import type { Socket } from '../../transport/epoll/socket';
import { Family, native, Part, Received } from '../../transport/epoll/tables';
import { formatFor, isListed } from './addresses';
import { flushIfHeldTooLong, holdSends } from './outbox';

const MAX_DATAGRAM = 65535;
/** How many messages of a shared socket one wake-up emits, as in libuv. */
const MAX_SHARED_READS = 32;
const rows = native.received;

/**
 * Reads a batch and emits it. Each message gets a callback of its own, since Node runs ticks and
 * promise jobs between its messages: otherwise a loop around `await once(socket, 'message')` would
 * miss all but the first. No other I/O comes in between, whose listener might close the socket.
 */
export class Inbox {
  private messages: Buffer[] = [];
  private senders: IpAddress[] = [];
  private next = 0;
  /** The sender of the latest message, so that a reply need not parse `senderText`. */
  sender: IpAddress | undefined = undefined;
  senderText = '';

  constructor(
    private readonly socket: Socket,
    private readonly emitter: EventEmitter,
    private readonly blockList: BlockList | undefined,
  ) {}

  onReadable(): void {
    const count = this.read(Received.MaxRows);
    if (count === 0) return;
    for (let i = 0; i < count; i++) afterTicks(this.deliverInScope);
    holdSends();
  }

  /** What a socket that others read too has not emitted by its close must be left for them. */
  onSharedReadable(left = MAX_SHARED_READS): void {
    this.later(() => {
      if (this.socket.fd < 0 || this.read(1) === 0) return;
      if (left > 1) this.onSharedReadable(left - 1);
      this.deliver();
    });
  }

  private later(step: () => void): void {
    afterTicks(() => this.socket.owner.scope.runInAsyncScope(step));
  }

  /** Returns how many messages there are to deliver. */
  private read(wanted: number): number {
    const count = native.receive(this.socket.fd, wanted, MAX_DATAGRAM);
    if (count < 0) {
      if (count !== EAGAIN) this.later(() => this.report(count));
      return 0;
    }

    const messages: Buffer[] = [];
    const senders: IpAddress[] = [];
    const positions: number[] = [];
    let { sender } = this;
    for (let at = 0, end = count * Received.Words; at < end; at += Received.Words) {
      const length = rows[at + Received.Length];
      // Only a run that GRO has joined, on a socket that came from elsewhere, can be too long.
      if (length < 0) continue;
      if (sender === undefined || !sender.isAt(rows, at + Received.Sender, sender.port)) {
        sender = IpAddress.read(rows, at + Received.Sender);
      }
      // Not from Buffer's pool: programs take `message.buffer` for the message, or transfer it.
      messages.push(Buffer.allocUnsafeSlow(length));
      senders.push(sender);
      positions.push(rows[at + Received.Position]);
    }
    // Apart from the allocations, which may throw and must not leave the list half filled.
    for (let i = 0; i < messages.length; i++) {
      native.parts[parts.add(messages[i], 0, messages[i].length) + Part.Position] = positions[i];
    }
    parts.copyReceived();

    this.messages = messages;
    this.senders = senders;
    this.next = 0;
    return messages.length;
  }

  private report(errno: number): void {
    if (this.socket.fd >= 0) this.emitter.emit('error', systemError(errno, 'recvmsg'));
  }

  private readonly deliverInScope = (): void =>
    this.socket.owner.scope.runInAsyncScope(this.deliver);

  private readonly deliver = (): void => {
    const message = this.messages[this.next];
    const sender = this.senders[this.next];
    if (++this.next === this.messages.length) this.messages = [];
    flushIfHeldTooLong();
    if (this.socket.fd < 0) return;

    const isIPv6 = this.socket.family === Family.IPv6;
    if (sender !== this.sender) {
      this.sender = sender;
      this.senderText = formatFor(isIPv6, sender);
    }
    const address = this.senderText;
    if (isListed(this.blockList, address)) return;
    const family = isIPv6 ? 'IPv6' : 'IPv4';
    const info: RemoteInfo = { address, family, port: sender.port, size: message.length };
    this.emitter.emit('message', message, info);
  };
}
