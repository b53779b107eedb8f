// When flushed writes leave: the one rule for streams, datagrams and millrace/dgram. A flush that
// more are likely to follow waits for them, so that they share their system calls.
import { nextTick, nextTurn, Queue, throwLater } from '../../common';
import { clock } from '../sampled-clock';

/** With slow handlers, a flush waits for the others only this many milliseconds. */
const MAX_DELAY = 0.25;
/** A broadcast may wait longer: this much for each receiver, which is about twice what its send takes. */
const DELAY_PER_RECEIVER = 0.02;
const MAX_BROADCAST_DELAY = 2;
/** More would outgrow the processor's cache, and the allocator's stacks of free slots. */
const MAX_WAITING_WRITES = 256;

/** Sends what several waiters have offered with one system call. It runs no handler or listener. */
export interface SendGroup {
  sendOffered(): void;
}

export interface Waiter {
  /** Runs no handler or listener. A thread has one group at most. */
  offer?(): SendGroup | undefined;
  /** Does nothing if its writes have left since it began to wait. */
  sendWaiting(): void;
}

/** A flush that has yet to pass a pipeline's handlers. */
export interface DeferredFlush {
  /** Does nothing if the flush has been made since it was put off. */
  flushDeferred(): void;
}

const enum Phase {
  /** A timer, or the callback of something that is not a socket of ours. */
  Elsewhere,
  /** A transport is delivering what has arrived. */
  WakeUp,
  /** The promise jobs behind a wake-up of several messages, where most async replies are made. */
  Jobs,
  /** No later turn will come. */
  Exit,
}

class Flushes {
  private phase = Phase.Elsewhere;
  /** How many sources, such as a socket or a decoder, have another message behind the present one. */
  private sources = 0;
  private hadSeveral = false;
  /** About how many async calls of the latest wake-up are unsettled. */
  private calls = 0;

  private waiters: Waiter[] = [];
  /** Those whose turn has come. A listener of one may end the process ahead of the others. */
  private readonly due = new Queue<Waiter>();
  private readonly deferred = new Queue<DeferredFlush>();
  private writes = 0;
  private deadline = Infinity;
  /** How far past the deadline the present wait may go, because it holds a broadcast. */
  private extension = 0;
  private isTurnAwaited = false;
  private isTickAwaited = false;

  constructor() {
    // Both come for an uncaught exception that nobody handles, and a worker has its own.
    process.on('uncaughtExceptionMonitor', () => this.sendAll());
    process.on('exit', () => {
      this.phase = Phase.Exit;
      this.sendAll();
    });
  }

  // What is under way.

  beginWakeUp(): void {
    this.phase = Phase.WakeUp;
    this.hadSeveral = false;
    this.calls = 0;
  }

  /**
   * Returns whether more flushes are likely from the promise jobs that follow. The transport must
   * then call `endJobs` behind those. `hasMore` says that it delivers further messages until then.
   */
  endWakeUp(hasMore: boolean): boolean {
    // A throw may have cut a source short.
    this.sources = 0;
    this.phase = Phase.Elsewhere;
    this.sendAll();
    if (!hasMore && !this.hadSeveral) return false;
    this.phase = Phase.Jobs;
    return true;
  }

  endJobs(): void {
    this.phase = Phase.Elsewhere;
    this.sendAll();
  }

  /** Comes before a message that has another behind it. */
  beginMessage(): void {
    this.sources++;
    this.hadSeveral = true;
  }

  endMessage(): void {
    this.sources--;
  }

  /**
   * Runs `task`, whose flushes are each other's company. They leave when it returns, unless they
   * `mayWait` and a wake-up or a decoder has more to come.
   */
  join<Result>(task: () => Result, mayWait: boolean): Result {
    this.sources++;
    try {
      return task();
    } finally {
      this.sources--;
      if (!mayWait || (this.sources === 0 && this.phase !== Phase.Jobs)) this.sendAll();
    }
  }

  callStarted(): void {
    this.calls++;
  }

  callSettled(): void {
    if (this.calls > 0) this.calls--;
  }

  // Waiting.

  /** Whether a flush has others to wait for. Its channel has `unsettled` async calls. */
  hasCompany(unsettled: number): boolean {
    const { phase } = this;
    if (this.sources > 0 || phase === Phase.Jobs || unsettled > 1) return phase !== Phase.Exit;
    if (phase === Phase.WakeUp) return this.waiters.length > 0;
    return phase !== Phase.Exit && unsettled > 0 && (this.calls > 1 || this.waiters.length > 0);
  }

  /** Has `waiter` send with the others, before the event loop next waits. */
  add(waiter: Waiter): void {
    this.waiters.push(waiter);
    this.schedule(true);
  }

  /** For a waiter that never sends inside the call. Without company it waits only for a tick. */
  addBriefly(waiter: Waiter): void {
    this.waiters.push(waiter);
    this.schedule(false);
  }

  /** Makes the flush just before the waiters send, so that its writes leave with theirs. */
  addDeferred(flush: DeferredFlush, hasCompany: boolean): void {
    this.deferred.push(flush);
    this.schedule(hasCompany);
  }

  private schedule(hasCompany: boolean): void {
    if (this.deadline === Infinity) this.deadline = clock.read() + MAX_DELAY;
    if (this.phase === Phase.Exit) return this.sendAll();
    if (this.phase !== Phase.Elsewhere) return;
    if (hasCompany && !this.isTurnAwaited) {
      this.isTurnAwaited = true;
      nextTurn(() => ((this.isTurnAwaited = false), this.sendAll()));
    } else if (!hasCompany && !this.isTickAwaited) {
      this.isTickAwaited = true;
      nextTick(() => ((this.isTickAwaited = false), this.sendAll()));
    }
  }

  /** Each early send of a broadcast costs a system call for every receiver, which delays the rest. */
  noteBroadcast(receivers: number): void {
    const delay = Math.min(receivers * DELAY_PER_RECEIVER, MAX_BROADCAST_DELAY);
    if (this.deadline !== Infinity) this.extension = Math.max(this.extension, delay);
  }

  /** Counts writes that wait. It may send them. */
  count(writes: number): void {
    const isFirst = this.writes === 0;
    this.writes += writes;
    // In a wake-up the next look at the clock comes when the handler returns.
    if (this.phase !== Phase.WakeUp && !isFirst) this.sendIfDue();
  }

  /** For the middle of a channel's replies, where a send costs a second system call for the rest. */
  sendIfOverdue(): void {
    if (this.phase !== Phase.WakeUp && clock.tick()) this.sendIfDue(clock.sample() - MAX_DELAY);
  }

  /** Is called between handlers. `time` saves a look at the clock. */
  sendIfDue(time?: number): void {
    if (this.waiters.length === 0 && this.deferred.length === 0) return;
    time ??= clock.tick() ? clock.sample() : -Infinity;
    if (this.writes < MAX_WAITING_WRITES && time <= this.deadline + this.extension) return;
    this.sendAll();
    // The next wait counts from here, so that the flush of a slow handler does not sit out another.
    if (this.phase === Phase.WakeUp) this.deadline = clock.read() + MAX_DELAY;
  }

  /** Their flushes are each other's company, and the send that follows needs no scheduling. */
  private runDeferred(): void {
    const { deferred, phase } = this;
    const company = deferred.length > 1 ? 1 : 0;
    if (phase !== Phase.Exit) this.phase = Phase.WakeUp;
    this.sources += company;
    while (deferred.length > 0) deferred.shift()!.flushDeferred();
    this.sources -= company;
    this.phase = phase;
  }

  private sendAll(): void {
    if (this.deferred.length > 0) this.runDeferred();
    const { due, waiters } = this;
    this.deadline = Infinity;
    this.writes = this.extension = 0;
    if (waiters.length === 0 && due.length === 0) return;
    this.waiters = [];
    let group: SendGroup | undefined;
    if (waiters.length > 1) for (const waiter of waiters) group = waiter.offer?.() ?? group;
    group?.sendOffered();
    for (const waiter of waiters) due.push(waiter);
    while (due.length > 0) {
      try {
        due.shift()!.sendWaiting();
      } catch (error) {
        throwLater(error);
      }
    }
  }
}

export const flushes = new Flushes();
