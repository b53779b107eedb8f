import type { ChannelCore } from '../core';
import { ClosedChannelError } from '../errors';
import { ChannelInputShutdownEvent } from '../events';
import { type ChannelFuture, type ChannelPromise, PendingFuture } from '../future/future';
import { HalfClose } from './half-close';
import { ShutdownLimits } from './limits';

export const enum State {
  /** No end has begun, although one direction of a stream may have ended. */
  Open,
  /** No new request is taken, and the unfinished work completes. */
  Finishing,
  /** `closeOutput` passes the handlers, and the write queue empties. */
  Flushing,
  /**
   * Our end has been sent. The socket stays open until the peer has finished too, because the kernel
   * answers input for a closed socket with a reset, and drops what it has yet to send.
   */
  Lingering,
  /** A write has failed. What the peer sent before it left is still delivered. */
  Failed,
  /** Handlers pass on what has been flushed, and then the channel closes with no trailer. */
  Aborting,
}

/** How an end treats the handling of input that is under way. */
export const enum Reads {
  Await,
  /** It waits only while the handling advances, since a call may itself be waiting for the close. */
  Grace,
  Ignore,
}

/** What becomes of input that the transport could read now. */
export const enum InputRule {
  Deliver,
  Discard,
  /** It stays in the kernel. */
  Wait,
}

/**
 * The one way in which a channel ends, unless it is closed at once. It is made when the first
 * direction ends or an end is asked for. Signals move it on, and `limits` gives up on a peer.
 */
export class Shutdown {
  state = State.Open;
  readonly halfClose: HalfClose;
  readonly limits: ShutdownLimits;
  /** What `end` returns. It exists once `end` has been called. */
  future: ChannelFuture | undefined = undefined;
  /** Whether the end of the input has passed every handler. */
  hasInputEnded = false;
  /** The first `cause` that `end` has been given. */
  endCause: Error | undefined = undefined;
  /** What a write has failed with, or the cause of an abort. */
  failure: Error | undefined = undefined;

  private reads = Reads.Await;
  private waitsForKeptWrites = true;
  private waitsForKeptInputs = true;
  /** Whether a lingering close has passed the handlers, which have written their last bytes. */
  private hasClosePassed = false;
  /** After a gap in the input, nothing more can be delivered. */
  private hasDiscarded = false;
  private isAdvanceDue = false;

  constructor(private readonly core: ChannelCore) {
    this.halfClose = new HalfClose(core);
    this.limits = new ShutdownLimits(core, this);
  }

  get canSend(): boolean {
    return this.failure === undefined || this.state === State.Aborting;
  }

  // What starts it.

  /** Begins a graceful end. Once reads are ignored, no later call waits for them again. */
  end(reads: Reads): ChannelFuture {
    const { core } = this;
    const future = (this.future ??= new PendingFuture(core.channel));
    if (!core.isOpen) future.complete(null);
    if (this.reads !== Reads.Ignore) this.reads = reads;
    if (this.state === State.Open) this.state = State.Finishing;
    // A call may be waiting for a write that it has not flushed.
    if (core.isOpen && core.output.pending > 0) core.pipeline.flush();
    this.advanceSoon();
    return future;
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
    const staysOpen = allowHalfOpen && this.state === State.Open;
    if (failure || (this.halfClose.isSent && this.isInputDone) || (cause && !staysOpen)) {
      return core.close(cause ?? failure);
    }
    if (this.state === State.Open && !staysOpen) {
      this.state = State.Finishing;
      this.reads = core.capabilities.socket ? Reads.Grace : Reads.Ignore;
    }
    this.advance();
  }

  /** A close has reached the head. It lingers if a handler has asked for that. */
  close(promise: ChannelPromise): void {
    const { core } = this;
    const lingers = this.limits.isClosing && core.isActive && this.state < State.Failed;
    if (!lingers) return core.close(undefined, promise);
    core.closeFuture.listen(() => promise.trySuccess());
    if (this.hasClosePassed) return;
    this.hasClosePassed = true;
    this.reads = Reads.Ignore;
    if (this.state < State.Lingering) this.state = State.Finishing;
    this.advance();
  }

  /**
   * Nothing more can be sent. The peer may have written before it left, so a channel that is
   * reading closes only behind that input. Until then writes queue, as for a peer that is slow.
   */
  failOutput(error: Error, isInRead = false): void {
    const { core } = this;
    const isReading = isInRead || core.input.isAuto || core.input.isRequested;
    const isOver = this.hasInputEnded || this.hasDiscarded || core.isClosing;
    if (!isReading || isOver) return core.close(error);
    this.failure = error;
    this.state = State.Failed;
    this.limits.restart();
    core.transport.updateInterest();
  }

  /** Closes as soon as no handler holds a write. No trailer makes the stream look complete. */
  abort(cause: Error | undefined, resets = false): void {
    this.core.wasReset ||= resets;
    if (this.state === State.Aborting) return;
    const hasFailed = this.state === State.Failed;
    this.failure = cause;
    this.state = State.Aborting;
    if (hasFailed) return this.core.close(cause);
    this.core.output.sendWaiting();
    this.advance();
  }

  /** The reader of the input has failed. A protocol with a closing handshake can tell the peer so. */
  failReader(cause: Error, waitForReads = false): void {
    const { input, channel } = this.core;
    if (input.hasClosingHandshake) channel.end({ cause, waitForReads });
    else this.abort(cause);
  }

  /** A server's time is up. Handlers may still write a trailer, but nothing waits for the peer. */
  expire(): void {
    const { core, state, limits } = this;
    if (!core.isOpen) return;
    const isDone = state === State.Lingering && !this.readsToEnd && !limits.mayHaveUnsent();
    core.wasCutOff = !isDone;
    if (state === State.Lingering) return core.close();
    // The peer could take a plain end for the end of its replies.
    const { work, output } = core;
    const isAnswering = work.hasReads && this.reads !== Reads.Ignore;
    const owesReplies = isAnswering || work.hasWrites || output.pending > 0;
    // The server's event, at which a handler would have called `end`, waits behind an interrupted read.
    const isEnding = core.isEnding || work.isInterrupted;
    if (owesReplies && isEnding && core.stream !== undefined) return core.reset(undefined);
    core.scope.runInAsyncScope(() => core.pipeline.close());
    if (core.isOpen) this.abort(undefined);
  }

  // Input.

  /** Whether a handler waits for more of what the peer has begun, and can still get it. */
  get expectsInput(): boolean {
    const { work, input, stream } = this.core;
    if (work.expectedInputs === 0 && !this.hasKeptInputs) return false;
    if (this.hasDiscarded || this.hasInputEnded) return false;
    return (input.isAuto || input.isRequested) && stream?.hasPeerFinished !== true;
  }

  /** Whether it waits for a decoder that may be inside a message. */
  get hasKeptInputs(): boolean {
    const mayWait = this.waitsForKeptInputs && this.state === State.Finishing;
    return mayWait && this.core.work.keptInputs > 0;
  }

  /** Whether the program gets all that the peer sends, up to its end. */
  get readsToEnd(): boolean {
    return this.core.input.readsToEnd && this.reads !== Reads.Ignore;
  }

  /** Whether the input has ended, and nothing that was delivered during the end is being handled. */
  get isInputDone(): boolean {
    const isHandling = this.future !== undefined && this.readsToEnd && this.core.work.hasReads;
    const { input, stream, capabilities } = this.core;
    const mayHaveMore =
      input.hasClosingHandshake && capabilities.socket && !stream?.hasPeerFinished;
    return this.hasInputEnded && !isHandling && !mayHaveMore;
  }

  /** Whether `end` has stopped the input before the peer did, so that its last bytes may be a part. */
  get hasCutInput(): boolean {
    return this.future !== undefined && !this.hasInputEnded && !this.readsToEnd;
  }

  get inputRule(): InputRule {
    const { state } = this;
    if (this.hasDiscarded) return InputRule.Discard;
    if (state === State.Open || state >= State.Failed) return InputRule.Deliver;
    if (state !== State.Lingering && this.expectsInput) return InputRule.Deliver;
    if (this.core.stream === undefined) return InputRule.Wait;
    if (this.core.input.hasClosingHandshake) {
      if (this.hasInputEnded || state === State.Lingering) return InputRule.Discard;
      return state === State.Finishing ? InputRule.Wait : InputRule.Deliver;
    }
    if (this.readsToEnd) return state === State.Finishing ? InputRule.Wait : InputRule.Deliver;
    // Input that waits in the pipeline may turn out to end in half a frame.
    const isUndecided = state === State.Finishing && this.reads !== Reads.Ignore;
    return isUndecided && this.core.input.isHeld ? InputRule.Wait : InputRule.Discard;
  }

  /** The transport has read some bytes. Returns whether it must discard them. */
  discardsInput(): boolean {
    this.hasDiscarded = this.inputRule === InputRule.Discard;
    // A peer that sends anything but its answer must not put off the end of a closing handshake.
    const awaitsAnswer = this.state === State.Flushing && this.core.input.hasClosingHandshake;
    this.limits.noteInput(this.hasDiscarded || awaitsAnswer);
    return this.hasDiscarded;
  }

  /** The transport has met the end of the input. Returns whether no handler is to hear of it. */
  discardsInputEnd(cause: Error | undefined): boolean {
    if (this.state === State.Lingering && !this.readsToEnd) {
      this.core.close(cause);
      return true;
    }
    this.advanceSoon();
    // Behind a gap, a decoder would take the bytes that it holds for a whole last message.
    return this.hasDiscarded && cause === undefined;
  }

  // Moving on.

  /** Some work has finished, or some bytes have left. */
  noteProgress(): void {
    if (this.state === State.Open || !this.core.isOpen) return;
    this.limits.noteProgress();
    if (this.state !== State.Flushing) this.advanceSoon();
  }

  /** The transport has sent what it could. */
  outputAdvanced(): void {
    const { core } = this;
    this.halfClose.sendIfDue();
    if (this.state !== State.Flushing || core.stream !== undefined) return;
    if (core.output.pending === 0 && !core.isClosing) core.pipeline.close();
  }

  /** Whether it waits for work that nothing promises to finish. */
  get hasGrace(): boolean {
    const hasKeptWrites = this.waitsForKeptWrites && this.core.work.keptWrites > 0;
    return hasKeptWrites || this.hasKeptInputs || this.reads === Reads.Grace;
  }

  /** That work has stood still for too long. */
  endGrace(): void {
    if (this.core.work.keptWrites > 0) this.waitsForKeptWrites = false;
    if (this.reads === Reads.Grace) this.reads = Reads.Ignore;
    this.ignoreKeptInputs();
  }

  /** Stops waiting for the decoders that may be inside a message. */
  ignoreKeptInputs(): void {
    this.waitsForKeptInputs = false;
    this.advance();
  }

  /** Deferred, because the count may be zero only between two messages of one batch. */
  private advanceSoon(): void {
    if (this.isAdvanceDue || this.state === State.Open || !this.core.isOpen) return;
    this.isAdvanceDue = true;
    this.core.defer(() => {
      this.isAdvanceDue = false;
      this.advance();
    });
  }

  private advance(): void {
    const { core, state } = this;
    if (!core.isOpen || state === State.Open) return;
    if (state === State.Finishing && this.isFinished) this.flush();
    else if (state === State.Lingering && this.hasPeerFinished) core.close();
    else if (state === State.Aborting && !core.output.isHeldByHandlers) core.close(this.failure);
    if (!core.isOpen) return;
    this.limits.watch();
    core.transport.updateInterest();
  }

  private get isFinished(): boolean {
    const { work, input, output, isActive, channel } = this.core;
    // An initializer may write and end before its channel has started.
    if (!isActive) return output.pending === 0 && channel.parent === undefined;
    if (work.writes > 0 || (work.keptWrites > 0 && this.waitsForKeptWrites)) return false;
    if (this.reads === Reads.Ignore) return true;
    // With no work left, nothing promises that a pause will end and let the input come.
    return !work.hasReads && (input.isPaused || !this.expectsInput);
  }

  private get hasPeerFinished(): boolean {
    return this.isInputDone || (!this.readsToEnd && this.core.stream!.hasPeerFinished);
  }

  private flush(): void {
    const { core, halfClose } = this;
    this.state = State.Flushing;
    if (!core.isActive) return void core.pipeline.close();
    const isAsked = this.future !== undefined;
    if (isAsked && core.output.pending > 0) core.pipeline.flush();
    if (!core.isOpen) return;
    if (core.stream === undefined) return this.outputAdvanced();
    if (halfClose.hasBegun && !this.hasClosePassed) {
      // A half-close that the program has begun by itself takes as long as it takes.
      if (!isAsked) this.limits.waive();
      return halfClose.outcome!.listen(({ cause }) => this.linger(cause), false);
    }
    const promise = core.channel.newPromise();
    promise.listen(({ cause }) => {
      // Report only a handler's failure. A lost connection fails the writes that it has cost.
      if (cause !== undefined && core.isOpen) core.report(cause);
      this.linger(cause);
    });
    if (this.hasClosePassed) halfClose.enqueue(promise);
    else halfClose.start(promise);
  }

  private linger(cause: Error | undefined): void {
    const { core } = this;
    if (!core.isOpen || this.state !== State.Flushing) return;
    if (cause !== undefined) {
      this.failure = cause;
      return core.close();
    }
    this.state = State.Lingering;
    if (!core.capabilities.socket || this.hasPeerFinished) return core.close();
    this.limits.restart();
    core.transport.updateInterest();
  }

  /** Resets the connection, so that the peer cannot take what it has got for all there is. */
  giveUp(why: string): void {
    const { core } = this;
    const error = new ClosedChannelError(why);
    core.reset(error);
    core.report(error);
  }

  /** The channel has closed. */
  closed(cause: Error | undefined): void {
    const { core, future, limits } = this;
    limits.cancel();
    this.halfClose.closed(cause);
    if (future === undefined) return;
    // A reset is how many peers answer the end of a stream, and no loss once they have everything.
    const isLost = core.wasReset || (cause !== undefined && limits.unacknowledged > 0);
    const isSent = core.stream && core.hasBeenActive ? this.halfClose.isSent : this.isDrained;
    if (isSent && !isLost) return void future.complete(null);
    // Whatever has cut the end short has its own way of being reported.
    future.listen(() => {});
    future.complete(cause ?? core.closedError);
  }

  private get isDrained(): boolean {
    return this.state === State.Flushing && this.core.output.abandoned === 0;
  }
}
