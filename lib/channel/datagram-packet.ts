import { inspect } from 'node:util';
import { isUint8Array } from 'node:util/types';
import { ByteBuf, type ReferenceCounted, Unpooled } from '../buffer';
import { bytesOfText, type LeakTracker, TRACKER } from '../buffer/internal';
import { IllegalStateError, InvalidArgumentError } from '../common';
import type { Address, SocketAddress } from './address';

/** What a datagram can be made of. A `Uint8Array` is wrapped, and a string is encoded as UTF-8. */
export type DatagramContent = ByteBuf | Uint8Array | string;

function toContent(content: Uint8Array | string): ByteBuf {
  if (typeof content === 'string') content = bytesOfText(content);
  if (isUint8Array(content)) return Unpooled.wrappedBuffer(content);
  throw new InvalidArgumentError('content', 'a ByteBuf, Uint8Array or string', content);
}

/** One datagram and its addresses. Retaining or releasing the packet does so to its content. */
export class DatagramPacket<
  Peer extends Address | undefined = SocketAddress,
> implements ReferenceCounted {
  /** The payload. Releasing the packet releases it. */
  readonly content: ByteBuf;
  /**
   * The destination. For a received packet, this is the local address that it arrived at.
   *
   * As a `host`, `[::1]` and `fe80::1%eth0` are accepted. `10.0.0.010` and `10.1` are errors,
   * because the system would read them as other addresses. `localhost:8125` is an error too,
   * because the port belongs in `port`.
   */
  readonly recipient: Address | undefined;
  /**
   * The source. For a packet to send, this is the local address that it should leave from.
   *
   * The third argument of `new DatagramPacket` is the local address to send from. It works only on
   * a channel that is bound to a wildcard address, and only with that channel's port.
   */
  readonly sender: Peer;

  /** Takes ownership of `content`. A connected channel needs no `recipient`. */
  constructor(content: DatagramContent, recipient?: Address, sender?: Peer) {
    this.content = content instanceof ByteBuf ? content : toContent(content);
    this.recipient = recipient;
    this.sender = sender as Peer;
  }

  /**
   * A new packet addressed to this packet's sender. Takes ownership of `content`, and does not
   * release this packet. Throws if there is no sender.
   */
  reply(content: DatagramContent): DatagramPacket<Address | undefined> {
    if (this.sender === undefined) throw new IllegalStateError('The packet has no sender');
    return new DatagramPacket(content, this.sender, this.recipient);
  }

  /**
   * A new packet with the same addresses. Takes ownership of `content`, and does not release this
   * packet.
   */
  replace(content: DatagramContent): DatagramPacket<Peer> {
    return new DatagramPacket(content, this.recipient, this.sender);
  }

  get refCnt(): number {
    return this.content.refCnt;
  }

  retain(increment?: number): this {
    this.content.retain(increment);
    return this;
  }

  release(decrement?: number): boolean {
    return this.content.release(decrement);
  }

  touch(hint?: unknown): this {
    this.content.touch(hint);
    return this;
  }

  /** Releases once, for `using`. */
  [Symbol.dispose](): void {
    this.release();
  }

  /** @internal */
  get [TRACKER](): LeakTracker | undefined {
    return this.content.storage.leak;
  }

  /** Shows the two addresses and the start of the content. */
  [inspect.custom](): string {
    const { sender, recipient, content } = this;
    return `DatagramPacket ${inspect({ sender, recipient, content })}`;
  }
}
