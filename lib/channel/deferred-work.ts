import { nextTurn, toError } from '../common';
import type { ChannelCore } from './core';

/**
 * What a channel leaves for after the turn: its tasks, and the errors that have no caller. Most
 * channels need one only when they close.
 */
export class DeferredWork {
  private tasks: (() => void)[] | undefined = undefined;
  private failures: [isTaken: () => boolean, error: Error][] | undefined = undefined;
  private reported: WeakSet<Error> | undefined = undefined;
  /** `null` once the channel has retired. */
  private retirement: (() => void)[] | undefined | null = undefined;

  constructor(private readonly core: ChannelCore) {}

  add(task: () => void): void {
    if (this.tasks === undefined) {
      this.tasks = [];
      nextTurn(() => this.core.scope.runInAsyncScope(() => this.run()));
    }
    this.tasks.push(task);
  }

  /** Runs the tasks that are waiting now. Returns whether there were any. */
  run(): boolean {
    const { tasks } = this;
    this.tasks = undefined;
    for (const task of tasks ?? []) task();
    return tasks !== undefined;
  }

  /** Calls `task` once the channel has closed, and its handlers have been removed. */
  whenRetired(task: () => void): void {
    if (this.retirement === null) this.add(task);
    else (this.retirement ??= []).push(task);
  }

  noteRetired(): void {
    this.retirement?.forEach((task) => this.add(task));
    this.retirement = null;
  }

  /** Notes that `error` has been to `exceptionCaught`. */
  markReported(error: Error): void {
    (this.reported ??= new WeakSet()).add(error);
  }

  report(thrown: unknown): void {
    const error = toError(thrown);
    if (!this.reported?.has(error)) this.core.pipeline.fireExceptionCaught(error);
  }

  /** Reports the error after this turn, unless someone has taken it by then. */
  reportUnless(isTaken: () => boolean, error: Error): void {
    if (this.reported?.has(error)) return;
    if (this.failures === undefined) this.add(() => this.reportFailures());
    (this.failures ??= []).push([isTaken, error]);
  }

  /** Reports the errors that nobody has taken so far. */
  reportFailures(): void {
    const { failures } = this;
    this.failures = undefined;
    for (const [isTaken, error] of failures ?? []) if (!isTaken()) this.report(error);
  }
}
