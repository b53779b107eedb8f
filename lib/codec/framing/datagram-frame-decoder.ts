import type { ByteBuf } from '../../buffer';
import { type ChannelHandlerContext, DatagramPacket } from '../../channel';
import { InvalidArgumentError } from '../../common';
import { DECODE_STEP, HAS_ENDED } from '../decoder-driver';
import { TooLongFrameError } from '../errors';
import { MessageToMessageDecoder } from '../message-to-message-decoder';
import { warnOfStream } from '../misuse';
import { END_DATAGRAM, FrameDecoder, RESET } from './frame-decoder';

/**
 * Cuts each datagram into frames, and passes each frame on as a packet with the datagram's
 * addresses. Every datagram is decoded alone, so bytes from different senders never mix. A datagram
 * gives at most one error, after its good frames.
 */
export class DatagramFrameDecoder extends MessageToMessageDecoder<DatagramPacket, DatagramPacket> {
  readonly #framer: FrameDecoder;

  /** `framer` is one of the library's frame decoders, and must not be in a pipeline itself. */
  constructor(framer: FrameDecoder) {
    super();
    if (!(framer instanceof FrameDecoder)) {
      const expected =
        'a length-field, varint, line, syslog, delimiter or fixed-length frame decoder';
      throw new InvalidArgumentError('framer', expected, framer);
    }
    this.#framer = framer;
    framer[HAS_ENDED] = true;
  }

  /** Accepts `DatagramPacket`s. Other messages pass by. */
  override acceptInboundMessage(message: unknown): boolean {
    warnOfStream(this, message, 'on a stream, add the frame decoder itself');
    return message instanceof DatagramPacket;
  }

  protected decode(
    ctx: ChannelHandlerContext,
    packet: DatagramPacket,
    out: DatagramPacket[],
  ): void {
    const frames: ByteBuf[] = [];
    try {
      // Read from a slice, because other holders of the packet share its reader index.
      this.#cut(ctx, packet.content.slice(), frames);
    } finally {
      this.#framer[RESET]();
      for (const frame of frames) out.push(packet.replace(frame));
    }
  }

  #cut(ctx: ChannelHandlerContext, input: ByteBuf, frames: ByteBuf[]): void {
    const step: ByteBuf[] = [];
    let tooLong: TooLongFrameError | undefined;
    for (let goesOn = true; goesOn && input.isReadable();) {
      const before = input.readableBytes;
      try {
        goesOn = this.#framer[DECODE_STEP](ctx, input, step);
      } catch (error) {
        // This is the only error after which the start of the next frame is known.
        if (!(error instanceof TooLongFrameError) || input.readableBytes === before) throw error;
        tooLong ??= error;
      }
      // A frame decoder gives at most one frame for each step.
      if (step.length > 0) frames.push(step.pop()!);
    }
    this.#framer[END_DATAGRAM](input, frames);
    if (tooLong) throw tooLong;
  }
}
