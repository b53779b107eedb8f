import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import type { ChannelHandler, ChannelHandlerContext, ChannelPromise, Encodes } from '../../channel';
import { checkOptions, className, rule, type Rules } from '../../common';
import { asCodecError, EncoderError } from '../errors';

/** Options for `new StringEncoder()`. */
export interface StringEncoderOptions {
  /** Any encoding that `Buffer` knows. `'utf8'` by default. */
  readonly encoding?: BufferEncoding;
}

const RULES: Rules<StringEncoderOptions> = {
  encoding: rule("one of Buffer's encodings, such as 'utf8', 'utf16le' or 'latin1'", (value) =>
    Buffer.isEncoding(value as string),
  ),
};

/** Writes each string as a `ByteBuf`. Other messages pass by. */
export class StringEncoder implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Encodes<string, ByteBuf, 'passed'>;

  readonly sharable = true;
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;
  readonly #encoding: BufferEncoding;

  /** One instance can serve many channels. Throws if an option or the encoding is unknown. */
  constructor(options: StringEncoderOptions = {}) {
    this.#encoding = checkOptions(className(new.target), options, RULES).encoding ?? 'utf8';
  }

  /** Encodes a string into a new buffer. Other messages pass by. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (typeof message !== 'string') return void ctx.write(message, promise);
    ctx.write(ctx.encodeOnce(this.#encoding, message, this.#encode, ctx.alloc), promise);
  }

  readonly #encode = (text: string, alloc: ByteBufAllocator): ByteBuf => {
    const bytes = alloc.buffer(Buffer.byteLength(text, this.#encoding));
    try {
      return bytes.writeString(text, this.#encoding);
    } catch (error) {
      bytes.release();
      throw asCodecError(EncoderError, this, error);
    }
  };
}
