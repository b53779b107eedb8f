import type { Address, Channel } from '../channel';
import {
  abortSignal,
  boolean,
  callback,
  milliseconds,
  object,
  oneOf,
  required,
  rule,
  type Rules,
} from '../common';

/** What a pool needs of a `Bootstrap`. */
export interface ChannelConnector<C extends Channel = Channel> {
  connect(address: Address, options: { readonly signal: AbortSignal }): PromiseLike<C>;
}

/** The pool waits for a method that is async. If one fails, the channel is closed. */
export interface ChannelPoolHandler<C extends Channel = Channel> {
  /** Is called once for each channel, as soon as it has connected. */
  channelCreated?(channel: C): unknown;
  channelAcquired?(channel: C): unknown;
  channelReleased?(channel: C): unknown;
}

export interface SimpleChannelPoolOptions<C extends Channel = Channel> {
  readonly bootstrap: ChannelConnector<C>;
  readonly address: Address;
  readonly handler?: ChannelPoolHandler<C>;
  /** Whether a channel is fit to be used again. One that is closed, closing or half-closed never is. */
  readonly healthCheck?: (channel: C) => boolean | PromiseLike<boolean>;
  /** Check on release as well as on acquire. On by default. */
  readonly releaseHealthCheck?: boolean;
  /** Which idle channel to lend: the one released last, as by default, or first. */
  readonly order?: 'lifo' | 'fifo' | 'LIFO' | 'FIFO';
  /** Close a channel that has been idle for this many ms. 0, the default, is no limit. */
  readonly idleTimeout?: number;
}

export interface AcquireOptions {
  /** Gives up the acquire, which rejects with an `AbortError`. */
  readonly signal?: AbortSignal;
}

const HANDLER_METHODS = ['channelCreated', 'channelAcquired', 'channelReleased'] as const;

function isHandler(value: unknown): boolean {
  const handler = value as Record<string, unknown>;
  return (
    object.accepts(value) &&
    HANDLER_METHODS.every((name) => handler[name] === undefined || callback.accepts(handler[name]))
  );
}

function isAddress(value: unknown): boolean {
  const address = value as Address | undefined;
  return Number.isInteger(address?.port) || typeof address?.path === 'string';
}

/** @internal */
export const POOL_RULES: Rules<SimpleChannelPoolOptions> = {
  bootstrap: required(
    rule('a Bootstrap', (value) => typeof (value as ChannelConnector)?.connect === 'function'),
  ),
  address: required(rule('{ host, port } or { path }', isAddress)),
  handler: rule(`an object with any of the methods ${HANDLER_METHODS.join(', ')}`, isHandler),
  healthCheck: callback,
  releaseHealthCheck: boolean,
  order: oneOf('lifo', 'fifo', 'LIFO', 'FIFO'),
  idleTimeout: milliseconds,
};

/** @internal */
export const ACQUIRE_RULES: Rules<AcquireOptions> = { signal: abortSignal };
