import { release } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import type { ChannelHandler, ChannelHandlerContext, Decodes } from '../channel';
import { asCodecError, DecoderError } from './errors';
import { fireEach } from './fire-each';
import { checkSynchronous } from './misuse';

const ignore = (): void => {};

/** The base for a handler that reads each message as any number of others. */
export abstract class MessageToMessageDecoder<
  In = unknown,
  Out = unknown,
> implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<In, Out>;

  /**
   * Whether the current batch has produced a message, for channels whose `autoRead` is off. It is
   * keyed by context, because a subclass may be sharable.
   */
  #batches: WeakMap<ChannelHandlerContext, boolean> | undefined = undefined;

  /**
   * Pushes any number of messages to `out`. `message` is released afterwards, so retain it if you
   * push it or a slice of it. If this throws, the messages pushed so far are passed on before the
   * error.
   */
  protected abstract decode(ctx: ChannelHandlerContext, message: In, out: Out[]): void;

  /** Whether to decode `message`. Refused messages pass by unchanged. Accepts all by default. */
  acceptInboundMessage(_message?: unknown): boolean {
    return true;
  }

  /**
   * Calls `decode`, releases `message`, and passes the results on. An override must call `super`.
   */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const out: unknown[] = [];
    let hasFailed = false;
    try {
      if (this.acceptInboundMessage(message)) {
        checkSynchronous(this.decode(ctx, message as In, out as Out[]), 'decode');
        release(message);
      } else {
        out.push(message);
      }
    } catch (error) {
      hasFailed = true;
      releaseIfLive(message);
      throw asCodecError(DecoderError, this, error);
    } finally {
      // An error follows at once, and must not overtake messages that wait for another turn.
      if (out.length === 1) ctx.fireChannelRead(out[0]);
      else fireEach(ctx, out, hasFailed ? undefined : ignore);
      if (!ctx.core.input.isAuto) {
        const batches = (this.#batches ??= new WeakMap());
        if (batches.get(ctx) !== true) batches.set(ctx, out.length > 0);
        // A removed handler does not receive channelReadComplete.
        if (ctx.isRemoved) this.#endBatch(ctx);
      }
    }
  }

  /**
   * With `autoRead` off, asks for more input if the batch gave no message. An override must call
   * `super`.
   */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#endBatch(ctx);
    ctx.fireChannelReadComplete();
  }

  #endBatch(ctx: ChannelHandlerContext): void {
    const isStarved = this.#batches?.get(ctx) === false;
    this.#batches?.delete(ctx);
    // The read() that asked for a message has not been answered yet.
    if (isStarved && !ctx.core.input.isAuto) ctx.read();
  }
}
