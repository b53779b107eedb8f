import type {
  CallContext,
  Channel,
  DatagramPacket,
  HandOver,
  Peer,
  SocketAddress,
} from '../channel';

/** What a call needs of its `Responder`. */
interface Owner {
  readonly channel: Channel;
  readonly signal: AbortSignal;
  readonly peer: Peer<unknown>;
  sendBefore(call: Call, message: unknown): boolean;
  closeBehind(call: Call): void;
  handOverBehind(call: Call, ...args: Parameters<HandOver>): void;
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
  /** Whether `onError` has been called for it. */
  hasFailed = false;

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
    return (message) => this.owner.sendBefore(this, message);
  }

  get close(): () => void {
    return () => this.owner.closeBehind(this);
  }

  get handOver(): HandOver {
    return (...args) => this.owner.handOverBehind(this, ...(args as Parameters<HandOver>));
  }
}

/** The calls of a channel in order of arrival. Any of them can leave in constant time. */
export class Calls {
  size = 0;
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
}
