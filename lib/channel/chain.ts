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
import type { FileRegion } from './file-region';
import type { ChannelHandler } from './handler';

export type ChainKind = 'stream' | 'datagram';

/** Give the two types where earlier handlers have changed them. */
export interface StartChain {
  <Reads = DatagramPacket, Writes = DatagramWritable>(this: {
    joinGroup: unknown;
  }): Chain<Given<Reads>, Given<Writes>, 'datagram'>;
  <Reads = ByteBuf, Writes = StreamWritable | FileRegion>(): Chain<Given<Reads>, Given<Writes>>;
}

/**
 * Adds handlers at the end of a channel's pipeline, and has the compiler check that they fit.
 *
 * @typeParam Reads - What the next step reads.
 * @typeParam Writes - What the next step may write.
 */
export interface Chain<Reads, Writes, Kind extends ChainKind = 'stream'> {
  readonly channel: Channel;

  /** A handler that declares no types leaves the chain's as they are. */
  add<Handler extends ChannelHandler<Reads>>(
    handler: Handler & CheckReads<Handler, Reads> & CheckWrites<Handler, Writes>,
  ): Chain<Given<ReadsAfter<Handler, Reads>>, Given<WritesAfter<Handler, Writes>>, Kind>;

  /** Turns each message into one other, at once. The input is released afterwards. */
  map<Decoded = Reads, Encodable = Writes>(
    mapping: Mapping<Reads, Decoded, Encodable, Writes>,
  ): Chain<Given<Decoded>, Given<Encodable>, Kind>;

  /** Ends the chain. Each message is released when `fn` has returned, or its promise has settled. */
  receive(
    fn: (message: Reads, context: MessageContext) => unknown,
    options?: ServiceOptions<Reads, Writes, Kind>,
  ): void;

  /**
   * As `receive`, and what `fn` returns is the reply. `undefined` is none. The message itself, or a
   * slice of it, may be returned without a `retain`.
   */
  respond(
    fn: (message: Reads, context: MessageContext) => Reply<Writes>,
    options?: ServiceOptions<Reads, Writes, Kind>,
  ): void;

  /** Ends the chain, and matches replies to requests. Datagrams need a `key`. */
  requester<Key = unknown>(
    ...options: Kind extends 'datagram'
      ? [options: RequesterOptions<Writes, Reads, Key> & { readonly key: object }]
      : [options?: RequesterOptions<Writes, Reads, Key>]
  ): Requester<Writes, Reads>;
}

export interface Mapping<Reads, Decoded, Encodable, Writes> {
  readonly decode?: (message: Reads) => Decoded;
  readonly encode?: (message: Encodable) => Writes;
}

export type Reply<Writes> = Writes | void | PromiseLike<Writes | void>;

/** What the function of `receive` or `respond` is given beside the message. */
export interface MessageContext {
  readonly channel: Channel;
  /** The sender of a datagram, or the peer of a stream. */
  readonly remoteAddress: SocketAddress | undefined;
  /** Aborts when no reply can be sent any more. All calls of a channel share it. */
  readonly signal: AbortSignal;
  /** Makes this message a stream's last: the connection ends behind its reply. */
  readonly close: () => void;
}

export interface ServiceOptions<
  Reads = unknown,
  Writes = unknown,
  Kind extends ChainKind = 'stream',
> {
  /** How many messages of one channel may be unanswered. The channel's `maxConcurrency` by default. */
  readonly concurrency?: number;
  /**
   * Takes the errors of the function and of the steps before it, and may return a reply. `message`
   * is the one that the function failed on. Without it an error is a warning, and a stream closes.
   */
  readonly onError?: (
    error: Error,
    context: MessageContext,
    message: Reads | undefined,
  ) => Reply<Writes>;
  /** Whether a stream's replies leave in the order of its requests. On by default. */
  readonly ordered?: Kind extends 'datagram' ? false : boolean;
}

/** Keys are compared as a `Map` does, so use numbers or strings. */
export interface RequestKey<Request, Response, Key = unknown> {
  readonly ofRequest: (request: Request) => Key;
  readonly ofResponse: (response: Response) => Given<Key>;
}

export interface RequesterOptions<Request = unknown, Response = unknown, Key = unknown> {
  /** Without it, replies match requests in order. */
  readonly key?: RequestKey<Request, Response, Key>;
  /** How long each request waits for its reply, in ms. 0, the default, is no limit. */
  readonly timeout?: number;
  /** How many replies may be owed. Further requests are rejected at once. 65,536 by default. */
  readonly maxPendingRequests?: number;
  /** Is shown each message that answers no request. The message is released afterwards. */
  readonly onUnmatched?: (message: Response) => void;
}

export interface RequestOptions {
  /** Gives up the request, which rejects with an `AbortError`. */
  readonly signal?: AbortSignal;
  /** In place of the requester's. */
  readonly timeout?: number;
}

/** The client's end of a chain. */
export interface Requester<Request, Response> extends AsyncDisposable {
  readonly channel: Channel;
  /** How many requests have not settled. */
  readonly pendingCount: number;
  /** Takes ownership of `message`, whatever the outcome. The caller owns the reply. */
  readonly request: (message: Request, options?: RequestOptions) => Promise<Response>;
  /** Rejects the pending requests, and closes the channel. */
  close(): Promise<void>;
}
