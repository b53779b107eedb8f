import { releaseIfLive } from '../buffer/internal';
import {
  type Channel,
  type ChannelFuture,
  type ChannelHandlerContext,
  type DatagramPacket,
  type Peer,
  TooManyPendingBytesError,
} from '../channel';
import { className, discardBody } from '../common';
import type { Call, Calls } from './call';
import { duePlace, lastPlace, placeOf, type Push, pushOf, WaitingPushes } from './pushes';
import type { Replies } from './replies';

/** What a peer needs of its `Responder`. */
export interface PeerOwner {
  readonly channel: Channel;
  readonly ctx: ChannelHandlerContext | undefined;
  readonly calls: Calls;
  readonly replies: Replies;
  readonly responds: boolean;
  readonly signal: AbortSignal;
  readonly canReply: boolean;
  /** Why it cannot. */
  readonly goneError: Error;
}

/** Is told when a peer may have caught up, and when it has gone. No method may throw. */
export interface PeerWatcher {
  onRoom(): void;
  /** The output is about to end, whether or not the peer has caught up. */
  onEnd?(): void;
  onGone(): void;
}

/**
 * What `ready` waits for. `ROOM` is a writable channel. `FEW_PUSHES` also counts the pushes that wait
 * for replies. Any other number is a call's place, which must be due while the channel is writable.
 */
type Condition = number;
const ROOM = -1;
const FEW_PUSHES = -2;

/** The `Peer` of a chain. It keeps the pushes that must not overtake replies. */
export class ChainPeer implements Peer<unknown> {
  readonly #owner: PeerOwner;
  #waiting: WaitingPushes | undefined = undefined;
  #watchers: Set<PeerWatcher> | undefined = undefined;
  /** What `ready` waits for. It follows the latest send, since a call must not wait for itself. */
  #awaited: Condition = ROOM;
  #promises: Map<Condition, Promise<void>> | undefined = undefined;

  constructor(owner: PeerOwner) {
    this.#owner = owner;
  }

  get channel(): Channel {
    return this.#owner.channel;
  }

  get signal(): AbortSignal {
    return this.#owner.signal;
  }

  get send(): (message: unknown) => boolean {
    return (message) => this.#send(lastPlace(this.#owner.calls), message, FEW_PUSHES);
  }

  ready(): Promise<void> {
    const awaited = this.#awaited;
    if (this.isGone) return Promise.reject(this.#owner.goneError);
    if (this.#has(awaited)) return Promise.resolve();
    const promises = (this.#promises ??= new Map<Condition, Promise<void>>());
    if (!promises.has(awaited)) promises.set(awaited, this.#waitFor(awaited));
    return promises.get(awaited)!;
  }

  #has(awaited: Condition): boolean {
    if (awaited === FEW_PUSHES) return !this.isBehind;
    return this.channel.isWritable && (awaited === ROOM || awaited <= this.#duePlace);
  }

  #waitFor(awaited: Condition): Promise<void> {
    return new Promise((resolve, reject) => {
      const settle = (): void => {
        if (!this.isGone && !this.#has(awaited)) return;
        this.unwatch(watcher);
        this.#promises!.delete(awaited);
        if (this.isGone) reject(this.#owner.goneError);
        else resolve();
      };
      const watcher = { onRoom: settle, onGone: settle };
      this.watch(watcher);
    });
  }

  end(): ChannelFuture {
    return this.channel.end();
  }

  // The rest is for the library.

  get isGone(): boolean {
    const { canReply, ctx, channel } = this.#owner;
    return !canReply || ctx?.isRemoved === true || !channel.isOpen;
  }

  get #duePlace(): number {
    const { calls, ctx, replies, responds } = this.#owner;
    // Until the handlers have been added, a write would pass the encoders by.
    return ctx === undefined ? -Infinity : duePlace(calls, replies.isOrdered && responds);
  }

  get isBehind(): boolean {
    const { channel } = this;
    return this.#waiting === undefined
      ? !channel.isWritable
      : this.#waiting.bytes >= channel.bytesBeforeUnwritable;
  }

  get hasWaiting(): boolean {
    return this.#waiting !== undefined;
  }

  /** Whether the program waits in `ready()`. */
  get isAwaited(): boolean {
    return this.#promises !== undefined && this.#promises.size > 0;
  }

  get pendingBytes(): number {
    return this.channel.pendingBytes + (this.#waiting?.bytes ?? 0);
  }

  /** Whether a push in this place can be written now. */
  isDue(place: number): boolean {
    return this.#waiting === undefined && place <= this.#duePlace;
  }

  /** Does what `context.send` says. */
  sendBefore(call: Call, message: unknown): boolean {
    if (call.packet !== undefined && !this.isGone) {
      this.writePush(message, call.packet);
      return !this.isBehind;
    }
    const { calls } = this.#owner;
    const place = placeOf(call);
    const hasPlace = calls.has(call) && place < lastPlace(calls);
    return hasPlace ? this.#send(place, message, place) : this.send(message);
  }

  /** Writes a push that is due, and takes ownership of it. */
  writePush(message: unknown, packet?: DatagramPacket): void {
    const { channel, replies } = this.#owner;
    const error = replies.writePush(message, packet);
    if (error === undefined) return;
    // A reply from `onError` would answer no request, and put the peer out of step.
    const summary = `A push to ${className(channel)} ${channel.id} could not be sent`;
    channel.warnOfFailure('MILLRACE_UNHANDLED_ERROR', summary, error);
  }

  #send(place: number, message: unknown, awaited: Condition): boolean {
    if (this.isGone) {
      discardBody(message);
      releaseIfLive(message);
    } else if (this.isDue(place)) {
      this.writePush(message);
    } else {
      this.#queue(place, pushOf(message));
    }
    const hasRoom = !this.isGone && (!this.isBehind || this.#has(awaited));
    this.#awaited = hasRoom ? ROOM : awaited;
    return hasRoom;
  }

  /** As `send`, for a message that many peers get. It stays the caller's. */
  sendShared(shared: SharedPush, watcher: { onDiscard(): void }): void {
    const place = lastPlace(this.#owner.calls);
    if (this.isDue(place)) return shared.writeTo(this);
    shared.retain();
    this.#queue(place, {
      size: shared.size,
      writeTo(target) {
        shared.writeTo(target);
        shared.release();
      },
      discard() {
        shared.release();
        watcher.onDiscard();
      },
    });
  }

  #queue(place: number, push: Push): void {
    const { channel, pendingBytes } = this;
    const limit = channel.getOption('maxPendingBytes')!;
    (this.#waiting ??= new WaitingPushes()).add(place, push);
    if (this.pendingBytes > limit) {
      channel.reset(new TooManyPendingBytesError(push.size, pendingBytes, limit));
    } else {
      this.writeDue();
    }
  }

  /** Writes the pushes that no longer wait for a reply. */
  writeDue(): void {
    const waiting = this.#waiting;
    if (waiting === undefined) return;
    for (let push; (push = waiting.shift(this.#duePlace));) push.writeTo(this);
    if (waiting.isEmpty && this.#waiting === waiting) this.#waiting = undefined;
    this.noteRoom();
  }

  watch(watcher: PeerWatcher): void {
    (this.#watchers ??= new Set()).add(watcher);
  }

  unwatch(watcher: PeerWatcher): void {
    this.#watchers?.delete(watcher);
  }

  /** Tells the watchers if the channel has room. */
  noteRoom(): void {
    if (this.#watchers === undefined || this.isGone || !this.channel.isWritable) return;
    for (const watcher of [...this.#watchers]) watcher.onRoom();
  }

  /** The output is about to end. What watchers have kept for later must be written now. */
  noteEnd(): void {
    if (this.#watchers === undefined) return;
    for (const watcher of [...this.#watchers]) watcher.onEnd?.();
  }

  /** Nothing more can be sent. */
  leave(): void {
    for (let push; (push = this.#waiting?.shift(Infinity));) push.discard();
    this.#waiting = undefined;
    if (this.#watchers !== undefined) for (const watcher of [...this.#watchers]) watcher.onGone();
  }
}

/** A message that many peers get, with a reference count. */
export interface SharedPush extends Omit<Push, 'discard'> {
  retain(): unknown;
  release(): void;
}
