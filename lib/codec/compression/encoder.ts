import { isUint8Array } from 'node:util/types';
import { ByteBuf, OutOfMemoryError, Unpooled } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import {
  type ChannelFuture,
  type ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  ClosedChannelError,
  DatagramPacket,
  type Encodes,
  FileRegion,
  PendingBytes,
  type StreamWritable,
  UnsupportedMessageError,
} from '../../channel';
import {
  checkFunction,
  checkOptions,
  className,
  sizeOf,
  IllegalStateError,
  InvalidArgumentError,
  isBody,
  milliseconds,
} from '../../common';
import { asCodecError, EncoderError } from '../errors';
import { warnOfPlace } from '../misuse';
import type { Compressor } from './compressor';
import { Gatherer } from './gatherer';

/** The options that every compression encoder takes. */
export interface CompressionEncoderOptions {
  /**
   * How many milliseconds closing the channel waits for the end of the stream to be sent. 10,000 by
   * default. With 0 it sends what the socket takes at once.
   *
   * When the time is up, the encoder reports an `EncoderError` and the channel closes.
   */
  readonly closeTimeout?: number;
}

/**
 * Compresses every `ByteBuf`, `Uint8Array` and string that is written, as one stream. Other
 * messages pass by, except that writing a `FileRegion` fails. Closing the channel, or shutting its
 * output down, ends the stream first. Removing this handler does not.
 *
 * A `DatagramPacket` passes with one warning. A write above LZ4's `maxEncodeSize` fails alone, but
 * running out of memory resets the connection.
 */
export class CompressionEncoder implements ChannelHandler {
  /** Tells `channel.chain()` what this handler takes and writes. It has no value at run time. */
  declare readonly chainTypes?: Encodes<StreamWritable, ByteBuf, 'passed'>;

  readonly #gatherer: Gatherer;
  readonly #closeTimeout: number;
  #ctx: ChannelHandlerContext | undefined = undefined;
  /** The writes that have bytes in the gatherer. */
  #waiting: ChannelPromise[] = [];
  /** The bytes that the waiting writes add to the channel's pending bytes. */
  #pending!: PendingBytes;
  #lastWrite: ChannelFuture | undefined = undefined;
  /** Exists once the stream has ended, and is done when all of it has been sent. */
  #ending: ChannelPromise | undefined = undefined;
  /** The future of `#ending` that callers listen to. */
  #ended: ChannelFuture | undefined = undefined;
  /** Set if gathered bytes were lost. The stream must then neither continue nor appear complete. */
  #failure: Error | undefined = undefined;
  #hasReported = false;

  /** Calls `newCompressor` once, for the stream of this handler. */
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

  /** Ties this encoder to its channel. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#ctx = ctx;
    this.#pending = new PendingBytes(ctx);
  }

  /** Writes the gathered bytes now, before they could pass through a handler that replaces this one. */
  handlerRemoving(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isOpen) this.#sendGathered(ctx);
  }

  /** Closes the compressor, without writing a trailer. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isOpen) this.#sendGathered(ctx);
    else if (this.#waiting.length > 0) this.#abandon(ctx.channel.closedError!);
    this.#gatherer.compressor.close();
  }

  /**
   * Whether to compress `message`. Override it to let some bytes pass on untouched, behind all that
   * was written before them. Only a `ByteBuf`, `Uint8Array` or string is ever compressed.
   */
  acceptOutboundMessage(message?: unknown): boolean {
    return isBytes(message);
  }

  /** Compresses `message` and releases it, or passes it on. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!ctx.channel.isOpen || !this.#takes(message)) {
      this.#sendGathered(ctx);
      return void ctx.write(message, promise);
    }
    const gatherer = this.#gatherer;
    const heldBefore = gatherer.heldBytes;
    const refusal = heldBefore > 0 ? this.#pending.admit(sizeOf(message)) : undefined;
    if (refusal) {
      releaseIfLive(message);
      throw refusal;
    }
    const ready = this.#compress(ctx, message);
    if (heldBefore === 0 && gatherer.heldBytes === 0) {
      this.#lastWrite = promise;
      return void ctx.write(ready, promise);
    }
    if (ready.isReadable()) return this.#send(ctx, ready, promise);
    this.#waiting.push(promise);
    this.#pending.add(gatherer.heldBytes - heldBefore + PendingBytes.PER_WRITE);
  }

  /** Compresses the gathered bytes and flushes, so that the peer can read all that was written. */
  flush(ctx: ChannelHandlerContext): void {
    this.#sendGathered(ctx);
    ctx.flush();
  }

  /** Ends the stream and flushes, and leaves the channel open. It is done when all has been sent. */
  close(promise?: ChannelPromise): ChannelFuture;
  /** The pipeline's call: ends the stream, waits for that to be sent, and closes the channel. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void;
  close(
    first?: ChannelHandlerContext | ChannelPromise,
    promise?: ChannelPromise,
  ): ChannelFuture | void {
    if (first instanceof ChannelHandlerContext) return this.#closeChannel(first, promise!);
    if (first === undefined) return this.#endAlone();
    if (!(first instanceof ChannelPromise) || first.isDone) {
      throw new InvalidArgumentError('promise', 'a ChannelPromise that is not done yet', first);
    }
    first.follow(this.#endAlone());
    return first;
  }

  /** Ends the stream before the output is shut down. */
  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    const { channel } = ctx;
    // Writes that were unflushed when the peer finished will fail, leaving the stream incomplete.
    const isCut =
      this.#waiting.length > 0 && channel.isInputShutdown && !channel.getOption('allowHalfOpen');
    if (!this.#ending && channel.isActive && !isCut) {
      this.#end(ctx).addListener(({ cause }) => this.#report(ctx, cause));
    }
    ctx.closeOutput(promise);
  }

  /** Whether to compress `message`. If this throws, `message` has been released. */
  #takes(message: unknown): message is StreamBytes {
    // Whatever a subclass accepts, the file's raw bytes would break the stream.
    if (message instanceof FileRegion) {
      throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
    }
    if (message instanceof DatagramPacket) {
      const remedy = 'compress packet.content in a MessageToMessageEncoder instead';
      warnOfPlace(this, 'passes each DatagramPacket on uncompressed', remedy);
    } else if (isBody(message)) {
      warnOfPlace(this, 'passes a stream on uncompressed', 'add a ChunkedWriteHandler after it');
    }
    try {
      return this.acceptOutboundMessage(message) && isBytes(message);
    } catch (error) {
      releaseIfLive(message);
      throw asCodecError(EncoderError, this, error);
    }
  }

  #endAlone(): ChannelFuture {
    if (this.#ending) return this.#ended!;
    const ctx = this.#ctx;
    if (ctx?.channel.isOpen === false) return ctx.newPromise().setFailure(ctx.channel.closedError);
    if (ctx?.isRemoved === false) return this.#end(ctx);
    throw new IllegalStateError(`The ${className(this)} is not in a pipeline`);
  }

  /** Releases `message`, also if it throws. */
  #compress(ctx: ChannelHandlerContext, message: StreamBytes): ByteBuf {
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
   * Writes `out`, which completes the waiting writes. `out` also holds the start of the write
   * `latest`, whose rest may be in the gatherer. The state is updated first, because a write can
   * re-enter.
   */
  #send(ctx: ChannelHandlerContext, out: ByteBuf, latest?: ChannelPromise): void {
    const complete = this.#waiting;
    const { heldBytes } = this.#gatherer;
    this.#waiting = [];
    if (latest) (heldBytes > 0 ? this.#waiting : complete).push(latest);
    const isOwn = complete.length === 1 && heldBytes === 0 && !complete[0].isDone;
    const carrier = isOwn ? complete[0] : ctx.newPromise();
    if (!isOwn) {
      carrier.addListener(({ cause }) => {
        for (const promise of complete) settle(promise, cause);
        if (cause) latest?.tryFailure(cause);
      });
    }
    this.#lastWrite = carrier;
    this.#pending.remove(this.#pending.count - heldBytes, () => void ctx.write(out, carrier));
  }

  #sendGathered(ctx: ChannelHandlerContext): void {
    if (this.#gatherer.heldBytes === 0) return;
    let out: ByteBuf;
    try {
      out = this.#gatherer.drain(ctx.alloc);
    } catch (error) {
      const failure = asCodecError(EncoderError, this, error);
      if (error instanceof OutOfMemoryError) return this.#runOutOfMemory(ctx, failure);
      return this.#abandon(failure);
    }
    this.#send(ctx, out);
  }

  /**
   * Fails the whole stream after running out of memory, because the peer could not detect the gap.
   */
  #runOutOfMemory(ctx: ChannelHandlerContext, cause: Error): void {
    this.#abandon(cause);
    ctx.channel.reset(cause);
  }

  #abandon(cause: Error): void {
    const waiting = this.#waiting;
    this.#failure = cause;
    this.#waiting = [];
    this.#gatherer.discard();
    this.#pending.remove(this.#pending.count, () => {
      for (const promise of waiting) promise.tryFailure(cause);
    });
  }

  #end(ctx: ChannelHandlerContext): ChannelFuture {
    if (this.#ended) return this.#ended;
    const ending = (this.#ending = ctx.newPromise());
    const ended = (this.#ended = ending.asFuture());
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
    return ended;
  }

  #closeChannel(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    if (!ctx.channel.isActive) return void ctx.close(promise);
    ctx.lingerOnClose({ timeout: this.#closeTimeout });
    this.#end(ctx).addListener(({ cause }) => {
      // The channel closes with a cause of this class only when it has run out of time.
      const isLate =
        cause instanceof ClosedChannelError && cause === ctx.channel.closedError?.cause;
      this.#report(ctx, isLate ? new EncoderError(cause.message) : cause);
    });
    ctx.close(promise);
  }

  /** Reports only encoding errors, once. A peer that has gone is no error while closing. */
  #report(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    if (!(cause instanceof EncoderError) || this.#hasReported) return;
    this.#hasReported = true;
    ctx.pipeline.fireExceptionCaught(cause);
  }
}

type StreamBytes = ByteBuf | Uint8Array | string;

function isBytes(message: unknown): message is StreamBytes {
  return message instanceof ByteBuf || isUint8Array(message) || typeof message === 'string';
}

function settle(promise: ChannelPromise, cause: Error | undefined): void {
  if (cause) promise.tryFailure(cause);
  else promise.trySuccess();
}
