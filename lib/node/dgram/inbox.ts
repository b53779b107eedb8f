import type { RemoteInfo } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import type { BlockList } from 'node:net';
import { type BareDatagrams, EAGAIN, type IpAddress, systemError } from '../../transport/internal';
import { formatFor, isListed } from './addresses';

/** How many messages of a shared socket one wake-up emits, as in libuv. */
const MAX_SHARED_READS = 32;

/**
 * Reads a batch and emits it. Each message is emitted from its own callback, because Node runs
 * ticks and promise jobs between messages. Otherwise a loop around `await once(socket, 'message')`
 * would miss all but the first. No other I/O runs in between, since its listener might close the
 * socket.
 */
export class Inbox {
  private messages: Buffer[] = [];
  private senders: IpAddress[] = [];
  private next = 0;
  /** The sender of the latest message, so that a reply need not parse `senderText`. */
  sender: IpAddress | undefined = undefined;
  senderText = '';

  constructor(
    private readonly socket: BareDatagrams,
    private readonly emitter: EventEmitter,
    private readonly blockList: BlockList | undefined,
  ) {}

  onReadable(): void {
    const count = this.read(false);
    for (let i = 0; i < count; i++) this.socket.afterTicks(this.deliverInScope);
  }

  /**
   * A shared socket must not read ahead: messages that it has not emitted when it closes belong to
   * the other readers.
   */
  onSharedReadable(left = MAX_SHARED_READS): void {
    this.later(() => {
      if (!this.socket.isOpen || this.read(true) === 0) return;
      if (left > 1) this.onSharedReadable(left - 1);
      this.deliver();
    });
  }

  private later(step: () => void): void {
    this.socket.afterTicks(() => this.socket.scope.runInAsyncScope(step));
  }

  /** Returns how many messages there are to deliver. */
  private read(onlyOne: boolean): number {
    const batch = this.socket.receive(onlyOne);
    if (typeof batch === 'number') {
      if (batch !== EAGAIN) this.later(() => this.report(batch));
      return 0;
    }
    ({ messages: this.messages, senders: this.senders } = batch);
    this.next = 0;
    return batch.messages.length;
  }

  private report(errno: number): void {
    if (this.socket.isOpen) this.emitter.emit('error', systemError(errno, 'recvmsg'));
  }

  private readonly deliverInScope = (): void => this.socket.scope.runInAsyncScope(this.deliver);

  private readonly deliver = (): void => {
    const message = this.messages[this.next];
    const sender = this.senders[this.next];
    if (++this.next === this.messages.length) this.messages = [];
    if (!this.socket.isOpen) return;

    const { isIPv6 } = this.socket;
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
