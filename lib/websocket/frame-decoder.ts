// Reading frames, and joining them into messages: RFC 6455, section 5.
import { nextTurn, toError } from '../common';
import { ByteBuf, ByteToMessageDecoder, type ChannelHandlerContext } from '../index';
import { CloseCode, type CloseStatus, decodeStatus } from './close-status';
import { deflateBound, Inflater } from './deflate';
import { WebSocketProtocolError } from './errors';
import { Bit, LENGTH_16, LENGTH_64, MAX_SHORT_LENGTH, Opcode } from './frames';
import { advanceMaskKey, applyMask } from './mask';
import type { Settings } from './options';
import { PartialMessage, tooBig } from './partial-message';
import { checkText } from './utf8';

type Message = string | ByteBuf;

/** Takes what is not a message. */
export interface FrameListener {
  /** Whether the program still wants messages. */
  readonly takesMessages: boolean;
  onPing(payload: Buffer): void;
  onClose(status: CloseStatus): void;
  onFailure(error: Error): void;
}

const violation = (problem: string): Error =>
  new WebSocketProtocolError(CloseCode.ProtocolError, problem);

// Making a view costs as much as unmasking a short frame, so the frames of one read share theirs.
let viewed: ByteBuf | undefined;
let view: Buffer;

/** The bytes of `input`, by the same indexes. */
function viewOf(input: ByteBuf): Buffer {
  if (input !== viewed || view.length !== input.writerIndex) {
    view = input.asBuffer(0, input.writerIndex);
    viewed = input;
  }
  return view;
}

/**
 * Turns bytes into messages. A payload is consumed as it arrives, so that bad text or a compression
 * bomb is found at its first bad byte. It unmasks the input in place.
 */
export class WebSocketFrameDecoder extends ByteToMessageDecoder<Message> {
  /** Set by each read. The heartbeat clears it. */
  hasHeard = false;

  private readonly inflater: Inflater | undefined;
  private message: PartialMessage | undefined = undefined;
  /** Of the data frame that is being read: its bytes to come, their key, and whether it is final. */
  private remaining = 0;
  private key = 0;
  private isFinal = false;
  /** Whether the present batch of reads has given a message. */
  private hasDelivered = false;
  /** Nothing counts behind a close frame or a failure. */
  private isOver = false;

  constructor(
    private readonly settings: Settings,
    private readonly listener: FrameListener,
  ) {
    super({ paced: settings.deflate !== undefined });
    this.inflater = settings.deflate && new Inflater(settings.deflate.peerKeepsContext);
  }

  override handlerAdded(ctx: ChannelHandlerContext): void {
    super.handlerAdded(ctx);
    // Otherwise the channel would take a control frame for the start of a message.
    ctx.expectInput(false);
  }

  override channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.hasHeard = true;
    viewed = undefined;
    super.channelRead(ctx, message instanceof ByteBuf ? changeable(ctx, message) : message);
  }

  override channelReadComplete(ctx: ChannelHandlerContext): void {
    this.hasDelivered = false;
    super.channelReadComplete(ctx);
  }

  protected decode(ctx: ChannelHandlerContext, input: ByteBuf, out: Message[]): void {
    if (this.isOver) return void input.skipBytes(input.readableBytes);
    let message: Message | undefined;
    try {
      message = this.remaining > 0 ? this.readPayload(ctx, input) : this.readFrame(ctx, input);
    } catch (error) {
      this.stop(ctx, input);
      return this.listener.onFailure(toError(error));
    }
    if (message === undefined) return;
    this.hasDelivered = true;
    if (this.listener.takesMessages) out.push(message);
    else if (typeof message !== 'string') message.release();
  }

  /** What a lost connection has cut short is dropped. `socket.closed` tells of it, with 1006. */
  protected override decodeLast(_ctx: ChannelHandlerContext, input: ByteBuf): void {
    input.skipBytes(input.readableBytes);
  }

  protected override decoderRemoved(): void {
    this.message?.release();
    this.message = undefined;
    this.inflater?.close();
  }

  private stop(ctx: ChannelHandlerContext, input: ByteBuf): void {
    this.isOver = true;
    input.skipBytes(input.readableBytes);
    this.decoderRemoved();
    ctx.expectInput(false);
  }

  /** Consumes nothing until the header is whole, and for a control frame the payload too. */
  private readFrame(ctx: ChannelHandlerContext, input: ByteBuf): Message | undefined {
    const start = input.readerIndex;
    const available = input.readableBytes;
    if (available < 2) return undefined;
    const first = input.getUnsignedByte(start);
    const second = input.getUnsignedByte(start + 1);
    this.checkStart(first, second);

    let length = second & 0x7f;
    const lengthEnd = length === LENGTH_64 ? 10 : length === LENGTH_16 ? 4 : 2;
    const headerSize = this.settings.isServer ? lengthEnd + 4 : lengthEnd;
    if (available < headerSize) return undefined;
    if (length === LENGTH_16) length = input.getUnsignedShort(start + 2);
    else if (length === LENGTH_64) length = longLength(input, start + 2);
    const key = this.settings.isServer ? input.getInt(start + lengthEnd) : 0;
    const opcode = first & 0x0f;
    const isWhole = available >= headerSize + length;

    if (opcode >= Opcode.CLOSE) {
      if (isWhole) this.readControl(ctx, input.skipBytes(headerSize), opcode, length, key);
      return undefined;
    }
    const isCompressed = this.message?.isCompressed ?? (first & Bit.COMPRESSED) !== 0;
    this.checkLength(length, isCompressed);
    input.skipBytes(headerSize);
    this.isFinal = (first & Bit.FINAL) !== 0;
    if (this.message === undefined) {
      const isText = opcode === Opcode.TEXT;
      if (isWhole && this.isFinal && !isCompressed) return readWhole(input, length, key, isText);
      const { maxMessageSize } = this.settings;
      this.message = new PartialMessage(ctx.alloc, isText, isCompressed, maxMessageSize);
      // A graceful end waits for a message that has begun, but not for one after another.
      ctx.expectInput(!ctx.channel.isEnding);
    }
    this.remaining = length;
    this.key = key;
    return this.readPayload(ctx, input);
  }

  private checkStart(first: number, second: number): void {
    const opcode = first & 0x0f;
    const startsMessage = opcode === Opcode.TEXT || opcode === Opcode.BINARY;
    const allowed = startsMessage && this.inflater !== undefined ? Bit.COMPRESSED : 0;
    if ((first & Bit.RESERVED & ~allowed) !== 0) throw violation('A frame has a reserved bit set');
    const isMasked = (second & Bit.MASKED) !== 0;
    if (isMasked !== this.settings.isServer) {
      throw violation(isMasked ? "A server's frame is masked" : "A client's frame is not masked");
    }
    if (startsMessage) {
      if (this.message !== undefined) throw violation('A message begins inside another');
    } else if (opcode === Opcode.CONTINUATION) {
      if (this.message === undefined) throw violation('A continuation frame follows no message');
    } else if (opcode < Opcode.CLOSE || opcode > Opcode.PONG) {
      throw violation(`A frame has the reserved opcode ${opcode}`);
    } else if ((first & Bit.FINAL) === 0) {
      throw violation('A control frame is fragmented');
    } else if ((second & 0x7f) > MAX_SHORT_LENGTH) {
      throw violation(`A control frame is longer than ${MAX_SHORT_LENGTH} bytes`);
    }
  }

  private checkLength(length: number, isCompressed: boolean): void {
    const { maxMessageSize } = this.settings;
    const room = isCompressed
      ? deflateBound(maxMessageSize)
      : maxMessageSize - (this.message?.length ?? 0);
    if (length > room) throw tooBig(maxMessageSize);
  }

  /** Adds what has arrived of a data frame to the message. Returns the message if that ends it. */
  private readPayload(ctx: ChannelHandlerContext, input: ByteBuf): Message | undefined {
    const message = this.message!;
    const length = Math.min(this.remaining, input.readableBytes);
    if (length > 0) {
      const bytes = readUnmasked(input, length, this.key);
      this.key = advanceMaskKey(this.key, length);
      this.remaining -= length;
      if (message.isCompressed) this.inflater!.inflate(bytes, message);
      else message.append(bytes);
    }
    if (this.remaining > 0 || !this.isFinal) return undefined;
    if (message.isCompressed) this.inflater!.finish(message);
    const whole = message.finish();
    this.message = undefined;
    ctx.expectInput(false);
    return whole;
  }

  private readControl(
    ctx: ChannelHandlerContext,
    input: ByteBuf,
    opcode: number,
    length: number,
    key: number,
  ): void {
    const payload = readUnmasked(input, length, key);
    if (opcode === Opcode.PING) return this.answerPing(ctx, Buffer.from(payload));
    if (opcode === Opcode.PONG) return;
    const status = decodeStatus(payload);
    this.stop(ctx, input);
    this.listener.onClose(status);
  }

  /**
   * Peers use a ping to learn that their earlier messages have been answered. So async calls that are
   * ready go first. A pong waits for no slow call, since the peer would take that for a dead server.
   */
  private answerPing(ctx: ChannelHandlerContext, payload: Buffer): void {
    if (!this.hasDelivered || ctx.unfinishedCalls === 0) return this.listener.onPing(payload);
    this.hasDelivered = false;
    ctx.holdMessages();
    nextTurn(() =>
      ctx.run(() => {
        this.listener.onPing(payload);
        ctx.resumeMessages();
      }),
    );
  }
}

/** Takes ownership of `input`. Returns its bytes in a big-endian buffer that can be unmasked in place. */
function changeable(ctx: ChannelHandlerContext, input: ByteBuf): ByteBuf {
  if (input.isContiguous && !input.isReadOnly) return input.order('BE');
  try {
    return ctx.alloc.buffer(input.readableBytes).order('BE').writeBytes(input);
  } finally {
    input.release();
  }
}

function longLength(input: ByteBuf, index: number): number {
  const high = input.getInt(index);
  if (high < 0) throw violation("A frame's length has its highest bit set");
  return high * 2 ** 32 + input.getUnsignedInt(index + 4);
}

/** The result is a view of the input. */
function readUnmasked(input: ByteBuf, length: number, key: number): Buffer {
  const bytes = input.asBuffer(input.readerIndex, length);
  if (key !== 0) applyMask(bytes, 0, length, key);
  input.skipBytes(length);
  return bytes;
}

/** Reads the usual message: one plain frame that has arrived whole. Binary data is not copied. */
function readWhole(input: ByteBuf, length: number, key: number, isText: boolean): Message {
  const start = input.readerIndex;
  const isAscii = (isText || key !== 0) && applyMask(viewOf(input), start, length, key);
  if (!isText) return input.readRetainedSlice(length);
  if (!isAscii) checkText(viewOf(input).subarray(start, start + length));
  return input.readString(length, isAscii ? 'latin1' : 'utf8');
}
