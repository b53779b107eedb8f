import type { ChannelCore } from '../core';

/**
 * What a channel has begun and not finished, in both directions. A graceful end, a server's close
 * and its loss counts all go by these numbers. Whoever lowers one calls `signal`.
 */
export class UnfinishedWork {
  /** Async calls of `channelRead`, a chain's calls, and `for await` loops that have a message. */
  calls = 0;
  /** Messages that wait in an `InboundQueue`, or that a close has dropped while they waited. */
  messages = 0;
  /** Decoders that have stopped with input left to decode. */
  backlogs = 0;
  /** Handlers that need more input for something that the peer has begun, such as half a frame. */
  expectedInputs = 0;
  /** Decoders that have consumed input without a word. Nothing promises that more will follow. */
  keptInputs = 0;
  /** Async calls of `write`, and writes that a handler has declared with `beginWork`. */
  writes = 0;
  /** Writes that a handler has kept without saying so. Nothing promises that they will go on. */
  keptWrites = 0;

  private waiters: (() => void)[] | undefined = undefined;

  constructor(private readonly core: ChannelCore) {}

  /** Whether input that has been read is still being handled. */
  get hasReads(): boolean {
    // With autoRead off, a backlog waits for a read() that the program may never make.
    return this.calls + this.messages > 0 || (this.backlogs > 0 && this.core.input.isAuto);
  }

  /** Whether a handler has a write that it has yet to pass on. */
  get hasWrites(): boolean {
    return this.writes + this.keptWrites > 0;
  }

  /** Whether the end of a turn has left messages undelivered, whose calls have yet to begin. */
  get isInterrupted(): boolean {
    return this.core.input.turn.isOver && this.backlogs + this.messages > 0;
  }

  /** Tells those who wait that some work has finished. */
  signal(): void {
    this.core.shutdownIfAny?.noteProgress();
    this.wakeWaiters();
  }

  /** Resolves the promises of `whenCallsSettle`, if their time has come. */
  wakeWaiters(): void {
    if (this.waiters === undefined || this.calls > 0 || this.isInterrupted) return;
    for (const resolve of this.waiters) resolve();
    this.waiters = undefined;
  }

  /** `undefined` if no call is running, and none waits only for the next turn. */
  whenCallsSettle(): Promise<void> | undefined {
    if (this.calls === 0 && !this.isInterrupted) return undefined;
    const woken = new Promise<void>((resolve) => (this.waiters ??= []).push(resolve));
    // The signal may have come from the middle of a read, whose turn has ended since.
    return woken.then(() => (this.isInterrupted ? this.whenCallsSettle() : undefined));
  }
}
