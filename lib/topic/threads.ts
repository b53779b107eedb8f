// Carries published messages between threads, in batches.
//
// A BroadcastChannel is the one way for any two threads to reach each other, but it gives a message to
// every thread that has it open. So each pair of threads has one of its own. The receiver cannot open
// that before it knows the sender, so the first batches go to its lobby, which all senders share.
import { BroadcastChannel, isMainThread, receiveMessageOnPort } from 'node:worker_threads';
import { nextTick, realProcess } from '../common';
import {
  addBacklog,
  claimSlot,
  directoryId,
  generationOf,
  mayWant,
  setWanted,
  usedSlots,
} from './directory';
import { type Form, restore, type Snapshot } from './snapshot';

/** The weight of the messages that may wait for one thread. Further ones are dropped and counted. */
const MAX_BACKLOG = 32 * 1024 * 1024;
/** What a message counts for beside its content. */
const MESSAGE_WEIGHT = 48;
/** A batch of this weight leaves without waiting for the end of the tick. */
const MAX_BATCH = 64 * 1024;

/**
 * The sender's address, the weight, and then runs of messages. A run is a topic's name, a form, a
 * count, and so many pairs of a value and its weight.
 */
type Batch = [from: string, weight: number, ...runs: unknown[]];
const HEADER = 2;

const addressOf = (slot: number): string => `${slot}.${generationOf(slot)}`;

/** It keeps no thread alive. */
function open(name: string, onMessage: (data: Batch) => void): BroadcastChannel {
  const channel = new BroadcastChannel(`millrace.topics.${directoryId()}:${name}`).unref();
  channel.onmessage = (event) => onMessage((event as { data: Batch }).data);
  return channel;
}

function takeWaiting(channel: BroadcastChannel, onMessage: (data: Batch) => void): void {
  for (let next; (next = receiveMessageOnPort(channel as never));) onMessage(next.message as Batch);
}

/** This thread's way to one other. */
class Link {
  readonly generation: number;
  private readonly direct: BroadcastChannel;
  /** Open until the receiver says that it has opened `direct`. */
  private lobby: BroadcastChannel | undefined;
  private batch: Batch | undefined = undefined;
  /** Where the last run of that batch starts. */
  private run = 0;

  constructor(
    private readonly from: string,
    private readonly slot: number,
  ) {
    this.generation = generationOf(slot);
    const to = `${slot}.${this.generation}`;
    this.direct = open(`${from}>${to}`, this.leaveLobby);
    this.lobby = open(to, () => {});
  }

  private readonly leaveLobby = (): void => {
    this.lobby?.close();
    this.lobby = undefined;
  };

  /** Returns false if the thread is too far behind. One message of any size fits an empty backlog. */
  add(name: string, { form, value, weight }: Snapshot): boolean {
    weight = Math.min(weight + MESSAGE_WEIGHT + name.length, MAX_BACKLOG);
    if (addBacklog(this.slot, weight) >= MAX_BACKLOG) {
      addBacklog(this.slot, -weight);
      return false;
    }
    const batch = (this.batch ??= [this.from, 0]);
    if (batch.length === HEADER || batch[this.run] !== name || batch[this.run + 1] !== form) {
      this.run = batch.push(name, form, 0) - 3;
    }
    (batch[this.run + 2] as number)++;
    batch.push(value, weight);
    if ((batch[1] += weight) >= MAX_BATCH) this.flush();
    return true;
  }

  flush(): void {
    const { batch } = this;
    if (batch === undefined) return;
    this.batch = undefined;
    if (this.lobby !== undefined) takeWaiting(this.direct, this.leaveLobby);
    (this.lobby ?? this.direct).postMessage(batch);
  }

  close(): void {
    this.leaveLobby();
    this.direct.close();
  }
}

/** Takes ownership of a message from another thread. `size` is about how many bytes it has. */
type Deliver = (name: string, message: unknown, size: number) => void;

/** This thread's place among those that use topics. */
export class Threads {
  private readonly slot = claimSlot();
  private readonly address = addressOf(this.slot);
  private readonly lobby = open(this.address, (batch) => this.greet(batch));
  /** Both are by the other thread's slot. A thread that replaces another takes its place. */
  private readonly links: (Link | undefined)[] = [];
  private readonly senders = new Map<number, { address: string; channel: BroadcastChannel }>();
  private isTickAwaited = false;
  private listeners = 0;

  constructor(private readonly deliver: Deliver) {
    realProcess.on('exit', () => this.flush());
  }

  setWanted(hash: number, isWanted: boolean): void {
    setWanted(this.slot, hash, isWanted);
  }

  /** A listener keeps a worker alive. The main thread lasts as long as any worker that could publish. */
  countListener(change: 1 | -1): void {
    this.listeners += change;
    if (this.listeners > 0 && !isMainThread) this.lobby.ref();
    else this.lobby.unref();
  }

  /** Returns for how many threads the message was dropped. */
  send(name: string, hash: number, snapshot: () => Snapshot): number {
    let dropped = 0;
    let isSent = false;
    for (let slot = usedSlots() - 1; slot >= 0; slot--) {
      if (slot === this.slot || !mayWant(slot, hash)) continue;
      if (!this.linkTo(slot).add(name, snapshot())) dropped++;
      isSent = true;
    }
    if (isSent && !this.isTickAwaited) {
      // The first message of a tick may be the only one, so it does not wait for a batch.
      this.isTickAwaited = true;
      this.flush();
      nextTick(this.endTick);
    }
    return dropped;
  }

  private readonly endTick = (): void => {
    this.isTickAwaited = false;
    this.flush();
  };

  flush(): void {
    for (const link of this.links) link?.flush();
  }

  private linkTo(slot: number): Link {
    const link = this.links[slot];
    if (link?.generation === generationOf(slot)) return link;
    link?.close();
    return (this.links[slot] = new Link(this.address, slot));
  }

  /** Delivers the messages that have been sent to this thread so far. */
  takeWaiting(): void {
    takeWaiting(this.lobby, (batch) => this.greet(batch));
    for (const { channel } of this.senders.values()) takeWaiting(channel, this.takeDirect);
  }

  /** Takes a batch from the lobby, and tells its sender to come directly from now on. */
  private greet(batch: Batch): void {
    const [address] = batch;
    const slot = parseInt(address);
    const known = this.senders.get(slot);
    if (known?.address !== address) {
      // Not at once, since `takeDirect` may hold an earlier batch of the thread that has ended.
      if (known !== undefined) nextTick(() => this.retire(known.channel));
      const channel = open(`${address}>${this.address}`, this.takeDirect);
      this.senders.set(slot, { address, channel });
      channel.postMessage(undefined);
    }
    this.take(batch);
  }

  private retire(channel: BroadcastChannel): void {
    takeWaiting(channel, (last) => this.take(last));
    channel.close();
  }

  private readonly takeDirect = (batch: Batch): void => {
    // Its sender's earlier batches may still wait in the lobby.
    takeWaiting(this.lobby, (earlier) => this.greet(earlier));
    this.take(batch);
  };

  private take(batch: Batch): void {
    for (let at = HEADER; at < batch.length;) {
      const [name, form] = [batch[at] as string, batch[at + 1] as Form];
      const end = at + 3 + 2 * (batch[at + 2] as number);
      for (at += 3; at < end; at += 2)
        this.deliver(name, restore(form, batch[at]), batch[at + 1] as number);
    }
    addBacklog(this.slot, -batch[1]);
  }
}
