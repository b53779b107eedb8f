import { AsyncResource } from 'node:async_hooks';
import { ByteBuf } from '../buffer';
import type { SharedMessage } from '../channel/internal';
import { describe, isAsync, toError, warn } from '../common';
import type { ChainPeer, PeerWatcher } from '../service/internal';
import { SlowSubscriberError } from './errors';
import type { SubscribeOptions, TopicStats } from './topic';

/** Far below a pool's limit, so that many stalled subscribers cannot fill the pool. */
const MAX_PENDING_BYTES = 16 * 1024 * 1024;

export type Counts = { -readonly [Name in keyof TopicStats]: number };

export const newCounts = (): Counts => ({
  published: 0,
  delivered: 0,
  skipped: 0,
  closed: 0,
  dropped: 0,
});

/** One receiver of a topic's messages. */
export interface Subscription {
  /** The peer, if it has one. */
  readonly key: object;
  /** Its place in the order in which the thread's subscriptions were made. */
  readonly serial: number;
  /** `message` stays the caller's. It does not throw. */
  offer(message: SharedMessage, counts: Counts): void;
  /** It has been taken out of its topic. */
  cancel(): void;
}

/** What a subscription needs of its topic. */
interface Owner {
  readonly name: string;
  readonly counts: Counts;
  delete(key: object): boolean;
}

export class PeerSubscription implements Subscription, PeerWatcher {
  private whenSlow: SubscribeOptions['whenSlow'];
  private limit!: number;
  /** Under `'latest'`, the message that waits for the peer to catch up. */
  private latest: SharedMessage | undefined = undefined;

  constructor(
    readonly key: ChainPeer,
    readonly serial: number,
    private readonly topic: Owner,
    options: SubscribeOptions,
  ) {
    this.configure(options);
    key.watch(this);
  }

  configure({ whenSlow = 'close', maxPendingBytes = MAX_PENDING_BYTES }: SubscribeOptions): void {
    this.whenSlow = whenSlow;
    this.limit = maxPendingBytes;
  }

  offer(message: SharedMessage, counts: Counts): void {
    const peer = this.key;
    if (peer.isGone) return this.onGone();
    this.skipLatest();
    if (peer.isBehind) {
      if (this.whenSlow === 'latest') return void (this.latest = message.retain());
      if (this.whenSlow === 'skip') return void counts.skipped++;
      if (peer.pendingBytes >= this.limit) return this.cutOff(counts);
    }
    counts.delivered++;
    peer.sendShared(message, this);
  }

  private cutOff(counts: Counts): void {
    const { channel, pendingBytes } = this.key;
    counts.skipped++;
    counts.closed++;
    this.onGone();
    channel.reset(new SlowSubscriberError(this.topic.name, pendingBytes, this.limit));
  }

  private skipLatest(): void {
    if (this.latest === undefined) return;
    this.latest.release();
    this.latest = undefined;
    this.topic.counts.skipped++;
  }

  onRoom(): void {
    if (this.latest !== undefined && !this.key.isBehind) this.onEnd();
  }

  onEnd(): void {
    const { latest } = this;
    if (latest === undefined) return;
    this.latest = undefined;
    this.topic.counts.delivered++;
    this.key.sendShared(latest, this);
    latest.release();
  }

  /** The peer has gone while a message waited for its replies. */
  onDiscard(): void {
    this.topic.counts.delivered--;
    this.topic.counts.skipped++;
  }

  onGone(): void {
    this.topic.delete(this.key);
  }

  cancel(): void {
    this.skipLatest();
    this.key.unwatch(this);
  }
}

/** A function from `topic.listen`, which runs in the async context that it was added in. */
export class Listener extends AsyncResource implements Subscription {
  readonly key = this;

  constructor(
    private readonly listener: (message: unknown) => unknown,
    readonly serial: number,
    private readonly name: string,
  ) {
    super('MILLRACE_TOPIC');
  }

  offer(shared: SharedMessage, counts: Counts): void {
    const { message } = shared;
    counts.delivered++;
    try {
      const own = message instanceof ByteBuf ? message.duplicate() : message;
      const result = this.runInAsyncScope(this.listener, undefined, own);
      if (isAsync(result)) this.follow(result, shared.retain());
    } catch (error) {
      this.report(error);
    }
  }

  private follow(result: PromiseLike<unknown>, shared: SharedMessage): void {
    void Promise.resolve(result)
      .catch((error) => this.report(error))
      .finally(() => shared.release());
  }

  private report(error: unknown): void {
    warn(
      'MILLRACE_HANDLER_FAILED',
      `A listener of the topic ${describe(this.name)} failed`,
      toError(error),
    );
  }

  cancel(): void {}
}
