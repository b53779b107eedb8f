import { ByteBuf } from '../../buffer';
import type { ChannelHandlerContext, Decodes, ScheduledTask } from '../../channel';
import {
  checkOptions,
  className,
  integer,
  InvalidArgumentError,
  milliseconds,
  oneOf,
  type Rules,
} from '../../common';
import { ByteToMessageDecoder } from '../byte-to-message-decoder';
import { DATAGRAM_REMEDY, PASS_ON } from '../decoder-driver';
import { detect, type HAProxyDetection } from './detection';
import { HAProxyProtocolError, HAProxyTimeoutError } from './errors';
import type { HAProxyHeader } from './header';
import { HAProxyMessage, PARSED } from './message';
import { readV1 } from './v1';
import { MAX_V2_HEADER, readV2, V2_HEAD } from './v2';

/** Options for `new HAProxyMessageDecoder()`. */
export interface HAProxyMessageDecoderOptions {
  /** How long an active channel may take over its header, in ms. 5000 by default; 0 is no limit. */
  readonly timeout?: number;
  /** The longest version 2 header. By default 65,551 bytes, the most that the format allows. */
  readonly maxHeaderLength?: number;
  /** Accept only this version. By default both are accepted. */
  readonly protocolVersion?: 1 | 2;
}

/** @internal */
export const HEADER_RULES: Rules<HAProxyMessageDecoderOptions> = {
  timeout: milliseconds,
  maxHeaderLength: integer(V2_HEAD, MAX_V2_HEADER),
  protocolVersion: oneOf(1, 2),
};

/**
 * Reads the PROXY header that starts a connection, passes it on as an {@link HAProxyMessage}, and
 * removes itself. A header that is bad, missing or late is an error, and closes the channel.
 * Anyone can write a header, so use it only where nobody but your proxies can connect.
 *
 * - A connection that ends without sending a byte is not an error.
 * - Handlers that you add on seeing the message get the bytes after the header. If you close the
 *   channel instead, no handler gets them.
 *
 * It differs from Netty's decoder in these ways:
 *
 * - Version 1 accepts port 0 and mixed IP families. It refuses leading zeros, brackets, zones and a
 *   trailing space.
 * - A header has a deadline, and is refused at its first bad byte. An incomplete header is an
 *   error, and every error closes the channel.
 * - CRC32C is checked. The encoder writes it with `checksum: true`.
 * - `'LOCAL'` and `'UNKNOWN'` headers keep their TLVs, if those can be parsed.
 * - TLVs must fill the header exactly, and an empty last TLV is kept. TLVs inside an SSL TLV are
 *   not repeated in the main list.
 * - `maxHeaderLength` replaces `maxTlvSize`.
 */
export class HAProxyMessageDecoder extends ByteToMessageDecoder<HAProxyMessage> {
  declare readonly chainTypes?: Decodes<ByteBuf, HAProxyMessage | ByteBuf, 'passed'>;

  readonly #timeout: number;
  readonly #maxLength: number;
  readonly #version: 1 | 2 | undefined;
  #timer: ScheduledTask | undefined = undefined;
  #hasFailed = false;
  #isDone = false;

  /** Each connection needs its own decoder. Throws if an option is unknown or invalid. */
  constructor(options: HAProxyMessageDecoderOptions = {}) {
    super();
    checkOptions(className(new.target), options, HEADER_RULES);
    this.#timeout = options.timeout ?? 5000;
    this.#maxLength = options.maxHeaderLength ?? MAX_V2_HEADER;
    this.#version = options.protocolVersion;
  }

  /** Whether the readable bytes start with the signature of a header. It consumes none. */
  static detectProtocol(input: ByteBuf): HAProxyDetection {
    if (!(input instanceof ByteBuf)) throw new InvalidArgumentError('input', 'a ByteBuf', input);
    return detect(input);
  }

  /** Starts the `timeout` if the channel is already active. */
  override handlerAdded(ctx: ChannelHandlerContext): void {
    super.handlerAdded(ctx);
    if (ctx.channel.isActive) this.#startTimer(ctx);
  }

  /** Starts the `timeout`, and passes the event on. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#startTimer(ctx);
    ctx.fireChannelActive();
  }

  protected override decoderRemoved(): void {
    this.#timer?.cancel();
  }

  protected decode(ctx: ChannelHandlerContext, input: ByteBuf): void {
    if (this.#isDone) return void ctx.pipeline.remove(this);
    try {
      const header = this.#hasFailed ? undefined : this.#read(input);
      if (header) this.#deliver(ctx, header, input);
    } catch (error) {
      this.#fail(ctx, error);
    }
    if (this.#hasFailed) input.skipBytes(input.readableBytes);
  }

  protected override decodeLast(ctx: ChannelHandlerContext, input: ByteBuf): void {
    // Port probes connect and close without sending anything, so that is not an error.
    if (!input.isReadable() || this.#isDone) return;
    const reason = `the input ended after ${input.readableBytes} bytes of it`;
    this.#fail(ctx, new HAProxyProtocolError('length', reason));
  }

  /** @internal */
  override get [DATAGRAM_REMEDY](): string {
    return 'use an HAProxyDatagramDecoder';
  }

  #read(input: ByteBuf): HAProxyHeader | undefined {
    const { state, protocolVersion } = detect(input);
    if (state === 'INVALID') {
      throw new HAProxyProtocolError('signature', 'the connection starts with something else');
    }
    if (protocolVersion === undefined) return undefined;
    if (protocolVersion !== (this.#version ?? protocolVersion)) {
      const reason = `${protocolVersion} came, and only ${this.#version} is accepted`;
      throw new HAProxyProtocolError('protocolVersion', reason);
    }
    return protocolVersion === 1 ? readV1(input) : readV2(input, this.#maxLength);
  }

  /**
   * The decoder removes itself after passing the header on, so that handlers added in response
   * receive the payload.
   */
  #deliver(ctx: ChannelHandlerContext, header: HAProxyHeader, payload: ByteBuf): void {
    this[PASS_ON](ctx, new HAProxyMessage(header, PARSED));
    // A handler that closes the channel on seeing the header has refused the client, so drop the
    // payload.
    if (ctx.core.isClosing) payload.skipBytes(payload.readableBytes);
    this.#isDone = true;
    this.#timer?.cancel();
    // A hand-over holds the decoder, and takes the payload from it.
    if (!ctx.isRemoved && ctx.gate?.isHeld !== true) ctx.pipeline.remove(this);
  }

  #startTimer(ctx: ChannelHandlerContext): void {
    if (this.#timeout === 0) return;
    this.#timer ??= ctx.schedule(this.#timeout, () => {
      if (ctx.channel.isOpen) this.#fail(ctx, new HAProxyTimeoutError(this.#timeout));
    });
  }

  #fail(ctx: ChannelHandlerContext, error: unknown): void {
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    ctx.raise(error);
    ctx.close();
  }
}
