import type { Channel } from '../channel';
import { isAsync } from '../common';
import { leftUndone } from '../transport/internal';
import { countLossesOf, type Initializer, whenRetired } from './endpoint';
import { addLosses } from './losses';

/** The connections or sessions of one socket, followed until their code has finished. */
export class Connections {
  /**
   * Those that are open, or whose initializer or handlers are still running. A `Set` would keep closed
   * ones alive in its outgrown tables, and collecting them would cost short connections an eighth.
   */
  private readonly channels: Channel[] = [];
  /** Those that were open when the close began, or still decoding at its deadline. */
  private atClose: Set<Channel> | undefined = undefined;
  /** The async initializers that are running, perhaps in a `for await` over their channel. */
  private readonly initializing = new Map<Channel, Promise<unknown>>();
  private onDrained: (() => void) | undefined = undefined;

  constructor(
    private readonly losses: Float64Array,
    private readonly initializer: Initializer,
  ) {}

  /** Runs the initializer. The caller must see to it that `noteClose` follows. */
  admit(channel: Channel): Promise<unknown> | undefined {
    channel.core.indexInServer = this.channels.push(channel) - 1;
    const result = this.initializer(channel);
    if (!isAsync(result)) return undefined;
    const initialized = Promise.resolve(result);
    const done = (): boolean => this.initializing.delete(channel);
    this.initializing.set(channel, initialized.then(done, done));
    return initialized;
  }

  /** A channel has closed. Its running code may need what `teardown` frees. */
  noteClose(channel: Channel): void {
    const { core } = channel;
    if (core.wasCutOff) addLosses(this.losses, { cutConnections: 1 });
    // After channelInactive, in which a decoder may yet start a handler.
    core.deferred.whenRetired(() => this.removeWhenFinished(channel));
  }

  open(): Channel[] {
    return this.channels.filter((channel) => channel.isOpen);
  }

  /** Calls `askToEnd` for each open channel. Resolves when all have closed, and their code has ended. */
  drain(askToEnd: (channel: Channel) => void): Promise<void> {
    this.atClose = new Set(this.open());
    // Until a channel is active it may lack its handlers.
    for (const channel of this.atClose) whenActive(channel, () => askToEnd(channel));
    if (this.channels.length === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onDrained = resolve));
  }

  /** Closes those that are open. Resolves when no handler will get another message. */
  cutOff(): Promise<unknown> {
    const remaining = this.channels.filter(({ core }) => core.isOpen || core.work.backlogs > 0);
    for (const channel of remaining) {
      if (channel.isOpen) {
        channel.core.shutdown.expire();
      } else {
        // Its decoder is still working through the last read, and would go on after `teardown`.
        channel.core.wasCutOff = true;
        this.atClose?.add(channel);
      }
    }
    return Promise.all(remaining.map(whenRetired));
  }

  countLosses(): void {
    const { atClose, losses } = this;
    let unfinishedCalls = this.initializing.size;
    for (const channel of this.channels) {
      if (!atClose?.has(channel)) unfinishedCalls += leftUndone(channel).runningCalls;
    }
    addLosses(losses, { unfinishedCalls });
    for (const channel of atClose ?? []) countLossesOf(channel, losses);
    atClose?.clear();
  }

  private removeWhenFinished(channel: Channel): void {
    const running = this.initializing.get(channel) ?? channel.core.work.whenCallsSettle();
    if (running !== undefined) return void running.then(() => this.removeWhenFinished(channel));
    const { channels } = this;
    const last = channels.pop()!;
    if (last !== channel) channels[(last.core.indexInServer = channel.core.indexInServer)] = last;
    if (channels.length === 0) this.onDrained?.();
  }
}

function whenActive(channel: Channel, task: () => void): void {
  if (channel.isActive) return task();
  channel.pipeline.addFirst({
    channelActive(ctx) {
      ctx.fireChannelActive().pipeline.remove(this);
      task();
    },
  });
}
