import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { PendingBytes } from '../channel';
import { discardBody, holdBody, isBody, Queue } from '../common';
import type { Call, Calls } from './call';

/** What a message counts for while it waits, if only its encoder could tell its size. */
const UNKNOWN_SIZE = 1024;

/** A message that is no reply. Either method is called, and only once. */
export interface Push {
  /** About how many bytes it has. */
  readonly size: number;
  writeTo(target: { writePush(message: unknown): unknown }): void;
  discard(): void;
}

/** Takes ownership of `message`. */
export function pushOf(given: unknown): Push {
  // The caller may fill an array again as soon as `send` returns.
  const message = isUint8Array(given) ? Uint8Array.prototype.slice.call(given) : given;
  if (isBody(message)) holdBody(message);
  return {
    size: sizeOf(message),
    writeTo: (target) => void target.writePush(message),
    discard() {
      discardBody(message);
      releaseIfLive(message);
    },
  };
}

function sizeOf(message: unknown): number {
  if (message instanceof ByteBuf) return message.readableBytes;
  return typeof message === 'string' || isUint8Array(message) ? message.length : UNKNOWN_SIZE;
}

/** A push has a place among the replies. This one is just before a call's, and the next just behind. */
export const placeOf = ({ serial }: Call): number => 2 * serial;

/** The place behind the replies to all requests that have begun. */
export function lastPlace({ arrivals, last }: Calls): number {
  return 2 * (last === undefined ? arrivals : last.serial + 1) - 1;
}

/** The last place that waits for no reply. */
export function duePlace({ first, last }: Calls, isOrdered: boolean): number {
  // Behind the last reply before a hand-over, the stream belongs to the next protocol.
  const limit = last?.succession === undefined ? Infinity : 2 * last.serial;
  return isOrdered && first !== undefined ? Math.min(placeOf(first), limit) : limit;
}

/** The pushes that wait for replies, by their places. */
export class WaitingPushes {
  bytes = 0;
  private readonly places = new Map<number, Queue<Push>>();
  /** No place before this one has a push. */
  private first = Infinity;

  get isEmpty(): boolean {
    return this.places.size === 0;
  }

  add(place: number, push: Push): void {
    const queue = this.places.get(place) ?? new Queue();
    this.places.set(place, queue);
    queue.push(push);
    this.first = Math.min(this.first, place);
    this.bytes += push.size + PendingBytes.PER_WRITE;
  }

  /** Takes out the first push, unless its place is behind `last`. */
  shift(last: number): Push | undefined {
    for (; !this.isEmpty && this.first <= last; this.first++) {
      const queue = this.places.get(this.first);
      if (queue === undefined) continue;
      const push = queue.shift()!;
      if (queue.length === 0) this.places.delete(this.first);
      if (this.isEmpty) this.first = Infinity;
      this.bytes -= push.size + PendingBytes.PER_WRITE;
      return push;
    }
    return undefined;
  }
}
