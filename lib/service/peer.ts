import { releaseIfLive } from '../buffer/internal';
import { type Channel, type ChannelFuture, type Peer, TooManyPendingBytesError } from '../channel';
import { discardBody } from '../common';
import { type Push, pushOf, WaitingPushes } from './pushes';

/** What a peer needs of its `Responder`. Places are those of {@link WaitingPushes}. */
export interface PeerOwner {
  readonly channel: Channel;
  readonly signal: AbortSignal;
  readonly canPush: boolean;
  /** Why it cannot. */
  readonly goneError: Error;
  /** The place behind the replies to all requests that have begun. */
  readonly lastPlace: number;
  /** The last place that waits for no reply. */
  readonly duePlace: number;
  /** Writes a push that is due, and sees to its flush. Takes ownership of it. */
  writePush(message: unknown): void;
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
    return (message) => this.#send(this.#owner.lastPlace, message, FEW_PUSHES);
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
    return this.channel.isWritable && (awaited === ROOM || awaited <= this.#owner.duePlace);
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
    return !this.#owner.canPush;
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
    return this.#waiting === undefined && place <= this.#owner.duePlace;
  }

  /** As `send`, in the place of a call that is running. */
  sendAt(place: number, message: unknown): boolean {
    return this.#send(place, message, place);
  }

  #send(place: number, message: unknown, awaited: Condition): boolean {
    if (this.isGone) {
      discardBody(message);
      releaseIfLive(message);
    } else if (this.isDue(place)) {
      this.#owner.writePush(message);
    } else {
      this.#queue(place, pushOf(message));
    }
    const hasRoom = !this.isGone && (!this.isBehind || this.#has(awaited));
    this.#awaited = hasRoom ? ROOM : awaited;
    return hasRoom;
  }

  /** As `send`, for a message that many peers get. It stays the caller's. */
  sendShared(shared: SharedPush, watcher: { onDiscard(): void }): void {
    const owner = this.#owner;
    if (this.isDue(owner.lastPlace)) return shared.writeTo(owner);
    shared.retain();
    this.#queue(owner.lastPlace, {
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
    const owner = this.#owner;
    for (let push; (push = waiting.shift(owner.duePlace));) push.writeTo(owner);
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
