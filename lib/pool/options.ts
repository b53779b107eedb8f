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
  /** Opens a connection to `address`, and resolves to its channel. */
  connect(
    address: Address,
    options: {
      /** Aborts when the pool closes. */
      readonly signal: AbortSignal;
    },
  ): PromiseLike<C>;
}

/**
 * Callbacks for the life of a pooled channel. The pool waits for async ones, and closes the channel
 * if one throws.
 *
 * Neither these nor `healthCheck` have a deadline. `close()` closes their channel without waiting
 * for them.
 */
export interface ChannelPoolHandler<C extends Channel = Channel> {
  /** Called once for each channel, as soon as it has connected. */
  channelCreated?(channel: C): unknown;
  /** Called each time the channel is about to be acquired. */
  channelAcquired?(channel: C): unknown;
  /** Called each time the channel comes back, before the health check. */
  channelReleased?(channel: C): unknown;
}

/** Options for a channel pool. `bootstrap` and `address` are required. */
export interface SimpleChannelPoolOptions<C extends Channel = Channel> {
  /** Opens the connections. Its initializer sets up the pipeline of each. */
  readonly bootstrap: ChannelConnector<C>;
  /** The server to connect to: `{ host, port }` or `{ path }`. */
  readonly address: Address;
  /** Callbacks for when a channel is created, acquired or released. */
  readonly handler?: ChannelPoolHandler<C>;
  /**
   * Returns whether a channel can be reused. The pool closes one that cannot. Closed, closing and
   * half-closed channels are always rejected, without this check.
   */
  readonly healthCheck?: (channel: C) => boolean | PromiseLike<boolean>;
  /** Whether to run `healthCheck` on release as well as on acquire. On by default. */
  readonly releaseHealthCheck?: boolean;
  /**
   * Which idle channel to reuse: the newest with `'lifo'`, the default, or the oldest with
   * `'fifo'`.
   */
  readonly order?: 'lifo' | 'fifo' | 'LIFO' | 'FIFO';
  /** Close a channel that has been idle for this many ms. 0, the default, is no limit. */
  readonly idleTimeout?: number;
}

/** Options for `acquire()`, `lease()` and `use()`. */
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
