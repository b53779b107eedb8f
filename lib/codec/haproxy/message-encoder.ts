import { type ByteBuf, IllegalReferenceCountError } from '../../buffer';
import { type Address, type ChannelHandlerContext, DatagramPacket } from '../../channel';
import { boolean, checkOptions, className, type Rules } from '../../common';
import { EncoderError } from '../errors';
import { MessageToMessageEncoder } from '../message-to-message-encoder';
import { HAProxyDatagramPacket } from './datagram';
import { checkHeader, type HAProxyHeader } from './header';
import { HAProxyMessage } from './message';
import { formatV1 } from './v1';
import { formatV2 } from './v2';

/** Options for `new HAProxyMessageEncoder()`. */
export interface HAProxyMessageEncoderOptions {
  /** Add a CRC32C TLV to each version 2 header that has none. Off by default. */
  readonly checksum?: boolean;
}

const RULES: Rules<HAProxyMessageEncoderOptions> = { checksum: boolean };

/** The messages that `HAProxyMessageEncoder` encodes. */
type Encodable = HAProxyMessage | HAProxyDatagramPacket<Address | undefined>;

/**
 * Writes each {@link HAProxyMessage} as a header, and each {@link HAProxyDatagramPacket} as a
 * datagram that starts with one. Other messages pass by.
 */
export class HAProxyMessageEncoder extends MessageToMessageEncoder<Encodable> {
  /** One instance can serve many channels. */
  readonly sharable = true;
  readonly #addsChecksum: boolean;

  /** Throws if an option is unknown or invalid. */
  constructor(options: HAProxyMessageEncoderOptions = {}) {
    super();
    this.#addsChecksum = checkOptions(className(new.target), options, RULES).checksum ?? false;
  }

  /** Accepts `HAProxyMessage`s and `HAProxyDatagramPacket`s. Other messages pass by. */
  override acceptOutboundMessage(message: unknown): boolean {
    return message instanceof HAProxyMessage || message instanceof HAProxyDatagramPacket;
  }

  protected encode(ctx: ChannelHandlerContext, message: Encodable, out: unknown[]): void {
    const { alloc } = ctx;
    if (message instanceof HAProxyMessage) {
      const header = this.#format(message);
      out.push(alloc.buffer(header.length).writeBytes(header));
      return;
    }
    const { content, recipient, sender } = message;
    if (message.header.protocolVersion !== 2) {
      throw new EncoderError('A datagram can only carry a PROXY header of version 2');
    }
    const header = this.#format(message.header);
    const datagram: ByteBuf = alloc.buffer(header.length + content.readableBytes);
    // Pushed first, so that it is released if the content cannot be read.
    out.push(new DatagramPacket(datagram, recipient, sender));
    datagram.writeBytes(header).writeBytes(content, content.readerIndex, content.readableBytes);
  }

  #format(header: HAProxyHeader): Buffer {
    if (header instanceof HAProxyMessage && header.refCnt === 0) {
      throw new IllegalReferenceCountError(0);
    }
    // Validate a message's fields again, because JavaScript can change a readonly field.
    checkHeader(header);
    return header.protocolVersion === 1 ? formatV1(header) : formatV2(header, this.#addsChecksum);
  }
}
