import { isUint8Array } from 'node:util/types';
import { releaseIfLive } from '../../buffer/internal';
import {
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  FileRegion,
  PendingBytes,
  type PendingWrite,
  PendingWriteQueue,
} from '../../channel';
import { estimateSize } from '../../channel/internal';
import {
  discardBody,
  holdBody,
  IllegalStateError,
  isBody,
  nextTurn,
  now,
  type Pulled,
  toError,
} from '../../common';
import { Transfer } from './transfer';

/** For how many milliseconds one channel pulls chunks before the event loop gets a turn. */
const MAX_RUN = 1;

/**
 * Sends a `Readable`, a web `ReadableStream` or any async iterable, at the peer's pace. Each chunk is
 * written through the earlier handlers, so add this one after TLS, compressors and encoders. A
 * `FileRegion` is read in chunks if an earlier handler has a `write`, and otherwise goes to `sendfile`.
 *
 * The handler owns a body once it is written, and destroys one that it cannot send. Later writes wait
 * behind the body, and the channel is not writable meanwhile. A body that fails before its first
 * chunk fails its write alone. A later failure, or `close()`, cuts the connection off.
 * `shutdownOutput()` waits for the body.
 *
 * The write's future succeeds when the last chunk has been sent. Progress listeners get the bytes
 * sent so far, and a total that is -1 for anything but a `FileRegion`. The `ByteBuf`s that are
 * buffered in a stream that cannot be sent are released.
 *
 * - A large chunk must fit into `maxPendingBytes`. A region is read in chunks of at most a quarter
 *   of that.
 * - `ByteBuf`s that a source has not yet given to its stream are still the source's to release.
 *   That includes the rest of the array in `Readable.from(array)`. A `ByteBuf` that is pushed to a
 *   `Readable` after its destruction is released.
 * - A web stream that has given a `ByteBuf` has up to 256 more chunks released before it is
 *   cancelled. Any other is only cancelled, so make buffers in `pull`, with a `highWaterMark` of 0.
 *   The source must release a chunk for which `enqueue` throws,
 *   and the chunks that are queued when the source itself fails the stream.
 * - A generator that is stuck in an `await` runs its `finally` block only when that `await` ends. A
 *   chunk that it yields after the close is released.
 * - A body that fails after its first chunk is followed by no compression trailer or close_notify.
 * - While a body is being sent, `respond` starts only one further request. It releases a request
 *   only when the body has been sent, so a generator may read the request and use `context.signal`.
 * - Once the peer has finished, or a chain has begun to end the connection, a body that sends
 *   nothing for `drainTimeout` fails, whether the peer or the source is at fault.
 * - A `WriteTimeoutHandler` that is added before this handler times each chunk. One that is added
 *   after it times the whole body, and so does one that is given a `FileRegion`. To limit a stall
 *   and keep `sendfile`, add an `IdleStateHandler` with `observeOutput` last. A
 *   `ReadTimeoutHandler` also fires while the peer is only downloading.
 * - Netty's `resumeTransfer` is not needed, since the handler awaits each chunk.
 */
export class ChunkedWriteHandler implements ChannelHandler {
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;

  /** For the compiler only: a chain may write bodies behind this handler. */
  declare readonly chainTypes?: {
    /** Marks the handler. It does not exist at run time. */
    writesChunks(): void;
  };

  #ctx!: ChannelHandlerContext;
  #queue!: PendingWriteQueue;
  /** Exists while the first write in the queue is a body that is being read. */
  #transfer: Transfer | undefined = undefined;
  /** The unsent bytes of written chunks. Unlike writability, this excludes the handler's queue. */
  #unsentBytes = 0;
  #lastWrite: ChannelFuture | undefined = undefined;

  /** The `closeOutput` that waits behind the queue. */
  #shutdown: ChannelPromise | undefined = undefined;
  /** The time at which pulling chunks must yield to the event loop. */
  #runEnd: number | undefined = undefined;
  #isAdvancing = false;
  #watchesClose = false;

  /** Attaches the handler to its channel. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#ctx = ctx;
    this.#queue = new PendingWriteQueue(ctx);
  }

  /**
   * Fails the bodies, and passes the other writes on.
   *
   * If a body has begun, the connection is reset.
   */
  handlerRemoving(_ctx: ChannelHandlerContext): void {
    if (this.#queue.isEmpty) return;
    this.#empty(
      new IllegalStateError('The ChunkedWriteHandler was removed before the body was sent'),
    );
  }

  /** Fails or passes on the writes that listeners made during the removal. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    this.handlerRemoving(ctx);
  }

  /** Queues a body, and whatever is written behind one. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (this.#queue.isEmpty && !this.#needsChunks(message)) return this.#pass(message, promise);
    if (this.#shutdown) {
      discard(message);
      promise.tryFailure(new ClosedChannelError('The output has been shut down'));
    } else if (isBody(message)) {
      this.#watchClose();
      holdBody(message);
      this.#queue.add(message, promise, this.#window);
    } else {
      // As after any write, the caller may refill the array as soon as this returns.
      const kept = isUint8Array(message) ? Uint8Array.prototype.slice.call(message) : message;
      this.#queue.add(kept, promise);
    }
  }

  /** Lets the bodies that have been written start. */
  flush(ctx: ChannelHandlerContext): void {
    this.#queue.markFlushed();
    ctx.flush();
    if (this.#queue.flushedCount > 0) this.#advance();
  }

  /** Shuts down the output after all queued writes and bodies. */
  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    if (this.#shutdown) return promise.follow(this.#shutdown);
    if (this.#queue.isEmpty) return void ctx.closeOutput(promise);
    this.#shutdown = promise;
    new PendingBytes(ctx).seal();
    this.flush(ctx);
  }

  /** Closes without waiting. An unfinished body causes a reset, so that it cannot look complete. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    while (!this.#queue.isEmpty && !isBody(this.#queue.first!.message)) this.#passFirst();
    if (!this.#queue.isEmpty) {
      ctx.channel.reset();
      return void promise.trySuccess();
    }
    this.#passShutdown();
    ctx.close(promise);
  }

  // The queue.

  #needsChunks(message: unknown): message is AsyncIterable<unknown> {
    if (!(message instanceof FileRegion)) return isBody(message);
    for (const [, handler] of this.#ctx.pipeline) {
      if (handler === this) break;
      if (typeof handler.write === 'function') return true;
    }
    return false;
  }

  /** How many bytes may be pulled ahead of the peer: enough to make the channel unwritable. */
  get #window(): number {
    const { high } = this.#ctx.channel.getOption('writeBufferWaterMark')!;
    return Math.min(high + 1, this.#share);
  }

  /** A body's weight, its unsent chunks and the next chunk must all fit into `maxPendingBytes`. */
  get #share(): number {
    return Math.ceil(this.#ctx.channel.getOption('maxPendingBytes')! / 4);
  }

  /** Uses `closeFuture`, as `channelInactive` comes a turn later, and never before a connect. */
  #watchClose(): void {
    if (this.#watchesClose) return;
    this.#watchesClose = true;
    this.#ctx.channel.closeFuture.addListener(() => this.#empty(this.#causeOfClose!));
  }

  #pass(message: unknown, promise: ChannelPromise): void {
    this.#lastWrite = promise;
    this.#ctx.write(message, promise);
  }

  /** Dequeues the first write. `then` runs before any change of writability is reported. */
  #retire(then: (write: PendingWrite) => void): void {
    const isFlushed = this.#queue.flushedCount > 0;
    this.#transfer = undefined;
    this.#queue.remove((write) => {
      then(write);
      if (isFlushed) this.#ctx.flushSoon();
    });
  }

  /** Passes the first write on as it is. */
  #passFirst(): void {
    const cause = this.#causeOfClose;
    this.#retire(({ message, promise }) => {
      if (cause === undefined && !promise.isDone) return this.#pass(message, promise);
      discard(message);
      promise.tryFailure(cause);
    });
  }

  #passShutdown(): void {
    const promise = this.#shutdown;
    if (promise === undefined || !this.#queue.isEmpty) return;
    this.#shutdown = undefined;
    const cause = this.#causeOfClose;
    if (cause) promise.tryFailure(cause);
    else if (!promise.isDone) this.#ctx.closeOutput(promise);
  }

  /** The transfer of the first write, which must be a body. */
  get #firstTransfer(): Transfer {
    const { message, promise } = this.#queue.first!;
    return (this.#transfer ??= new Transfer(
      message as AsyncIterable<unknown>,
      promise,
      this.#share,
    ));
  }

  /** Processes the queue as far as possible. It is not re-entered when listeners write or flush. */
  #advance(): void {
    if (this.#isAdvancing) return;
    this.#isAdvancing = true;
    try {
      while (this.#queue.flushedCount > 0 && this.#ctx.channel.isOpen) {
        const isChunked = this.#transfer || this.#needsChunks(this.#queue.first!.message);
        const next = isChunked ? this.#firstTransfer : undefined;
        if (next === undefined) this.#passFirst();
        else if (next.promise.isDone) this.#fail(next, next.promise.cause ?? settledEarly());
        else if (next.isOver) this.#retire(() => this.#succeedIfSent(next));
        else return this.#pull(next);
      }
    } finally {
      this.#isAdvancing = false;
    }
    this.#passShutdown();
  }

  // Chunks.

  #pull(transfer: Transfer): void {
    if (transfer.isPulling || this.#unsentBytes >= this.#window || !this.#mayRun()) return;
    const ctx = this.#ctx;
    transfer.isPulling = true;
    transfer.next().then(
      (pulled) => ctx.run(() => this.#take(transfer, pulled)),
      (error) =>
        ctx.run(() => {
          if (!transfer.isOver) this.#fail(transfer, toError(error));
          this.#advance();
        }),
    );
  }

  /** Limits the time spent pulling, or a fast source and peer would block the event loop. */
  #mayRun(): boolean {
    if (this.#runEnd !== undefined) return now() < this.#runEnd;
    this.#runEnd = now() + MAX_RUN;
    nextTurn(() => {
      this.#runEnd = undefined;
      this.#ctx.run(() => this.#advance());
    });
    return true;
  }

  #take(transfer: Transfer, { done, value }: Pulled): void {
    if (transfer.isOver) return discard(value);
    try {
      if (done) transfer.leave();
      else if (this.#needsChunks(value)) transfer.enter(value);
      else this.#writeChunk(transfer, value);
    } catch (error) {
      this.#fail(transfer, toError(error));
    }
    transfer.isPulling = false;
    this.#advance();
  }

  #writeChunk(transfer: Transfer, chunk: unknown): void {
    const ctx = this.#ctx;
    const { hasBegun } = transfer;
    const size = estimateSize(chunk);
    const before = ctx.channel.pendingBytes;
    const written = ctx.newPromise();
    if (chunk instanceof FileRegion) followRegion(transfer, written);
    transfer.hasBegun = true;
    this.#pass(chunk, written);
    if (written.cause) transfer.hasBegun = hasBegun;
    // This tells the channel that a close would cut the body short.
    else if (!hasBegun && transfer === this.#transfer) this.#queue.removePart(0);
    // Only the earlier encoders know the size of a message that is not bytes.
    const cost = Math.max(size + PendingBytes.PER_WRITE, ctx.channel.pendingBytes - before);
    this.#unsentBytes += cost;
    transfer.unsent++;
    // The chunks that are ready together share a flush, and so a TLS record or a compressed block.
    ctx.flushSoon();
    written.addListener(({ cause }) => {
      this.#unsentBytes -= cost;
      transfer.unsent--;
      if (cause) this.#fail(transfer, cause);
      else if (!(chunk instanceof FileRegion)) transfer.advance(size);
      if (transfer.isOver && transfer !== this.#transfer) this.#succeedIfSent(transfer);
      this.#advance();
    });
  }

  // Outcomes.

  #succeedIfSent({ unsent, hasBegun, isCancelled, promise }: Transfer): void {
    if (unsent > 0 || isCancelled) return;
    // An empty body waits for earlier writes, so that closing on its completion does not lose them.
    if (hasBegun || this.#lastWrite === undefined) promise.trySuccess();
    else this.#lastWrite.observe(() => this.#succeedIfOpen(promise));
  }

  #succeedIfOpen(promise: ChannelPromise): void {
    const cause = this.#causeOfClose;
    if (cause) promise.tryFailure(cause);
    else promise.trySuccess();
  }

  #fail(transfer: Transfer, cause: Error): void {
    const fail = (): void => void transfer.promise.tryFailure(cause);
    transfer.cancel();
    // The reset first sends the flushed writes, and their listeners must not start the next write.
    const wasAdvancing = this.#isAdvancing;
    this.#isAdvancing = true;
    // Reset, because part of the body is missing. A trailer or close_notify would hide the gap, and
    // most peers would take a plain FIN for success too.
    if (transfer.hasBegun) this.#ctx.channel.reset(cause);
    this.#isAdvancing = wasAdvancing;
    if (transfer === this.#transfer) this.#retire(fail);
    else fail();
  }

  /** The error for queued writes, once the channel is closed. */
  get #causeOfClose(): Error | undefined {
    const { closedError } = this.#ctx.channel;
    return closedError && ((closedError.cause as Error | undefined) ?? closedError);
  }

  #empty(cause: Error): void {
    const wasAdvancing = this.#isAdvancing;
    this.#isAdvancing = true;
    while (!this.#queue.isEmpty) {
      if (isBody(this.#queue.first!.message)) this.#fail(this.#firstTransfer, cause);
      else this.#passFirst();
    }
    this.#isAdvancing = wasAdvancing;
    this.#passShutdown();
  }
}

/** Reports the progress of a chunk that is a file region, as `sendfile` sends it. */
function followRegion(transfer: Transfer, written: ChannelFuture): void {
  let counted = 0;
  written.addProgressListener((sent) => {
    const bytes = sent - counted;
    counted = sent;
    transfer.advance(bytes);
  });
}

function discard(message: unknown): void {
  releaseIfLive(message);
  discardBody(message);
}

function settledEarly(): Error {
  return new IllegalStateError('The promise of a body was completed before the body was sent');
}
