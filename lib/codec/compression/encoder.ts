import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer/byte-buf';
import { OutOfMemoryError } from '../../buffer/errors';
import { releaseIfLive } from '../../buffer/reference-counted';
import { Unpooled } from '../../buffer/unpooled';
import type {
  ChannelFuture,
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
} from '../../channel';
import { END_OUTPUT, SEND_HELD } from '../../channel/end-output';
import { schedule } from '../../channel/timer';
import { estimateSize, MESSAGE_OVERHEAD } from '../../channel/write-queue';
import { className } from '../../common/class-name';
import { checkFunction, IllegalStateError } from '../../common/errors';
import { checkOptions, milliseconds } from '../../common/options';
import { asCodecError, EncoderError } from '../errors';
import type { Compressor } from './compressor';
import { Gatherer } from './gatherer';

export interface CompressionEncoderOptions {
  /**
   * How many milliseconds closing the channel waits for the end of the stream to be sent. 10,000 by
   * default. With 0 it sends what the socket takes at once.
   */
  readonly closeTimeout?: number;
}

/**
 * Compresses every `ByteBuf`, `Uint8Array` and string that is written, as one stream. Other
 * messages pass by. Closing the channel, or shutting its output down, ends the stream first.
 * Removing this handler does not.
 */
export class CompressionEncoder implements ChannelHandler {
  readonly #gatherer: Gatherer;
  readonly #closeTimeout: number;
  #ctx: ChannelHandlerContext | undefined = undefined;
  /** The writes that have bytes in the gatherer. */
  #waiting: ChannelPromise[] = [];
  /** What those writes add to the channel's pending bytes. */
  #counted = 0;
  #lastWrite: ChannelFuture | undefined = undefined;
  /** Exists once the stream has ended, and is done when all of it has been sent. */
  #ending: ChannelPromise | undefined = undefined;
  /** Gathered bytes were lost, so the stream must neither go on nor appear complete. */
  #failure: Error | undefined = undefined;

  constructor(newCompressor: () => Compressor, options: CompressionEncoderOptions = {}) {
    checkFunction('newCompressor', newCompressor);
    checkOptions(className(new.target), options, { closeTimeout: milliseconds });
    this.#closeTimeout = options.closeTimeout ?? 10_000;
    this.#gatherer = new Gatherer(newCompressor());
  }

  /** Whether the stream has ended. Writes fail from then on. */
  get isClosed(): boolean {
    return this.#ending !== undefined || this.#ctx?.isRemoved === true;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#ctx = ctx;
  }

  handlerRemoved(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isOpen) this.#sendGathered(ctx);
    else if (this.#waiting.length > 0) this.#abandon(ctx, ctx.channel.closedChannelError());
    this.#gatherer.compressor.close();
  }

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    const isBytes =
      message instanceof ByteBuf || isUint8Array(message) || typeof message === 'string';
    if (!isBytes || !ctx.channel.isOpen) {
      this.#sendGathered(ctx);
      return void ctx.write(message, promise);
    }
    const gatherer = this.#gatherer;
    const heldBefore = gatherer.heldBytes;
    if (heldBefore > 0) {
      const length = estimateSize(message);
      if (!ctx.channel.writes.admit({ message, length, promise, next: undefined })) return;
    }
    const ready = this.#compress(ctx, message);
    if (heldBefore === 0 && gatherer.heldBytes === 0) {
      this.#lastWrite = promise;
      return void ctx.write(ready, promise);
    }
    if (ready.isReadable()) return this.#send(ctx, ready, promise);
    this.#waiting.push(promise);
    const added = gatherer.heldBytes - heldBefore + MESSAGE_OVERHEAD;
    this.#counted += added;
    ctx.channel.writes.addPending(added);
  }

  flush(ctx: ChannelHandlerContext): void {
    this.#sendGathered(ctx);
    ctx.flush();
  }

  /** Ends the stream and flushes, and leaves the channel open. It is done when all has been sent. */
  close(): ChannelFuture;
  /** The pipeline's call: ends the stream, waits for that to be sent, and closes the channel. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void;
  close(ctx?: ChannelHandlerContext, promise?: ChannelPromise): ChannelFuture | void {
    if (ctx !== undefined) return this.#closeChannel(ctx, promise!);
    if (this.#ending) return this.#ending;
    const own = this.#ctx;
    if (own?.channel.isOpen === false) {
      return own.newPromise().setFailure(own.channel.closedChannelError());
    }
    if (own?.isRemoved === false) return this.#end(own);
    throw new IllegalStateError(`The ${className(this)} is not in a pipeline`);
  }

  /** @internal */
  [END_OUTPUT](ctx: ChannelHandlerContext): void {
    // Later handlers may hold writes that belong in the stream.
    ctx.channel.flush();
    if (this.#ending || ctx.isRemoved || !ctx.channel.isActive) return;
    this.#end(ctx).addListener(({ cause }) => {
      if (cause instanceof EncoderError) ctx.channel.report(cause);
    });
  }

  /** @internal */
  [SEND_HELD](ctx: ChannelHandlerContext): void {
    this.#sendGathered(ctx);
  }

  /** Releases `message`, also if it throws. */
  #compress(ctx: ChannelHandlerContext, message: ByteBuf | Uint8Array | string): ByteBuf {
    let input = message instanceof ByteBuf ? message : undefined;
    try {
      if (this.#failure) throw this.#failure;
      if (this.#ending) throw new EncoderError('The compressed stream has ended');
      input ??=
        typeof message === 'string'
          ? ctx.alloc.buffer(Buffer.byteLength(message)).writeString(message)
          : Unpooled.wrappedBuffer(message);
      // The same buffer may be written to many channels, so its indexes are left alone.
      return this.#gatherer.add(input.duplicate(), ctx.alloc);
    } catch (error) {
      const failure = asCodecError(EncoderError, this, error);
      if (error instanceof OutOfMemoryError) this.#runOutOfMemory(ctx, failure);
      throw failure;
    } finally {
      releaseIfLive(input);
    }
  }

  /**
   * Writes `out`, which completes the waiting writes. It has the start of the write `latest`, too,
   * whose rest may be in the gatherer. The state is settled first, since a write can re-enter.
   */
  #send(ctx: ChannelHandlerContext, out: ByteBuf, latest?: ChannelPromise): void {
    const complete = this.#waiting;
    const counted = this.#counted;
    const { heldBytes } = this.#gatherer;
    this.#waiting = [];
    if (latest) (heldBytes > 0 ? this.#waiting : complete).push(latest);
    this.#counted = heldBytes;
    const isOwn = complete.length === 1 && heldBytes === 0 && !complete[0].isDone;
    const carrier = isOwn ? complete[0] : ctx.newPromise();
    if (!isOwn) {
      carrier.addListener(({ cause }) => {
        for (const promise of complete) settle(promise, cause);
        if (cause) latest?.tryFailure(cause);
      });
    }
    this.#lastWrite = carrier;
    ctx.channel.writes.handOver(counted - heldBytes, () => void ctx.write(out, carrier));
  }

  #sendGathered(ctx: ChannelHandlerContext): void {
    if (this.#gatherer.heldBytes === 0) return;
    let out: ByteBuf;
    try {
      out = this.#gatherer.drain(ctx.alloc);
    } catch (error) {
      const failure = asCodecError(EncoderError, this, error);
      if (error instanceof OutOfMemoryError) return this.#runOutOfMemory(ctx, failure);
      return this.#abandon(ctx, failure);
    }
    this.#send(ctx, out);
  }

  /** No writer can foresee this, and the peer could not tell that a piece is missing. */
  #runOutOfMemory(ctx: ChannelHandlerContext, cause: Error): void {
    this.#abandon(ctx, cause);
    ctx.channel.onOverflow(cause);
  }

  #abandon(ctx: ChannelHandlerContext, cause: Error): void {
    const waiting = this.#waiting;
    const counted = this.#counted;
    this.#failure = cause;
    this.#waiting = [];
    this.#counted = 0;
    this.#gatherer.discard();
    ctx.channel.writes.handOver(counted, () => {
      for (const promise of waiting) promise.tryFailure(cause);
    });
  }

  #end(ctx: ChannelHandlerContext): ChannelPromise {
    if (this.#ending) return this.#ending;
    const ending = (this.#ending = ctx.newPromise());
    this.#sendGathered(ctx);
    try {
      if (this.#failure) throw this.#failure;
      const trailer = this.#gatherer.compressor.finish(ctx.alloc);
      if (trailer.isReadable()) {
        ending.follow(ctx.write(trailer));
      } else {
        trailer.release();
        if (this.#lastWrite === undefined) ending.trySuccess();
        this.#lastWrite?.observe(({ cause }) => settle(ending, cause));
      }
    } catch (error) {
      ending.tryFailure(asCodecError(EncoderError, this, error));
    }
    ctx.flush();
    return ending;
  }

  #closeChannel(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    if (!ctx.channel.isActive) return void ctx.close(promise);
    ctx.channel.delayClose();
    const ending = this.#end(ctx);
    const giveUp = (): void => {
      const message = `The end of the stream was not sent within closeTimeout, ${this.#closeTimeout} ms`;
      ending.tryFailure(new EncoderError(message));
    };
    const timer = ending.isDone ? undefined : schedule(ctx.channel, this.#closeTimeout, giveUp);
    ending.addListener(({ cause }) => {
      clearTimeout(timer);
      // That a peer has gone, and cannot be sent the end, is no news to whoever is closing.
      if (cause instanceof EncoderError) ctx.channel.report(cause);
      ctx.close(promise);
    });
  }
}

function settle(promise: ChannelPromise, cause: Error | undefined): void {
  if (cause) promise.tryFailure(cause);
  else promise.trySuccess();
}
