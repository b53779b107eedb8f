import { toError } from '../common/errors';
import { nextTurn } from '../common/timers';
import type { Channel } from './channel';

/**
 * What a channel leaves for after the turn: its tasks, and the errors that have no caller. Most
 * channels need one only when they close.
 */
export class DeferredWork {
  private tasks: (() => void)[] | undefined = undefined;
  private failures: [isTaken: () => boolean, error: Error][] | undefined = undefined;
  private reported: WeakSet<Error> | undefined = undefined;

  constructor(private readonly channel: Channel) {}

  add(task: () => void): void {
    if (this.tasks === undefined) {
      this.tasks = [];
      nextTurn(() => this.channel.scope.runInAsyncScope(() => this.run()));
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

  report(thrown: unknown): void {
    const error = toError(thrown);
    if ((this.reported ??= new WeakSet()).has(error)) return;
    this.reported.add(error);
    this.channel.pipeline.fireExceptionCaught(error);
  }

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
