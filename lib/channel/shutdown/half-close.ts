import { IllegalStateError, UnsupportedOperationError } from '../../common';
import type { ChannelCore } from '../core';
import { ClosedChannelError } from '../errors';
import type { ChannelFuture, ChannelPromise } from '../future/future';

const enum Step {
  Open,
  /** `closeOutput` is on its way through the handlers. */
  Requested,
  /** It has reached the head, and waits for the queue to empty. */
  Queued,
  /** The kernel has all of the output, and its end. */
  Sent,
}

/** The `closeOutput` operation of a stream, which runs once however many ask for it. */
export class HalfClose {
  private step = Step.Open;
  /** What `shutdownOutput` returns. */
  private future: ChannelFuture | undefined = undefined;
  /** The outcome of the operation that the channel has sent through the pipeline. */
  private request: ChannelPromise | undefined = undefined;
  /** The promise that reached the head. */
  private queued: ChannelPromise | undefined = undefined;

  constructor(private readonly core: ChannelCore) {}

  get hasBegun(): boolean {
    return this.step !== Step.Open;
  }

  get isSent(): boolean {
    return this.step === Step.Sent;
  }

  /** The outcome of the operation, if it has begun. */
  get outcome(): ChannelFuture | undefined {
    return this.queued ?? this.request;
  }

  shutdownOutput(): ChannelFuture {
    const { core } = this;
    if (!this.hasBegun && core.isActive) core.pipeline.flush();
    if (this.future !== undefined) return this.future;
    const promise = core.channel.newPromise();
    const { obstacle } = this;
    if (obstacle !== undefined) return promise.setFailure(obstacle);
    this.future = promise.asFuture();
    if (this.request === undefined) this.start(promise);
    else promise.follow(this.request);
    return this.future;
  }

  private get obstacle(): Error | undefined {
    const { core } = this;
    if (!core.isOpen) return core.closedError;
    if (core.stream === undefined) {
      return new UnsupportedOperationError('Only a stream has an output to shut down');
    }
    return core.isActive ? undefined : new IllegalStateError('The channel is not connected');
  }

  /** Sends the operation through the handlers, so that they can write their last bytes. */
  start(promise: ChannelPromise): void {
    if (!this.hasBegun) this.step = Step.Requested;
    this.request = promise;
    // A close settles the request, but a handler may still pass its own promise on after that.
    const passed = this.core.channel.newPromise();
    passed.listen(({ cause }) => promise.complete(cause ?? null));
    this.core.pipeline.closeOutput(passed);
  }

  /** The operation has reached the head. All that is queued goes first, flushed or not. */
  enqueue(promise: ChannelPromise): void {
    if (this.queued !== undefined) return promise.follow(this.queued);
    const { obstacle } = this;
    if (obstacle !== undefined) throw obstacle;
    const { output } = this.core;
    let refusal: Error | undefined;
    this.queued = promise;
    this.step = Step.Queued;
    output.seal();
    output.refusal ??= () => (refusal ??= new ClosedChannelError('The output has been shut down'));
    if (output.count === 0) this.sendIfDue();
    else output.flush();
  }

  /** Sends the end once the queue is empty. */
  sendIfDue(): void {
    const { core } = this;
    if (this.step !== Step.Queued || core.output.count > 0 || !core.isOpen) return;
    // If the peer has finished, the close sends the end too, and saves a system call.
    const isLast = core.shutdown.isInputDone;
    const error = isLast ? undefined : core.stream!.closeOutput();
    if (error !== undefined) return core.shutdown.failOutput(error);
    this.step = Step.Sent;
    this.queued!.trySuccess();
    if (isLast) core.close();
  }

  /** Settles the promises that are left when the channel has closed. */
  closed(cause: Error | undefined): void {
    // A handler may have passed the operation on with a promise of its own.
    if (this.isSent) this.request?.trySuccess();
    if (this.queued?.isDone === false) this.queued.tryFailure(cause ?? this.core.closedError);
    if (this.request?.isDone === false) this.request.tryFailure(cause ?? this.core.closedError);
  }
}
