// Each frame has a 4-byte length before it.
//   request:  id (4 bytes), length of the method's name (1), the name, the argument
//   response: id (4 bytes), 0 for a result or 1 for an error (1), the result or the error's text
import {
  type ByteBuf,
  type Chain,
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  MessageToByteEncoder,
  MessageToMessageDecoder,
} from 'millrace';

/** With its length field. */
export const MAX_FRAME = 1024 * 1024;

export interface Request {
  readonly id: number;
  readonly method: string;
  readonly body: Buffer;
}

export interface Response {
  readonly id: number;
  readonly failed: boolean;
  readonly body: Buffer;
}

const frameDecoder = (): LengthFieldBasedFrameDecoder =>
  new LengthFieldBasedFrameDecoder({ maxFrameLength: MAX_FRAME, initialBytesToStrip: 4 });

/** The server's side, as a chain with two functions. */
export function serverChain(channel: Channel): Chain<Request, Response> {
  return channel
    .chain()
    .add(frameDecoder())
    .add(new LengthFieldPrepender())
    .map({
      decode: (frame) => ({
        id: frame.readUnsignedInt(),
        method: frame.readString(frame.readUnsignedByte()),
        body: frame.toBuffer(),
      }),
      encode: ({ id, failed, body }: Response) =>
        channel.alloc
          .buffer(5 + body.length)
          .writeInt(id)
          .writeBoolean(failed)
          .writeBytes(body),
    });
}

class RequestEncoder extends MessageToByteEncoder<Request> {
  protected encode(_ctx: ChannelHandlerContext, { id, method, body }: Request, out: ByteBuf): void {
    const length = Buffer.byteLength(method);
    if (length > 255) throw new RangeError("A method's name holds 255 bytes");
    out.writeInt(id).writeByte(length).writeString(method).writeBytes(body);
    if (out.readableBytes + 4 > MAX_FRAME) throw new RangeError(`A frame holds ${MAX_FRAME} bytes`);
  }
}

class ResponseDecoder extends MessageToMessageDecoder<ByteBuf, Response> {
  protected decode(_ctx: ChannelHandlerContext, frame: ByteBuf, out: Response[]): void {
    out.push({ id: frame.readUnsignedInt(), failed: frame.readBoolean(), body: frame.toBuffer() });
  }
}

/** The client's side, as handlers for any pipeline. */
export function clientCodec(): ChannelHandler[] {
  return [frameDecoder(), new LengthFieldPrepender(), new ResponseDecoder(), new RequestEncoder()];
}
