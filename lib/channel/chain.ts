// What `channel.chain()` is to its users. lib/service implements it.
import type { ByteBuf } from '../buffer';
import type { SocketAddress } from './address';
import type {
  CheckReads,
  CheckWrites,
  DatagramWritable,
  Given,
  ReadsAfter,
  StreamWritable,
  WritesAfter,
} from './chain-types';
import type { Channel } from './channel';
import type { DatagramPacket } from './datagram-packet';
import type { ChannelFuture } from './future/future';
import type { FileRegion } from './outbound/file-region';
import type { ChannelHandler } from './pipeline/handler';
import type { HandlerSelector } from './pipeline/pipeline';

/** Whether a chain is on a connection or on a datagram socket. Some options differ between them. */
export type ChainKind = 'stream' | 'datagram';

/**
 * The type of `channel.chain`. If handlers that are already in the pipeline change the message
 * types, name them: `channel.chain<Reads, Writes>()`.
 */
export interface StartChain {
  /** Starts a chain on a datagram channel, which reads `DatagramPacket`s. */
  <Reads = DatagramPacket, Writes = DatagramWritable>(this: {
    /** Only datagram channels have this member, so it selects this signature. */
    joinGroup: unknown;
  }): Chain<Given<Reads>, Given<Writes>, 'datagram'>;
  /** Starts a chain on a UDP session, which reads each datagram as a `ByteBuf`. */
  <Reads = ByteBuf, Writes = StreamWritable>(this: {
    /** Only sessions have this member, so it selects this signature. */
    droppedDatagrams: number;
  }): Chain<Given<Reads>, Given<Writes>>;
  /** Starts a chain on a stream, which reads `ByteBuf`s. */
  <Reads = ByteBuf, Writes = StreamWritable | FileRegion>(): Chain<Given<Reads>, Given<Writes>>;
}

/**
 * Adds handlers at the end of a channel's pipeline, and has the compiler check that they fit.
 *
 * @typeParam Reads - What the next step reads.
 * @typeParam Writes - What the next step may write.
 */
export interface Chain<Reads, Writes, Kind extends ChainKind = 'stream'> {
  /** The channel whose pipeline the chain adds to. */
  readonly channel: Channel;

  /**
   * Adds a handler. It is a compile error if the handler cannot read the chain's messages, or
   * writes messages that the chain cannot send. A handler that declares no types changes neither
   * type.
   */
  add<Handler extends ChannelHandler<Reads>>(
    handler: Handler & CheckReads<Handler, Reads> & CheckWrites<Handler, Writes>,
  ): Chain<Given<ReadsAfter<Handler, Reads>>, Given<WritesAfter<Handler, Writes>>, Kind>;

  /**
   * Converts each message that is read or written into one other message. The functions must not be
   * async, and their input is released afterwards.
   */
  map<Decoded = Reads, Encodable = Writes>(
    mapping: Mapping<Reads, Decoded, Encodable, Writes>,
  ): Chain<Given<Decoded>, Given<Encodable>, Kind>;

  /**
   * Ends the chain, and calls `fn` with each message. The message is released when `fn` returns, or
   * when its promise settles. Returns the peer, for messages that the server sends by itself.
   *
   * Reading goes on while your own writes are queued, because two peers that both paused would
   * deadlock. Once `onError` has replied, it pauses as for `respond`. With `autoRead` off, neither
   * method reads until you call `channel.read()`.
   */
  receive(
    fn: (message: Reads, context: CallContext<Writes>) => unknown,
    options?: ServiceOptions<Reads, Writes, Kind>,
  ): Peer<Writes> & void;

  /**
   * Like `receive`, but sends what `fn` returns as the reply. `undefined` sends nothing. `fn` may
   * return the message itself, or a slice of it, without a `retain`.
   */
  respond(
    fn: (message: Reads, context: CallContext<Writes>) => Reply<Writes>,
    options?: ServiceOptions<Reads, Writes, Kind>,
  ): Peer<Writes> & void;

  /** Ends the chain as a client, which matches replies to requests. Datagrams need a `key`. */
  requester<Key = unknown>(
    ...options: Kind extends 'datagram'
      ? [options: RequesterOptions<Writes, Reads, Key> & { readonly key: object }]
      : [options?: RequesterOptions<Writes, Reads, Key>]
  ): Requester<Writes, Reads>;
}

/** The functions for `chain.map()`. Leave one out to keep that direction unchanged. */
export interface Mapping<Reads, Decoded, Encodable, Writes> {
  /** Converts a message that was read. The input is released afterwards. */
  readonly decode?: (message: Reads) => Decoded;
  /** Converts a message that is being written. The input is released afterwards. */
  readonly encode?: (message: Encodable) => Writes;
}

/** What a `respond` function returns: a message to send, nothing, or a promise of either. */
export type Reply<Writes> = Writes | void | PromiseLike<Writes | void>;

/** What the functions of `receive` and `respond` know about a message. */
export interface MessageContext {
  /** The channel that the message came from. */
  readonly channel: Channel;
  /** The sender of a datagram, or the peer of a stream. */
  readonly remoteAddress: SocketAddress | undefined;
  /** Aborts when no reply can be sent any more. All calls of a channel share it. */
  readonly signal: AbortSignal;
  /** Makes this message the last of a stream: the connection closes after its reply is sent. */
  readonly close: () => void;
}

/** The second argument of the function given to `receive` or `respond`. */
export interface CallContext<Writes = never> extends MessageContext {
  /** The other end of the channel. It is the same object for all of the chain's calls. */
  readonly peer: Peer<Writes>;
  /** As `peer.send`, but in this call's place in the order, before its reply. */
  readonly send: (message: Writes) => boolean;
  /** Makes this message the last of its chain, and gives the connection to a new one. */
  readonly handOver: HandOver;
}

/**
 * The other end of a chain, for messages that answer no request. `receive` and `respond` return it, in a
 * type that also fits where `void` is expected.
 */
export interface Peer<Writes> {
  /** The channel that leads to it. */
  readonly channel: Channel;
  /** Aborts when nothing can be sent any more. */
  readonly signal: AbortSignal;
  /**
   * Sends `message`, and takes ownership of it. Where replies are ordered, it leaves behind the replies
   * to all requests that have begun. Returns false if the peer is behind, or has gone and gets nothing.
   */
  readonly send: (message: Writes) => boolean;
  /** Resolves when the peer can take more, and rejects if it has gone. */
  ready(): Promise<void>;
  /** Ends the connection behind all that has been sent, as `channel.end()` does. */
  end(): ChannelFuture;
}

/**
 * The type of `context.handOver`. Once the reply has been sent, the handlers from `from` to the end
 * of the chain are removed, and `setUp` builds the next chain in their place. That chain gets the
 * bytes that had not been decoded. Call it before the first `await`, so that no more are decoded.
 */
export type HandOver = <Reads = ByteBuf, Writes = StreamWritable | FileRegion>(
  from: HandlerSelector,
  setUp: (chain: Chain<Reads, Writes>) => unknown,
) => void;

/** Options for `chain.receive()` and `chain.respond()`. */
export interface ServiceOptions<
  Reads = unknown,
  Writes = unknown,
  Kind extends ChainKind = 'stream',
> {
  /** How many messages of one channel may be unanswered. The channel's `maxConcurrency` by default. */
  readonly concurrency?: number;
  /**
   * Ends a connection on which, for this many ms, no call has run, no whole message has arrived and no
   * byte has left. 0, the default, is no limit.
   */
  readonly idleTimeout?: Kind extends 'datagram' ? 0 : number;
  /**
   * Handles errors from the function and from earlier steps, and may return a reply. `message` is
   * set if the function failed on it. Without `onError`, an error is a process warning and closes a
   * stream.
   */
  readonly onError?: (
    error: Error,
    context: MessageContext,
    message: Reads | undefined,
  ) => Reply<Writes>;
  /** Whether a stream's replies leave in the order of its requests. On by default. */
  readonly ordered?: Kind extends 'datagram' ? false : boolean;
}

/**
 * Matches replies to requests by an id. Keys are compared as in a `Map`, so use numbers or strings.
 */
export interface RequestKey<Request, Response, Key = unknown> {
  /** The id of a request that is being sent. */
  readonly ofRequest: (request: Request) => Key;
  /** The id of the request that a reply answers. */
  readonly ofResponse: (response: Response) => Given<Key>;
}

/** Options for `chain.requester()`. */
export interface RequesterOptions<Request = unknown, Response = unknown, Key = unknown> {
  /**
   * Matches replies to requests by an id. Without it, replies must come in the order of the
   * requests.
   */
  readonly key?: RequestKey<Request, Response, Key>;
  /** How long each request waits for its reply, in ms. 0, the default, is no limit. */
  readonly timeout?: number;
  /**
   * How long the key of a request that was given up is refused to new requests, in ms, unless its
   * reply comes first. 30,000 by default. 0 is safe only if no key is used twice.
   */
  readonly keyHoldTime?: number;
  /**
   * How many replies may be owed. Further requests are rejected at once. 65,536 by default.
   *
   * A request that was given up counts for as long as it waits to be sent.
   */
  readonly maxPendingRequests?: number;
  /**
   * Called with each message that answers no request. The message is released afterwards.
   *
   * That includes the late reply to a request whose key is held.
   */
  readonly onUnmatched?: (message: Response) => void;
  /** Whether the peer sent a message of its own accord. Such a push answers no request. */
  readonly isPush?: (message: Response) => boolean;
  /**
   * Called with each message for which `isPush` is true. The message is released afterwards.
   *
   * If it is async, the release waits for its promise, but reading does not. If it or `isPush`
   * throws, pending requests reject and the connection closes. With `autoRead` off, pushes arrive
   * only while a request is pending, or when you call `channel.read()`.
   */
  readonly onPush?: (message: Response) => void;
}

/** Options for one call of `request()`. */
export interface RequestOptions {
  /** Gives up the request, which rejects with an `AbortError`. */
  readonly signal?: AbortSignal;
  /**
   * How long to wait for this reply, in ms, instead of the requester's `timeout`. 0 is no limit.
   */
  readonly timeout?: number;
  /**
   * Says that this request repeats one with the same key that was given up, so the reply to either
   * will do. Without it, such a request is refused with a `RequestKeyHeldError`.
   *
   * The key stays held for the replies to the other attempts.
   */
  readonly retry?: boolean;
}

/**
 * The client's end of a chain.
 *
 * - It reads while a request is pending, even with `autoRead` off.
 * - A reply that cannot be decoded rejects all pending requests and closes the connection. On UDP
 *   it is only a warning.
 * - A request whose key is already pending is rejected.
 * - A network error on UDP, such as `ECONNREFUSED`, rejects all pending requests. Their keys are
 *   held, unless only one request was unanswered.
 */
export interface Requester<Request, Response> extends AsyncDisposable {
  /** The channel that requests are sent on. */
  readonly channel: Channel;
  /** How many requests have not settled. */
  readonly pendingCount: number;
  /**
   * Sends `message`, and resolves to its reply. Takes ownership of `message` whatever the outcome.
   * The caller owns the reply.
   */
  readonly request: (message: Request, options?: RequestOptions) => Promise<Response>;
  /** Rejects the pending requests, and closes the channel. */
  close(): Promise<void>;
}
