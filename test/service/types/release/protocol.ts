// Each frame has a 4-byte length before it.
//   request:  id (4 bytes), length of the method's name (1), the name, the argument
//   response: id (4 bytes), 0 for a result or 1 for an error (1), the result or the error's text
import {
  type ByteBuf,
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

abstract class FrameEncoder<Message> extends MessageToByteEncoder<Message> {
  protected abstract fill(message: Message, out: ByteBuf): void;

  protected encode(_ctx: ChannelHandlerContext, message: Message, out: ByteBuf): void {
    this.fill(message, out);
    if (out.readableBytes + 4 > MAX_FRAME) throw new RangeError(`A frame holds ${MAX_FRAME} bytes`);
  }
}

class RequestEncoder extends FrameEncoder<Request> {
  protected fill({ id, method, body }: Request, out: ByteBuf): void {
    const length = Buffer.byteLength(method);
    if (length > 255) throw new RangeError("A method's name holds 255 bytes");
    out.writeInt(id).writeByte(length).writeString(method).writeBytes(body);
  }
}

class RequestDecoder extends MessageToMessageDecoder<ByteBuf, Request> {
  protected decode(_ctx: ChannelHandlerContext, frame: ByteBuf, out: Request[]): void {
    const id = frame.readUnsignedInt();
    const method = frame.readString(frame.readUnsignedByte());
    out.push({ id, method, body: frame.toBuffer() });
  }
}

class ResponseEncoder extends FrameEncoder<Response> {
  protected fill({ id, failed, body }: Response, out: ByteBuf): void {
    out.writeInt(id).writeBoolean(failed).writeBytes(body);
  }
}

class ResponseDecoder extends MessageToMessageDecoder<ByteBuf, Response> {
  protected decode(_ctx: ChannelHandlerContext, frame: ByteBuf, out: Response[]): void {
    out.push({ id: frame.readUnsignedInt(), failed: frame.readBoolean(), body: frame.toBuffer() });
  }
}

function framing(): ChannelHandler[] {
  return [
    new LengthFieldBasedFrameDecoder({ maxFrameLength: MAX_FRAME, initialBytesToStrip: 4 }),
    new LengthFieldPrepender(),
  ];
}

export function serverCodec(): ChannelHandler[] {
  return [...framing(), new RequestDecoder(), new ResponseEncoder()];
}

export function clientCodec(): ChannelHandler[] {
  return [...framing(), new ResponseDecoder(), new RequestEncoder()];
}
