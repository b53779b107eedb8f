import type { ByteBuf } from '../buffer';
import type { Rule } from '../common';
import type { Address, SocketAddress } from './address';
import type { StartChain } from './chain';
import type { ChannelPromise } from './future/future';
import type { ChannelOptions, Settings } from './options';
import type { SendGroup } from './outbound/flush-scheduler';
import type { QueuedWrite } from './outbound/write-queue';
import type { ChannelHandler } from './pipeline/handler';

/**
 * What lies beyond the head of a pipeline. It is made with the channel's core, to which it reports
 * back. An operation with a promise may finish inside the call or later, and fails if it throws.
 */
export interface Transport {
  readonly localAddress: SocketAddress | undefined;
  readonly remoteAddress: SocketAddress | undefined;

  bind(address: Address, promise: ChannelPromise): void;
  connect(address: Address, promise: ChannelPromise): void;
  /** Frees its resources, and calls no handler or listener. */
  close(): void;
  /** Follows once the channel's futures know of the close, and may fail promises of its own. */
  closed(cause: Error | undefined): void;

  /** Throws to refuse the option. */
  setOption(name: keyof ChannelOptions, settings: Settings): void;
  /** `undefined` leaves the answer to the settings. */
  getOption(name: keyof ChannelOptions): unknown;

  /** `input.mayStart` may have become true, or the registration has changed. */
  updateInterest(): void;

  /** Turns a message into an entry of the queue. If it throws, the caller releases the message. */
  prepareWrite(message: unknown, promise: ChannelPromise): QueuedWrite;
  /** A write is about to fail, for lack of room. */
  writeRefused(error: Error): void;
  /** Sends what it can of the flushed writes, and ends each with `output.finish`. */
  send(): void;
}

/** The transport of a channel with the capability `stream`. */
export interface StreamTransport extends Transport {
  /** Whether a read has met the end of the input, which handlers may not have passed on yet. */
  readonly hasPeerFinished: boolean;
  /** Whether the flushed writes have been stopped at an arbitrary byte. There must be one. */
  readonly isInsideWrite: boolean;
  /** How many sent bytes the peer has yet to acknowledge. `undefined` if there may be some. */
  unacknowledgedBytes(): number | undefined;
  /** As `prepareWrite` for `payload` behind up to four bytes, unless that could fail or must copy. */
  preparePrefixed(
    prefix: number,
    size: number,
    payload: ByteBuf,
    promise: ChannelPromise,
  ): QueuedWrite | undefined;
  /** Comes before `send` for a flush that has waited. See {@link SendGroup}. */
  offer(): SendGroup | undefined;
  /** Sends the end of the stream, whose queue is empty. Returns the error if that fails. */
  closeOutput(): Error | undefined;
}

/** The transport of a channel that has the capability `datagrams`, and is no stream. */
export interface DatagramTransport extends Transport {
  disconnect(promise: ChannelPromise): void;
}

/** What a channel can do. Handlers can ask this, where they would ask for the channel's class. */
export interface ChannelCapabilities {
  /** Its input is one ordered stream from one peer, and each direction can end. */
  readonly stream: boolean;
  /** It may read and write `DatagramPacket`s. */
  readonly datagrams: boolean;
  /** It has a socket. Without one, as in a test, messages stay as they are and nothing waits. */
  readonly socket: boolean;
  /** It is one peer's share of a UDP socket, and each buffer that it reads or writes is a datagram. */
  readonly session?: boolean;
}

/** What all channels of one class share. */
export interface ChannelKind {
  readonly capabilities: ChannelCapabilities;
  /** The options that it takes. */
  readonly rules: Readonly<Record<string, Rule>>;
  /** Ends the inbound events that no handler has kept. */
  readonly tail: ChannelHandler;
  readonly startChain: StartChain;
}
