import type { Channel, DatagramPacket, MessageContext, SocketAddress } from '../channel';

/** What a call needs of its `Responder`. */
interface Owner {
  readonly channel: Channel;
  readonly signal: AbortSignal;
  closeBehind(call: Call): void;
}

/** What the user's functions see of a call. Nothing is looked up or made until they ask for it. */
class Context implements MessageContext {
  constructor(
    private readonly owner: Owner,
    private readonly call: Call,
  ) {}

  get channel(): Channel {
    return this.owner.channel;
  }

  get remoteAddress(): SocketAddress | undefined {
    return this.call.packet?.sender ?? this.channel.remoteAddress;
  }

  get signal(): AbortSignal {
    return this.owner.signal;
  }

  get close(): () => void {
    return () => this.owner.closeBehind(this.call);
  }
}

/** One message, or one error, from its arrival until its reply has been written. */
export class Call {
  readonly context: MessageContext;
  previous: Call | undefined = undefined;
  next: Call | undefined = undefined;
  /** Set while the reply waits for an earlier one. */
  reply: unknown = undefined;
  /** Whether `onError` has been called for it. */
  hasFailed = false;
  isDone = false;
  private onDone: (() => void) | undefined = undefined;

  constructor(
    owner: Owner,
    /** Its place in the order of arrival. */
    readonly serial: number,
    /** `undefined` once the call no longer owns it. */
    public message: unknown,
    /** For a datagram's addresses. */
    readonly packet: DatagramPacket | undefined,
  ) {
    this.context = new Context(owner, this);
  }

  /**
   * For the pipeline, which takes the call as the result of an async `channelRead`. A promise would
   * cost each message another job.
   */
  then(onDone: () => void): void {
    this.onDone = onDone;
  }

  /** The pipeline may deliver more messages inside this call. */
  end(): void {
    this.isDone = true;
    this.onDone?.();
  }
}

/** The calls of a channel in order of arrival. Any of them can leave in constant time. */
export class Calls {
  first: Call | undefined = undefined;
  size = 0;
  private last: Call | undefined = undefined;

  add(call: Call): void {
    call.previous = this.last;
    if (this.last === undefined) this.first = call;
    else this.last.next = call;
    this.last = call;
    this.size++;
  }

  delete(call: Call): void {
    const { previous, next } = call;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    call.previous = call.next = undefined;
    this.size--;
  }
}
