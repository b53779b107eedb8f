import type { ByteBufAllocator } from '../buffer';
import { isAsync } from '../common';
import { DatagramChannel } from '../transport';
import { leftUndone, transportOf } from '../transport/internal';
import {
  announceClose,
  countLossesOf,
  type Endpoint,
  type Initializer,
  whenRetired,
} from './endpoint';
import { addLosses } from './losses';
import type { Service } from './options';

/** One UDP socket of a server. */
export class UdpEndpoint implements Endpoint {
  readonly channel: DatagramChannel;
  readonly initializer: Initializer;
  /** Exists while an async initializer is running. */
  private initializing: Promise<unknown> | undefined = undefined;
  private wasServing = false;

  constructor(
    { options }: Service,
    private readonly losses: Float64Array,
    initializer: Initializer,
  ) {
    this.channel = new DatagramChannel(options);
    this.initializer = (channel) => {
      const result = initializer(channel);
      if (!isAsync(result)) return;
      const done = (): void => (this.initializing = undefined);
      this.initializing = Promise.resolve(result).then(done, done);
      return result;
    };
  }

  /** An initializer that outlasts the bind is in a `for await`, which only the close ends. */
  private get loop(): Promise<unknown> | undefined {
    return this.channel.localAddress && this.initializing;
  }

  allocators(): Iterable<ByteBufAllocator> {
    return [this.channel.alloc];
  }

  async drain(): Promise<void> {
    const { channel } = this;
    this.wasServing = channel.isActive;
    if (this.wasServing) {
      // Under steady load the socket would never be empty. If this fails, the deadline ends it.
      transportOf(channel).refuseInput();
      announceClose(channel);
      channel.core.scope.runInAsyncScope(() => transportOf(channel).drainAndEnd());
      await whenRetired(channel);
    }
    await channel.core.work.whenCallsSettle();
  }

  cutOff(): Promise<void> {
    this.channel.core.shutdown.expire();
    return whenRetired(this.channel);
  }

  async whenFinished(): Promise<void> {
    await this.loop;
  }

  countLosses(): void {
    const { channel, losses } = this;
    if (this.wasServing) countLossesOf(channel, losses);
    else addLosses(losses, { unfinishedCalls: leftUndone(channel).runningCalls });
    if (this.loop) addLosses(losses, { unfinishedCalls: 1 });
  }
}
