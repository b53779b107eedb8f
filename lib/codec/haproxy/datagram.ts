// A version 2 header at the start of every datagram.
import {
  type Address,
  type ChannelHandlerContext,
  type DatagramContent,
  DatagramPacket,
  type SocketAddress,
} from '../../channel';
import { checkOptions, className } from '../../common';
import { MessageToMessageDecoder } from '../message-to-message-decoder';
import { warnOfStream } from '../misuse';
import { detect } from './detection';
import { HAProxyProtocolError } from './errors';
import type { HAProxyHeader } from './header';
import { type HAProxyMessageDecoderOptions, HEADER_RULES } from './message-decoder';
import { MAX_V2_HEADER, readV2 } from './v2';

/**
 * A datagram's payload with its PROXY header. Its `sender` is the proxy, which is where `reply`
 * goes. Releasing the packet does not release the header, and a decoded header needs no release.
 */
export class HAProxyDatagramPacket<
  Peer extends Address | undefined = SocketAddress,
> extends DatagramPacket<Peer> {
  /** Takes ownership of `content`, but not of `header`, so one message can serve many packets. */
  constructor(
    /** The PROXY header, which has the address of the real client. */
    readonly header: HAProxyHeader,
    content: DatagramContent,
    recipient?: Address,
    sender?: Peer,
  ) {
    super(content, recipient, sender);
  }

  override replace(content: DatagramContent): HAProxyDatagramPacket<Peer> {
    return new HAProxyDatagramPacket(this.header, content, this.recipient, this.sender);
  }
}

/** Options for `new HAProxyDatagramDecoder()`. */
export type HAProxyDatagramDecoderOptions = Pick<HAProxyMessageDecoderOptions, 'maxHeaderLength'>;

/**
 * Reads each datagram as an {@link HAProxyDatagramPacket}. One with a bad header is dropped with an
 * error, and the channel stays open.
 */
export class HAProxyDatagramDecoder extends MessageToMessageDecoder<
  DatagramPacket,
  HAProxyDatagramPacket
> {
  /** One instance can serve many channels. `droppedDatagrams` then counts for all of them. */
  readonly sharable = true;
  readonly #maxLength: number;
  #dropped = 0;

  /** Throws if an option is unknown or invalid. */
  constructor(options: HAProxyDatagramDecoderOptions = {}) {
    super();
    checkOptions(className(new.target), options, { maxHeaderLength: HEADER_RULES.maxHeaderLength });
    this.#maxLength = options.maxHeaderLength ?? MAX_V2_HEADER;
  }

  /** How many datagrams have had a bad header. */
  get droppedDatagrams(): number {
    return this.#dropped;
  }

  /** Accepts `DatagramPacket`s. Other messages pass by. */
  override acceptInboundMessage(message: unknown): boolean {
    warnOfStream(this, message, 'on a stream, use an HAProxyMessageDecoder');
    return message instanceof DatagramPacket;
  }

  protected decode(
    _ctx: ChannelHandlerContext,
    { content, recipient, sender }: DatagramPacket,
    out: HAProxyDatagramPacket[],
  ): void {
    // Read from a slice, because other holders of the packet share its reader index.
    const input = content.slice();
    try {
      if (detect(input).protocolVersion !== 2) {
        throw new HAProxyProtocolError('signature', 'the datagram lacks that of version 2');
      }
      const header = readV2(input, this.#maxLength);
      if (header === undefined) {
        const reason = `the datagram ends after ${input.readableBytes} bytes of it`;
        throw new HAProxyProtocolError('length', reason);
      }
      out.push(new HAProxyDatagramPacket(header, input.retainedSlice(), recipient, sender));
    } catch (error) {
      this.#dropped++;
      throw error;
    }
  }
}
