import type { ByteBuf } from '../../buffer';
import { MAX_CAPACITY } from '../../buffer/internal';
import type { ChannelHandlerContext } from '../../channel';
import { checkOptions, className, integer, required, type Rules } from '../../common';
import { FRAME_RULES, FrameDecoder, type FrameDecoderOptions } from './frame-decoder';

/** Options for `new FixedLengthFrameDecoder()`. Only `frameLength` is required. */
export interface FixedLengthFrameDecoderOptions extends FrameDecoderOptions {
  /** The size of every frame, in bytes. */
  readonly frameLength: number;
}

const RULES: Rules<FixedLengthFrameDecoderOptions> = {
  frameLength: required(integer(1, MAX_CAPACITY)),
  ...FRAME_RULES,
};

/** Cuts a stream into frames of one length. */
export class FixedLengthFrameDecoder extends FrameDecoder {
  readonly #frameLength: number;

  /** Each channel needs its own decoder. Throws if an option is missing, unknown or invalid. */
  constructor(options: FixedLengthFrameDecoderOptions) {
    const { frameLength } = checkOptions(className(new.target), options, RULES);
    super(options, frameLength);
    this.#frameLength = frameLength;
  }

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (input.isReadable(this.#frameLength)) out.push(input.readRetainedSlice(this.#frameLength));
  }
}
