import type { Channel } from '../channel';
import { LinkedSet } from './linked-set';

/** The channels of a pool that nobody is using. Each is closed if it stays for `timeout`. */
export class IdleChannels<C extends Channel> {
  private readonly channels = new LinkedSet<C>();
  private readonly timers = new Map<C, NodeJS.Timeout>();

  constructor(
    private readonly isFifo: boolean,
    private readonly timeout: number,
  ) {}

  get size(): number {
    return this.channels.size;
  }

  add(channel: C): void {
    this.channels.add(channel);
    if (this.timeout === 0) return;
    this.timers.set(channel, setTimeout(() => this.expire(channel), this.timeout).unref());
  }

  take(): C | undefined {
    const channel = this.isFifo ? this.channels.first : this.channels.last;
    if (channel) this.delete(channel);
    return channel;
  }

  delete(channel: C): void {
    this.channels.delete(channel);
    clearTimeout(this.timers.get(channel));
    this.timers.delete(channel);
  }

  private expire(channel: C): void {
    this.delete(channel);
    channel.close();
  }
}
