import { isUint8Array } from 'node:util/types';
import { releaseIfLive } from '../common';
import {
  ByteBuf,
  type ChannelHandlerContext,
  type StreamWritable,
  UnsupportedMessageError,
} from '../index';
import { Deflater } from './deflate';
import { encodeFrame, opcodeOf } from './frames';
import type { Settings } from './options';

/** Makes one frame of each message. It keeps no state unless it compresses. */
export class FrameEncoder {
  private static readonly PLAIN_SERVER = new FrameEncoder(false, undefined);
  private static readonly PLAIN_CLIENT = new FrameEncoder(true, undefined);

  /** Encoders with the same format share a topic's frames. A mask or a context rules that out. */
  private readonly format: string | undefined;

  private constructor(
    private readonly isMasked: boolean,
    private readonly deflater: Deflater | undefined,
  ) {
    if (!isMasked) this.format = deflater === undefined ? 'websocket' : deflater.format;
  }

  static for({ isServer, deflate }: Settings): FrameEncoder {
    if (deflate !== undefined) return new FrameEncoder(!isServer, new Deflater(deflate));
    return isServer ? FrameEncoder.PLAIN_SERVER : FrameEncoder.PLAIN_CLIENT;
  }

  /** Takes ownership of `message`, also if it throws. The caller owns the frame. */
  encode(ctx: ChannelHandlerContext, message: unknown): ByteBuf {
    const { format } = this;
    if (format === undefined) return this.frame(message, ctx);
    return ctx.encodeOnce(format, message, this.frame, ctx);
  }

  private readonly frame = (message: unknown, { alloc }: ChannelHandlerContext): ByteBuf => {
    try {
      if (!isPayload(message)) {
        throw new UnsupportedMessageError(message, 'a string, a ByteBuf or a Uint8Array');
      }
      if (this.deflater !== undefined) return this.deflater.encode(alloc, message, this.isMasked);
      return encodeFrame(alloc, opcodeOf(message), message, this.isMasked);
    } finally {
      if (typeof message !== 'string') releaseIfLive(message);
    }
  };

  close(): void {
    this.deflater?.close();
  }
}

function isPayload(message: unknown): message is StreamWritable {
  return typeof message === 'string' || message instanceof ByteBuf || isUint8Array(message);
}
