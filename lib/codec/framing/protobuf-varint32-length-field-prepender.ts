import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import type {
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  Encodes,
  StreamWritable,
} from '../../channel';
import { type MakeHeader, prependHeader } from './prepend-header';

const MAX_VARINT_LENGTH = 5;

const varintHeader: MakeHeader = (alloc, payloadLength, room) =>
  alloc.buffer(MAX_VARINT_LENGTH + room).writeVarint(payloadLength);

/**
 * Puts a varint length before each `ByteBuf`, `Uint8Array`, string (as UTF-8) or `DatagramPacket`'s
 * content, as Protocol Buffers' `writeDelimitedTo` does. Writing a `FileRegion` fails with an
 * `UnsupportedMessageError`. Other messages pass by.
 */
export class ProtobufVarint32LengthFieldPrepender implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Encodes<StreamWritable, ByteBuf, 'passed'>;

  /** One instance can serve many channels. */
  readonly sharable = true;
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;

  /** Writes the length and the payload as one message. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    ctx.write(ctx.encodeOnce(varintHeader, message, this.#frame, ctx.alloc), promise);
  }

  readonly #frame = (message: unknown, alloc: ByteBufAllocator): unknown =>
    prependHeader(this, alloc, message, varintHeader);
}
