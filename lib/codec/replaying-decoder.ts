import type { ByteBuf } from '../buffer';
import type { ChannelHandlerContext } from '../channel';
import { IllegalStateError } from '../common';
import { ByteToMessageDecoder, type ByteToMessageDecoderOptions } from './byte-to-message-decoder';
import { DECODE_LAST, DECODE_STEP, HAS_ENDED } from './decoder-driver';
import { checkSynchronous, releaseAll } from './misuse';
import { REPLAY, ReplayingBuffer } from './replaying-buffer';

/**
 * A decoder that you write as if all its bytes had arrived. Reading past the available bytes throws
 * a signal, which `decode` must not catch. The input then returns to the last checkpoint, and
 * `decode` runs again when more arrives. Each call must consume input or change `state`.
 *
 * `input.readableBytes` pretends that the input is endless, and `actualReadableBytes` is the true
 * count. Do not change, retain, release or duplicate `input`, or call its `toString()`, `slice()`
 * or `copy()` without a length. These cannot be replayed, so they throw.
 */
export abstract class ReplayingDecoder<
  State = undefined,
  Out = unknown,
> extends ByteToMessageDecoder<Out> {
  /** Which part of a message the decoder is reading. A replay does not undo a change to it. */
  protected state: State;

  #input: ByteBuf | undefined = undefined;
  #checkpoint = 0;

  /** `initialState` is the first value of `state`. Each channel needs its own decoder. */
  constructor(initialState?: State, options?: ByteToMessageDecoderOptions) {
    super(options);
    this.state = initialState as State;
  }

  /** Makes a replay start from the current reader index, and sets `state` if one is given. */
  protected checkpoint(...state: [state?: State]): void {
    this.#checkpoint = this.#input?.readerIndex ?? 0;
    if (state.length > 0) this.state = state[0] as State;
  }

  /** @internal */
  override [DECODE_STEP](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): boolean {
    const { state } = this;
    const start = input.readerIndex;
    const isComplete = this.#attempt(ctx, input, out, false);
    if (ctx.isRemoved || input.readerIndex > start || this.state !== state) return isComplete;
    if (out.length === 0 && (!isComplete || this[HAS_ENDED])) return false;
    if (isComplete && this[HAS_ENDED]) {
      // `decode` produced a last message without consuming the rest. Skip the rest to avoid a
      // repeat.
      input.skipBytes(input.readableBytes);
      return false;
    }
    releaseAll(out);
    throw new IllegalStateError(
      isComplete
        ? 'decode() must consume input or change the state'
        : 'decode() gave a message and then ran short with no checkpoint, so it would give it again',
    );
  }

  /** @internal */
  override [DECODE_LAST](ctx: ChannelHandlerContext, input: ByteBuf, out: Out[]): void {
    this.#attempt(ctx, input, out, true);
  }

  /** Returns false if the input ran short. */
  #attempt(ctx: ChannelHandlerContext, input: ByteBuf, out: Out[], isLast: boolean): boolean {
    const view = new ReplayingBuffer(input, this[HAS_ENDED]);
    this.#input = input;
    this.#checkpoint = input.readerIndex;
    try {
      if (isLast) checkSynchronous(this.decodeLast(ctx, view, out), 'decodeLast');
      else checkSynchronous(this.decode(ctx, view, out), 'decode');
      return true;
    } catch (thrown) {
      if (thrown !== REPLAY) throw thrown;
      input.readerIndex = this.#checkpoint;
      return false;
    } finally {
      this.#input = undefined;
    }
  }
}
