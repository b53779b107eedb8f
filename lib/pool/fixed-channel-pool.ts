import type { Channel } from '../channel';
import {
  checkOption,
  checkOptions,
  className,
  integer,
  MAX_MILLISECONDS,
  milliseconds,
  oneOf,
  required,
  type Rules,
} from '../common';
import { POOL_RULES, type SimpleChannelPoolOptions } from './options';
import { SimpleChannelPool } from './simple-channel-pool';

/** The options of a `SimpleChannelPool`, and the limits on connections and on waiting for one. */
export interface FixedChannelPoolOptions<
  C extends Channel = Channel,
> extends SimpleChannelPoolOptions<C> {
  /** The most connections that the pool has at once, whether acquired or idle. */
  readonly maxConnections: number;
  /** How many acquires may wait; more are rejected at once. 65,536 by default. */
  readonly maxPendingAcquires?: number;
  /** How long an acquire may wait in the queue, in ms. 0, the default, is no limit. */
  readonly acquireTimeout?: number;
  /**
   * What an acquire does at `acquireTimeout`. `'fail'`, the default, rejects it. `'new'` opens a
   * connection above the maximum.
   */
  readonly timeoutAction?: 'fail' | 'new' | 'FAIL' | 'NEW';
}

const RULES: Rules<FixedChannelPoolOptions> = {
  ...POOL_RULES,
  maxConnections: required(integer(1, 2 ** 31 - 1)),
  maxPendingAcquires: integer(0, 2 ** 31 - 1),
  acquireTimeout: milliseconds,
  timeoutAction: oneOf('fail', 'new', 'FAIL', 'NEW'),
};

/** A pool with a maximum of connections. Acquires beyond it wait, and are served in order. */
export class FixedChannelPool<C extends Channel = Channel> extends SimpleChannelPool<C> {
  /**
   * Opens no connection until one is needed. Throws if an option is missing, unknown or invalid.
   */
  constructor(options: FixedChannelPoolOptions<C>) {
    const owner = className(new.target);
    const {
      maxConnections,
      maxPendingAcquires = 65_536,
      acquireTimeout = 0,
      timeoutAction,
      ...common
    } = checkOptions(owner, options, RULES);
    const connectsOnTimeout = timeoutAction?.toLowerCase() === 'new';
    if (connectsOnTimeout) {
      checkOption(owner, 'acquireTimeout', options.acquireTimeout, integer(1, MAX_MILLISECONDS));
    }
    super(common, { maxConnections, maxPendingAcquires, acquireTimeout, connectsOnTimeout });
  }
}
