import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import type { Peer } from '../channel';
import { flushes, SharedMessage } from '../channel/internal';
import {
  checkFunction,
  checkOptions,
  integer,
  InvalidArgumentError,
  oneOf,
  Queue,
  rule,
  type Rules,
} from '../common';
import { ChainPeer } from '../service/internal';
import { hashOf, usedSlots } from './directory';
import { Snapshot } from './snapshot';
import {
  type Counts,
  Listener,
  newCounts,
  PeerSubscription,
  type Subscription,
} from './subscription';
import { Threads } from './threads';

/** Options for `topic.subscribe()`. */
export interface SubscribeOptions {
  /**
   * What to do with a message for a peer that is behind. `'close'`, the default, queues it, and
   * resets the connection at `maxPendingBytes`. `'skip'` leaves it out. `'latest'` keeps only the
   * newest message, and sends that when the peer has caught up.
   */
  readonly whenSlow?: 'close' | 'skip' | 'latest';
  /** How many bytes may wait for the peer under `'close'`. 16 MiB by default. */
  readonly maxPendingBytes?: number;
}

/** Options for `topic.publish()`. */
export interface PublishOptions {
  /** A subscriber on this thread that does not get the message, such as the one that sent it. */
  readonly except?: Peer<never>;
}

/** What has happened to a topic's messages on one thread. */
export interface TopicStats {
  /** The messages that this thread has published. */
  readonly published: number;
  /** How often a message was given to a subscriber or a listener of this thread. */
  readonly delivered: number;
  /** How often a subscriber that was behind missed a message, under any `whenSlow`. */
  readonly skipped: number;
  /** The subscribers that were reset for being too far behind. */
  readonly closed: number;
  /** How often a message of this thread was not sent to another, because that was too far behind. */
  readonly dropped: number;
}

const SUBSCRIBE_RULES: Rules<SubscribeOptions> = {
  whenSlow: oneOf('close', 'skip', 'latest'),
  maxPendingBytes: integer(1, Number.MAX_SAFE_INTEGER),
};
const PUBLISH_RULES: Rules<PublishOptions> = {
  except: rule('a Peer', (value) => value instanceof ChainPeer),
};

/** What the `Topic` objects of one name share on a thread. */
class Audience {
  counts: Counts = newCounts();
  peers = 0;
  /** By peer, or by listener. It exists only while there are some. */
  subscriptions: Map<object, Subscription> | undefined = undefined;

  constructor(
    readonly name: string,
    readonly hash: number,
  ) {}

  add(key: object, subscription: Subscription): void {
    if (this.subscriptions === undefined) {
      joinThreads().setWanted(this.hash, true);
      audiences.set(this.name, this);
    }
    (this.subscriptions ??= new Map()).set(key, subscription);
    if (key instanceof ChainPeer) this.peers++;
  }

  delete(key: object): boolean {
    const { subscriptions } = this;
    const subscription = subscriptions?.get(key);
    if (subscription === undefined) return false;
    subscriptions!.delete(key);
    if (key instanceof ChainPeer) this.peers--;
    subscription.cancel();
    if (subscriptions!.size > 0) return true;
    this.subscriptions = undefined;
    audiences.delete(this.name);
    threads!.setWanted(this.hash, false);
    return true;
  }
}

/** The names that have subscribers or listeners on this thread. */
const audiences = new Map<string, Audience>();
let threads: Threads | undefined;

function joinThreads(): Threads {
  return (threads ??= new Threads((name, message, size) =>
    deliver(name, new SharedMessage(message, size), undefined),
  ));
}

/** A message that a listener publishes waits here, so that it overtakes the present one nowhere. */
const deliveries = new Queue<Parameters<typeof deliver>>();
let isDelivering = false;
let serial = 0;

/** Gives a message to this thread's subscribers, and takes ownership of it. */
function deliver(name: string, message: SharedMessage, except: object | undefined): void {
  if (isDelivering) return deliveries.push([name, message, except]);
  isDelivering = true;
  try {
    fanOut(name, message, except);
    for (let next; (next = deliveries.shift());) fanOut(...next);
  } finally {
    isDelivering = false;
  }
}

function fanOut(name: string, shared: SharedMessage, except: object | undefined): void {
  const audience = audiences.get(name);
  if (audience === undefined) return shared.release();
  const newest = serial;
  try {
    for (const subscription of audience.subscriptions!.values()) {
      // One that is made during this loop is for later messages.
      if (subscription.serial > newest) break;
      if (subscription.key !== except) subscription.offer(shared, audience.counts);
    }
    flushes.noteBroadcast(audience.peers);
  } finally {
    shared.release();
  }
}

/** Sends the messages that wait for their batch, and delivers those that other threads have sent. */
export function settleTopics(): void {
  threads?.flush();
  // From inside a listener, later batches would overtake the rest of the present one.
  if (!isDelivering) threads?.takeWaiting();
}

/**
 * Gives each message that is published to all its subscribers. Topics of one name are one topic, on
 * every thread of the process. A topic without subscribers holds nothing, so one for each room or user
 * is fine.
 */
export class Topic<Message = unknown> {
  #audience: Audience;

  constructor(
    /** Identifies the topic among the process's threads. */
    readonly name: string,
  ) {
    if (typeof name !== 'string') throw new InvalidArgumentError('name', 'a string', name);
    this.#audience = audiences.get(name) ?? new Audience(name, hashOf(name));
  }

  /** Another object of this name may have taken the first subscriber. Its audience is then the one. */
  get #current(): Audience {
    const own = this.#audience;
    const current = own.subscriptions === undefined ? audiences.get(this.name) : undefined;
    if (current === undefined) return own;
    for (const name in own.counts)
      current.counts[name as keyof Counts] += own.counts[name as keyof Counts];
    own.counts = newCounts();
    return (this.#audience = current);
  }

  /** How many peers of this thread are subscribed. */
  get size(): number {
    return this.#current.peers;
  }

  /**
   * Has `peer` sent each message from now on, as by `peer.send`. A peer that closes leaves by itself.
   * Subscribing again only changes the options.
   */
  subscribe(peer: Peer<Message>, options: SubscribeOptions = {}): void {
    if (!(peer instanceof ChainPeer)) throw new InvalidArgumentError('peer', 'a Peer', peer);
    checkOptions('subscribe', options, SUBSCRIBE_RULES);
    const audience = this.#current;
    const known = audience.subscriptions?.get(peer) as PeerSubscription | undefined;
    if (known !== undefined) return known.configure(options);
    if (peer.isGone) return;
    audience.add(peer, new PeerSubscription(peer, ++serial, audience, options));
  }

  /** Returns whether `peer` was subscribed. */
  unsubscribe(peer: Peer<Message>): boolean {
    return this.#current.delete(peer);
  }

  /**
   * Calls `listener` with each message, and returns the function that stops that. A buffer is released
   * when the listener has finished. What the listener throws becomes a process warning.
   */
  listen(listener: (message: Message) => unknown): () => void {
    checkFunction('listener', listener);
    const audience = this.#current;
    const subscription = new Listener(
      listener as (message: unknown) => unknown,
      ++serial,
      this.name,
    );
    audience.add(subscription, subscription);
    threads!.countListener(1);
    return () => void (audience.delete(subscription) && threads!.countListener(-1));
  }

  /**
   * Sends `message` to the subscribers and listeners of every thread, and takes ownership of it. Throws
   * if it cannot be cloned, whether or not another thread has a subscriber now.
   */
  publish(message: Message, options?: PublishOptions): void {
    const { name, hash, counts } = this.#current;
    let snapshot: Snapshot | undefined;
    try {
      if (options !== undefined) checkOptions('publish', options, PUBLISH_RULES);
      if (message instanceof ByteBuf) message.checkReadable(message.readableBytes);
      if (!isAlwaysCloneable(message)) snapshot = new Snapshot(message);
      if (usedSlots() > 0) {
        counts.dropped += joinThreads().send(
          name,
          hash,
          () => (snapshot ??= new Snapshot(message)),
        );
      }
    } catch (error) {
      releaseIfLive(message);
      throw error;
    }
    counts.published++;
    if (audiences.has(name))
      deliver(name, new SharedMessage(message, snapshot?.weight), options?.except);
    else releaseIfLive(message);
  }

  /** The counts of this thread so far. */
  stats(): TopicStats {
    return { ...this.#current.counts };
  }
}

function isAlwaysCloneable(message: unknown): boolean {
  return typeof message === 'string' || isUint8Array(message) || message instanceof ByteBuf;
}
