import type { ByteBuf } from '../buffer';
import type { Rule } from '../common';
import type { Address, SocketAddress } from './address';
import type { PeerCredentials, TcpInfo } from './connection-facts';
import type { SendGroup } from './outbound/flush-scheduler';
import type { ChannelPromise } from './future/future';
import type { ChannelOptions, Settings } from './options';
import type { QueuedWrite } from './outbound/write-queue';

/**
 * What lies beyond the head of a pipeline. It is made with the channel's core, to which it reports
 * back. An operation with a promise may finish inside the call or later, and fails if it throws.
 */
export interface Transport {
  /** The options that it takes. */
  readonly rules: Readonly<Record<string, Rule>>;
  readonly localAddress: SocketAddress | undefined;
  readonly remoteAddress: SocketAddress | undefined;

  bind(address: Address, promise: ChannelPromise): void;
  connect(address: Address, promise: ChannelPromise): void;
  /** Without this, to disconnect is to close. */
  disconnect?(promise: ChannelPromise): void;
  /** Frees its resources, and calls no handler or listener. */
  close(): void;
  /** Follows once the channel's futures know of the close, and may fail promises of its own. */
  closed?(cause: Error | undefined): void;
  /** Closes the core, so that the peer sees an error. Without this, to reset is to close. */
  reset?(cause: Error | undefined): void;

  tcpInfo?(): TcpInfo;
  peerCredentials?(): PeerCredentials;

  /** Throws to refuse the option. */
  setOption?(name: keyof ChannelOptions, settings: Settings): void;
  /** `undefined` leaves the answer to the settings. */
  getOption?(name: keyof ChannelOptions): unknown;
  /** Whether it keeps the process alive. */
  reference?(isReferenced: boolean): void;

  /** `input.mayStart` may have become true, or the registration has changed. */
  updateInterest(): void;
  /** Takes a message that has passed the last handler. By default it is released. */
  takeUnhandled?(message: unknown): void;
  /** Takes an error that has passed the last handler. By default it is a warning. */
  takeUnhandledError?(error: Error): void;
  /** Frees a message that no handler will see. By default it is released. */
  discard?(message: unknown): void;

  /** Turns a message into an entry of the queue. If it throws, the caller releases the message. */
  prepareWrite(message: unknown, promise: ChannelPromise): QueuedWrite;
  /** The same for `payload` behind up to four bytes, unless that could fail or needs a copy. */
  preparePrefixed?(
    prefix: number,
    size: number,
    payload: ByteBuf,
    promise: ChannelPromise,
  ): QueuedWrite | undefined;
  /** A write is about to fail, for lack of room. */
  writeRefused?(error: Error): void;
  /** Sends what it can of the flushed writes, and ends each with `output.finish`. */
  send(): void;
  /** Comes before `send` for a flush that has waited. See {@link SendGroup}. */
  offer?(): SendGroup | undefined;
  /** Sends the end of a stream, whose queue is empty. */
  closeOutput?(done: (error?: Error) => void): void;
}
