// RESP2, the Redis protocol, without nested arrays or inline commands. Strings are latin1, which has
// one character for each byte, so binary keys and values pass unchanged.
import {
  type ByteBuf,
  ByteToMessageDecoder,
  type Chain,
  type Channel,
  type ChannelHandlerContext,
  CorruptedFrameError,
  TooLongFrameError,
} from 'millrace';

type Scalar = string | number | null | { readonly status: string } | { readonly error: string };
export type Value = Scalar | Scalar[];

/** For all the strings of one message together. */
export const MAX_BYTES = 1024 * 1024;
const MAX_ITEMS = 1024;
const MAX_LINE = 512;
const LF = 10;

function parseLength(text: string, limit: number): number {
  if (!/^\d+$/.test(text)) throw new CorruptedFrameError('invalid length');
  if (Number(text) > limit) throw new TooLongFrameError(`length ${text} exceeds ${limit}`);
  return Number(text);
}

/** Consumes one line or string for each call, so that nothing is parsed twice. */
class RespDecoder extends ByteToMessageDecoder<Value> {
  private array: { readonly items: Scalar[]; readonly length: number } | undefined;
  /** Set between a string's header and its bytes. */
  private stringLength: number | undefined;
  private bytesLeft = MAX_BYTES;
  private hasFailed = false;

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: Value[]): void {
    // After an error, there is no telling where the next message starts.
    if (this.hasFailed) return void input.skipBytes(input.readableBytes);
    try {
      const { stringLength, array } = this;
      let value: Value | undefined =
        stringLength === undefined ? this.readLine(input) : this.readString(input, stringLength);
      if (value === undefined) return;
      if (array !== undefined) {
        if (array.items.push(value) < array.length) return;
        value = array.items;
      }
      this.array = undefined;
      this.bytesLeft = MAX_BYTES;
      out.push(value);
    } catch (error) {
      this.hasFailed = true;
      throw error;
    }
  }

  /** Drops a message that is cut short, as Redis does. */
  protected override decodeLast(): void {}

  private readLine(input: ByteBuf): Scalar | undefined {
    const length = input.bytesBefore(Math.min(input.readableBytes, MAX_LINE), LF);
    if (length < 0 && input.readableBytes < MAX_LINE) return undefined;
    if (length < 0) throw new TooLongFrameError(`a line exceeds ${MAX_LINE} bytes`);
    const line = input.readString(length + 1, 'latin1');
    if (!line.endsWith('\r\n')) throw new CorruptedFrameError('expected CRLF');
    const [type, text] = [line[0], line.slice(1, -2)];
    if (type === '+') return { status: text };
    if (type === '-') return { error: text };
    if (type === ':' && /^-?\d+$/.test(text)) return Number(text);
    if ((type === '$' || type === '*') && text === '-1') return null;
    if (type === '$') {
      this.stringLength = parseLength(text, this.bytesLeft);
      this.bytesLeft -= this.stringLength;
    } else if (type === '*' && this.array === undefined) {
      const count = parseLength(text, MAX_ITEMS);
      // Redis ignores an empty command too.
      if (count > 0) this.array = { items: [], length: count };
    } else throw new CorruptedFrameError('unexpected type');
    return undefined;
  }

  private readString(input: ByteBuf, length: number): string | undefined {
    if (input.readableBytes < length + 2) return undefined;
    const text = input.readString(length, 'latin1');
    if (input.readString(2, 'latin1') !== '\r\n') throw new CorruptedFrameError('expected CRLF');
    this.stringLength = undefined;
    return text;
  }
}

function format(value: Value): string {
  if (value === null) return '$-1\r\n';
  if (typeof value === 'string') return `$${value.length}\r\n${value}\r\n`;
  if (typeof value === 'number') return `:${value}\r\n`;
  if (Array.isArray(value)) return `*${value.length}\r\n${value.map(format).join('')}`;
  const line = 'status' in value ? `+${value.status}` : `-${value.error}`;
  // An error may quote the client, whose line breaks would end it early.
  return `${line.replace(/[\r\n]/g, ' ')}\r\n`;
}

/** All connections share this function, so a thread encodes a topic's message only once. */
const encode = (value: Value): Buffer => Buffer.from(format(value), 'latin1');

/** The chain of a server or of a client. */
export function respChain(channel: Channel): Chain<Value, Value> {
  return channel.chain().add(new RespDecoder()).map({ encode });
}
