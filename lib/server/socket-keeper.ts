import { realClock, type Timer, warn } from '../common';
import { Counter, keepSocket, type SharedPort, type SocketHandle } from '../transport/internal';
import { addLosses, type LossStats, warnOfLosses } from './losses';
import type { Place } from './shard';

/** How many milliseconds a socket may take traffic that no worker reads. */
const MAX_UNSERVED = 3000;

interface Entry {
  readonly socket: SharedPort;
  /**
   * The user ID that bound the socket. Another user cannot join its port, and may not be allowed to
   * bind the port at all.
   */
  readonly user: number | undefined;
  /** Whether the socket has no worker. */
  isVacant: boolean;
  /** The timer that closes a vacant socket. */
  expiry: Timer | undefined;
}

const canBindAgain = ({ user }: Entry): boolean => user === process.geteuid?.();

/**
 * Keeps the sockets of a server's workers open on the thread that started them, so that a socket
 * can outlive its worker and pass to the next.
 */
export class SocketKeeper {
  private readonly entries = new Map<Place, Entry>();

  /**
   * The kernel picks a UDP sender's socket by its position among the port's sockets, and closing one
   * changes all positions. So with `keepsFlows` a socket waits for its next worker, however slowly
   * that starts. With `hasSessions` it also outlasts workers that keep failing.
   */
  constructor(
    private readonly keepsFlows: boolean,
    private readonly hasSessions: boolean,
  ) {}

  get isEmpty(): boolean {
    return this.entries.size === 0;
  }

  /** Keeps a duplicate of the socket that a worker has begun to serve. */
  keep(place: Place, handle: SocketHandle): void {
    if (this.entries.has(place)) return;
    const socket = keepSocket?.(handle);
    const user = process.geteuid?.();
    if (socket) this.entries.set(place, { socket, user, isVacant: false, expiry: undefined });
  }

  /**
   * Returns the socket that a new worker must take over, or `undefined` if it must bind its own.
   */
  handOver(place: Place): SocketHandle | undefined {
    const entry = this.entries.get(place) ?? this.shareAnother(place);
    if (entry === undefined) return undefined;
    entry.expiry?.cancel();
    entry.expiry = undefined;
    entry.isVacant = false;
    return entry.socket.handle();
  }

  /**
   * Closes the socket, or keeps it for a replacement, after its worker has ended or failed to
   * start.
   */
  vacate(place: Place): void {
    const entry = this.entries.get(place);
    if (entry === undefined || entry.expiry !== undefined) return;
    const { socket, isVacant: hasFailedAgain } = entry;
    entry.isVacant = true;
    if (this.keepsFlows && !socket.isConnected()) {
      if (hasFailedAgain && !this.hasSessions) this.awaitWorker(place, entry);
      return;
    }
    // Closing the socket moves its traffic to the others at once, so keep it only if input is
    // waiting or it cannot be bound again. A socket that a handler has connected would receive only
    // from its old peer.
    if (canBindAgain(entry) && (socket.waiting() === 0 || socket.isConnected())) this.giveUp(place);
    else this.awaitWorker(place, entry);
  }

  /** Closes the duplicate after a worker has closed its channel. */
  release(place: Place): void {
    this.remove(place)?.close();
  }

  /** Closes all duplicates, so that each socket closes with its worker's channel. */
  releaseAll(isRandom: boolean): void {
    const entries = [...this.entries];
    // Workers also restore the default balance, but all of them may be dead.
    if (isRandom) for (const [, { socket }] of entries) socket.balance(0);
    for (const [place, { isVacant }] of entries) if (isVacant) this.abandon(place);
    for (const [place] of entries) this.release(place);
  }

  /**
   * Shares another worker's socket, as a last resort when this one is lost and cannot be bound
   * again.
   */
  private shareAnother(place: Place): Entry | undefined {
    const other = [...this.entries].find(([, entry]) => !canBindAgain(entry));
    if (other === undefined) return undefined;
    const [{ index }, { socket, user }] = other;
    const summary = `Worker ${place.index} of a server shares the socket of worker ${index}`;
    const reason = 'its own was given up, and the process has changed its user since it bound';
    warn('MILLRACE_SOCKET_SHARED', summary, new Error(reason));
    const entry = { socket, user, isVacant: false, expiry: undefined };
    this.entries.set(place, entry);
    return entry;
  }

  private awaitWorker(place: Place, entry: Entry): void {
    entry.expiry = realClock.after(MAX_UNSERVED, () => {
      const isAnyServed = [...this.entries.values()].some(({ isVacant }) => !isVacant);
      if (isAnyServed || canBindAgain(entry)) this.giveUp(place);
      // Keep the socket: no other would get its traffic, and it could not be bound again.
      else this.awaitWorker(place, entry);
    });
  }

  private giveUp(place: Place): void {
    const summary = `A server gave up the socket of its dead worker ${place.index}`;
    warnOfLosses(summary, this.abandon(place), 'No new worker was ready to take it over');
  }

  private abandon(place: Place): Partial<LossStats> {
    const socket = this.remove(place);
    // The next socket starts its kernel drop count from zero.
    place.counters[Counter.DropsSeen] = 0;
    if (socket === undefined) return {};
    const { isStream } = socket.handle();
    if (!isStream) socket.refuseInput();
    const lost = isStream
      ? { cutConnections: socket.waiting() }
      : { unreadDatagrams: socket.discardInput() };
    socket.close();
    addLosses(place.losses, lost);
    return lost;
  }

  /** Returns the place's socket, for the caller to close, unless another place has it too. */
  private remove(place: Place): SharedPort | undefined {
    const entry = this.entries.get(place);
    entry?.expiry?.cancel();
    this.entries.delete(place);
    const isShared = [...this.entries.values()].some(({ socket }) => socket === entry?.socket);
    return isShared ? undefined : entry?.socket;
  }
}
