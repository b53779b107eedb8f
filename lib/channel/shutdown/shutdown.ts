import {
  IllegalStateError,
  realClock,
  type Timer,
  UnsupportedOperationError,
  userClock,
} from '../../common';
import type { ChannelCore } from '../core';
import { ClosedChannelError } from '../errors';
import { ChannelInputShutdownEvent } from '../events';
import type { ChannelFuture, ChannelPromise } from '../future/future';

/** A wait for the handlers to work off their input ends after so many looks that find no advance. */
const PATIENCE = 4;
/** After a write has failed, those looks are so many ms apart. */
const LOOK_INTERVAL = 25;

const enum Out {
  Open,
  /** `closeOutput` is on its way through the handlers. */
  Requested,
  /** It has reached the head, and waits for the queue to empty. */
  Draining,
  /** The transport is sending the end. */
  Ending,
  Ended,
}

/** How the two directions of a stream end, and the close that follows. Made when the first ends. */
export class Halves {
  /** Whether the end of the input has passed every handler. */
  hasInputEnded = false;
  /** What a write failed with. The channel closes once the input that is left has been delivered. */
  failure: Error | undefined = undefined;

  private out = Out.Open;
  /** What `shutdownOutput` returns. */
  private shutdown: ChannelFuture | undefined = undefined;
  /** The outcome of the operation that the channel has sent through the pipeline. */
  private request: ChannelPromise | undefined = undefined;
  /** The promise that reached the head. */
  private ending: ChannelPromise | undefined = undefined;
  private shutDownError: Error | undefined = undefined;
  private timer: Timer | undefined = undefined;
  /** Exists while only what is left to send keeps the channel open. */
  private lastProgress: number | undefined = undefined;

  constructor(private readonly core: ChannelCore) {}

  get isOutputShutdown(): boolean {
    return this.out !== Out.Open;
  }

  /** Whether the transport has had all that there is to send. */
  get isOutputSent(): boolean {
    return this.out >= Out.Ending;
  }

  shutdownOutput(): ChannelFuture {
    const { core } = this;
    if (this.out === Out.Open && core.isActive) core.pipeline.flush();
    if (this.shutdown !== undefined) return this.shutdown;
    const promise = core.channel.newPromise();
    const obstacle = this.obstacle;
    if (obstacle !== undefined) return promise.setFailure(obstacle);
    this.shutdown = promise.asFuture();
    if (this.request === undefined) this.startOutputEnd(promise);
    else promise.follow(this.request);
    return this.shutdown;
  }

  private get obstacle(): Error | undefined {
    const { core } = this;
    if (!core.isOpen) return core.closedError;
    if (!core.transport.closeOutput) {
      return new UnsupportedOperationError('Only a stream has an output to shut down');
    }
    return core.isActive ? undefined : new IllegalStateError('The channel is not connected');
  }

  private startOutputEnd(promise: ChannelPromise): void {
    if (this.out === Out.Open) this.out = Out.Requested;
    this.request = promise;
    // A close settles the request. The handlers' promise must stay fit to be passed on after that.
    const passed = this.core.channel.newPromise();
    promise.follow(passed);
    this.core.pipeline.closeOutput(passed);
  }

  /** The operation has reached the head. All that is queued goes first, flushed or not. */
  closeOutput(promise: ChannelPromise): void {
    if (this.ending !== undefined) return promise.follow(this.ending);
    const { obstacle } = this;
    if (obstacle !== undefined) throw obstacle;
    const { output } = this.core;
    this.ending = promise;
    this.out = Out.Draining;
    output.seal();
    output.refusal = () =>
      (this.shutDownError ??= new ClosedChannelError('The output has been shut down'));
    if (output.count === 0) this.outputAdvanced();
    else output.flush();
  }

  outputAdvanced(): void {
    const { core } = this;
    if (this.out !== Out.Draining || core.output.count > 0 || !core.isOpen) return;
    this.out = Out.Ending;
    // The close sends the end too, and saves a system call.
    if (this.hasInputEnded) this.outputEnded();
    else core.transport.closeOutput!((error) => this.outputEnded(error));
  }

  private outputEnded(error?: Error): void {
    if (error !== undefined) return this.failOutput(error);
    this.out = Out.Ended;
    this.ending!.trySuccess();
    if (this.hasInputEnded) this.core.close();
  }

  /** The transport has sent some bytes. */
  noteProgress(): void {
    if (this.lastProgress !== undefined) this.lastProgress = userClock.now();
  }

  /**
   * Nothing more can be sent. The peer may have written before it left, so a channel that is
   * reading closes only behind that input. Until then writes queue, as for a peer that is slow.
   */
  failOutput(error: Error, isInRead = false): void {
    const { core } = this;
    const isReading = isInRead || core.input.isAuto || core.input.isRequested;
    if (!isReading || this.hasInputEnded || core.isClosing) return core.close(error);
    this.failure = error;
    const { input, output } = core;
    const { pending } = output;
    const later = (look: () => void): void => {
      const inScope = (): void => core.scope.runInAsyncScope(look);
      this.timer = realClock.after(LOOK_INTERVAL, inScope, { keepsAlive: true });
    };
    // A program that goes on writing must learn soon that nothing leaves.
    const inputLeft = (): number => (output.pending > pending ? Infinity : input.undelivered);
    this.whenStalled(inputLeft, later, () => {
      // The write may have been a handler's own, whose failure nobody else would hear of.
      if (input.undelivered > 0) core.report(error);
      core.close(error);
    });
  }

  /** Calls `then` once `left()` has stopped falling, unless the channel closes first. */
  private whenStalled(
    left: () => number,
    later: (look: () => void) => void,
    then: () => void,
  ): void {
    const look = (before: number, patience: number): void => {
      const now = left();
      if (!this.core.isOpen) return;
      if (now < before) later(() => look(now, PATIENCE));
      else if (patience > 1) later(() => look(now, patience - 1));
      else then();
    };
    look(0, PATIENCE + 1);
  }

  /** The end of the input has passed the last handler. */
  endInput(cause: Error | undefined): void {
    const { core, failure } = this;
    if (this.hasInputEnded || !core.isOpen) return;
    this.hasInputEnded = true;
    // The error of a write goes to its future.
    if (cause !== undefined && cause === failure) return core.close(cause);
    if (cause !== undefined) core.report(cause);
    const { allowHalfOpen } = core.settings;
    if (allowHalfOpen && core.isOpen) {
      core.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    }
    if (failure || this.out === Out.Ended || (cause && !allowHalfOpen)) {
      core.close(cause ?? failure);
    } else if (!allowHalfOpen && core.isOpen) {
      this.drainBehindReplies();
    }
  }

  /**
   * The end may come in one read with the last messages. Async handlers and loops get to answer
   * those, if they need no more than a turn or two for each.
   */
  private drainBehindReplies(): void {
    const { core } = this;
    const left = (): number => core.input.undelivered + core.input.unfinished;
    const later = (look: () => void): void =>
      core.defer(() => (left() === 0 ? this.drain() : look()));
    if (left() === 0) this.drain();
    else this.whenStalled(left, later, () => this.drain());
  }

  /** Sends what is left, with the handlers' last bytes, for as long as the peer takes it. */
  private drain(): void {
    const { core } = this;
    if (!core.isOpen) return;
    // An end that the program has begun takes as long as it takes. A handler may have failed it.
    if (this.out !== Out.Open)
      return void (this.ending ?? this.request)!.observe(() => core.close());
    const promise = core.channel.newPromise().addListener(({ cause }) => {
      // A peer that has gone and cannot be sent the rest is news only to those who wrote it.
      if (cause !== undefined && core.isOpen) core.report(cause);
      core.close();
    });
    this.startOutputEnd(promise);
    const timeout = core.settings.drainTimeout;
    if (!core.isOpen || !timeout) return;
    this.lastProgress = userClock.now();
    this.watchProgress(timeout);
  }

  private watchProgress(timeout: number): void {
    const { core } = this;
    const left = this.lastProgress! + timeout - userClock.now();
    if (left > 0) return void (this.timer = core.schedule(left, () => this.watchProgress(timeout)));
    const message =
      `The peer has finished, and has taken none of the last ${core.output.pending} bytes ` +
      `within drainTimeout, ${timeout} ms`;
    core.close(new ClosedChannelError(message));
  }

  /** The channel has closed. */
  closed(cause: Error | undefined): void {
    this.timer?.cancel();
    // A handler may have passed the operation on with a promise of its own.
    if (this.out === Out.Ended) this.request?.trySuccess();
    for (const promise of [this.ending, this.request]) {
      if (promise?.isDone === false) promise.tryFailure(cause ?? this.core.closedError);
    }
  }
}
