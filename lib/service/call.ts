import { releaseIfLive } from '../buffer/internal';
import type {
  CallContext,
  Channel,
  DatagramPacket,
  HandOver,
  Peer,
  SocketAddress,
} from '../channel';
import type { LastCall } from './last-call';

/** What a call needs of its `Responder`. */
interface Owner {
  readonly channel: Channel;
  readonly signal: AbortSignal;
  readonly peer: Peer<unknown> & { sendBefore(call: Call, message: unknown): boolean };
  closeBehind(call: Call): void;
  handOverBehind(call: Call, ...args: Parameters<HandOver>): void;
}

/** Why a call has failed. */
interface Failure {
  /** The latest error, which may be that of `onError`. */
  error: Error;
  /** Whether the call was made for an error of an earlier step, and has no message. */
  readonly isOfStep: boolean;
  /** Whether a session could not send a datagram. That is one loss, which ends nothing. */
  readonly isOfSend?: boolean;
  hasReachedOnError: boolean;
}

/**
 * One message, or one error, from its arrival until its reply has been written. It is also the
 * context that the user's functions get, so nothing is looked up or made until they ask for it.
 */
export class Call implements CallContext<unknown> {
  previous: Call | undefined = undefined;
  next: Call | undefined = undefined;
  /** Set while the reply waits for an earlier one, or for the channel to be writable. */
  reply: unknown = undefined;
  failure: Failure | undefined = undefined;

  constructor(
    private readonly owner: Owner,
    /** Its place in the order of arrival. */
    readonly serial: number,
    /** `undefined` once the call no longer owns it. */
    public message: unknown,
    /** For a datagram's addresses. */
    readonly packet: DatagramPacket | undefined,
  ) {}

  get channel(): Channel {
    return this.owner.channel;
  }

  get remoteAddress(): SocketAddress | undefined {
    return this.packet?.sender ?? this.channel.remoteAddress;
  }

  get signal(): AbortSignal {
    return this.owner.signal;
  }

  get peer(): Peer<unknown> {
    return this.owner.peer;
  }

  get send(): (message: unknown) => boolean {
    return (message) => this.owner.peer.sendBefore(this, message);
  }

  get close(): () => void {
    return () => this.owner.closeBehind(this);
  }

  get handOver(): HandOver {
    return (...args) => this.owner.handOverBehind(this, ...(args as Parameters<HandOver>));
  }

  releaseMessage(): void {
    const { message } = this;
    if (message === undefined) return;
    this.message = undefined;
    releaseIfLive(message);
  }
}

/** The calls of a channel in order of arrival. Any of them can leave in constant time. */
export class Calls {
  size = 0;
  /** How many messages and errors have come, which is the serial of the next. */
  arrivals = 0;
  /** Set once the chain takes no more. */
  last: LastCall | undefined = undefined;
  /** A new object for each run of calls, since V8 is slow to store a new call in an old object. */
  private ends: { first: Call; last: Call } | undefined = undefined;

  get first(): Call | undefined {
    return this.ends?.first;
  }

  has(call: Call): boolean {
    return call.previous !== undefined || call === this.first;
  }

  add(call: Call): void {
    const { ends } = this;
    this.size++;
    if (ends === undefined) return void (this.ends = { first: call, last: call });
    call.previous = ends.last;
    ends.last = ends.last.next = call;
  }

  delete(call: Call): void {
    const { previous, next } = call;
    if (--this.size === 0) return (this.ends = undefined);
    if (previous === undefined) this.ends!.first = next!;
    else previous.next = next;
    if (next === undefined) this.ends!.last = previous!;
    else next.previous = previous;
    call.previous = call.next = undefined;
  }

  *[Symbol.iterator](): IterableIterator<Call> {
    for (let call = this.first; call !== undefined; call = call.next) yield call;
  }
}
