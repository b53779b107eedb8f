import type { ChannelOptions } from '../../../channel';
import { flushes } from '../../../channel/internal';
import { nextTick, nextTurn, throwLater } from '../../../common';
import type { SocketOwner } from '../backend';

const settled = Promise.resolve();
const endJobs = (): void => flushes.endJobs();
/** A tick that is requested from a promise job runs after all the promise jobs. */
const endJobsBehindAll = (): void => nextTick(endJobs);

/** The system's defaults for these options, on every platform. */
const DEFAULTS: ChannelOptions = {
  reusePort: false,
  reuseAddress: false,
  broadcast: false,
  multicastTtl: 1,
  multicastLoopback: true,
};

/** The base of the portable sockets. It calls the owner, and yields to other sockets. */
export abstract class NodeSocket {
  protected isClosed = false;
  protected isYielding = false;

  constructor(protected readonly owner: SocketOwner) {}

  abstract get isBusy(): boolean;
  abstract setOption(name: keyof ChannelOptions, settings: ChannelOptions): void;
  abstract close(): void;

  /** Applies the owner's options and runs `setUp`. Closes the socket if either throws. */
  prepare(setUp?: () => void): this {
    const { settings } = this.owner.core;
    try {
      for (const name in settings) this.setOption(name as keyof ChannelOptions, settings);
      setUp?.();
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Node can read few options back, so this returns the requested value. */
  getOption(name: keyof ChannelOptions): unknown {
    return this.owner.core.settings[name] ?? DEFAULTS[name];
  }

  yieldTurn(): void {
    this.isYielding = true;
    nextTurn(() => {
      this.isYielding = false;
      this.announceRoom();
    });
  }

  protected announceRoom(): void {
    if (!this.isClosed && !this.isBusy) this.inScope(this.tellWritable);
  }

  /** Tells the owner that Node has delivered input. */
  protected announceInput(): void {
    if (this.isClosed || !this.owner.wantsInput) return;
    flushes.beginWakeUp();
    this.inScope(this.tellReadable);
    if (flushes.endWakeUp(false)) void settled.then(endJobsBehindAll);
  }

  /** Pipelines catch what handlers throw. Anything else must not unwind Node's stream. */
  protected inScope(task: (this: this) => void): void {
    try {
      this.owner.core.scope.runInAsyncScope(task, this);
    } catch (error) {
      throwLater(error);
    }
  }

  private readonly tellWritable = (): void => this.owner.onWritable();
  private readonly tellReadable = (): void => this.owner.onReadable();
}
