import type {
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  ScheduledTask,
} from '../channel';
import {
  checkOptions,
  className,
  milliseconds,
  Queue,
  required,
  type Rules,
  userClock,
} from '../common';
import { ReadTimeoutError, WriteTimeoutError } from './errors';
import { IdleStateHandler } from './idle-state-handler';

/** Options for `ReadTimeoutHandler` and `WriteTimeoutHandler`. */
export interface TimeoutHandlerOptions {
  /** How long to wait, in ms. 0 is no limit. */
  readonly timeout: number;
}

const RULES: Rules<TimeoutHandlerOptions> = { timeout: required(milliseconds) };

/** Fires a {@link ReadTimeoutError} and closes the channel when nothing is read for a time. */
export class ReadTimeoutHandler extends IdleStateHandler {
  readonly #timeout: number;
  #hasTimedOut = false;

  /** Each channel needs its own handler. Throws if `timeout` is missing or invalid. */
  constructor(options: TimeoutHandlerOptions) {
    const { timeout } = checkOptions(className(new.target), options, RULES);
    super({ readerIdleTime: timeout });
    this.#timeout = timeout;
  }

  /** Calls `readTimedOut` instead of firing an `IdleStateEvent`. */
  protected override channelIdle(ctx: ChannelHandlerContext): void {
    this.readTimedOut(ctx);
  }

  /** Fires the error and closes. Override it to do something else. */
  protected readTimedOut(ctx: ChannelHandlerContext): void {
    if (this.#hasTimedOut) return;
    this.#hasTimedOut = true;
    ctx.fireExceptionCaught(new ReadTimeoutError(this.#timeout)).close();
  }
}

interface TimedWrite {
  readonly promise: ChannelPromise;
  readonly deadline: number;
}

/**
 * Fires a {@link WriteTimeoutError} and closes the channel when a write is not finished within a
 * time, which counts from `write`. One timer serves all writes, since the oldest is due first.
 */
export class WriteTimeoutHandler implements ChannelHandler {
  readonly #timeout: number;
  readonly #writes = new Queue<TimedWrite>();
  #timer: ScheduledTask | undefined = undefined;
  #hasTimedOut = false;

  /** Each channel needs its own handler. Throws if `timeout` is missing or invalid. */
  constructor(options: TimeoutHandlerOptions) {
    this.#timeout = checkOptions(className(new.target), options, RULES).timeout;
  }

  /** Fires the error and closes. Override it to do something else. */
  protected writeTimedOut(ctx: ChannelHandlerContext): void {
    if (this.#hasTimedOut) return;
    this.#hasTimedOut = true;
    ctx.fireExceptionCaught(new WriteTimeoutError(this.#timeout)).close();
  }

  /** Passes the write on, and starts its time limit. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (this.#timeout > 0) {
      this.#dropFinished();
      this.#writes.push({ promise, deadline: userClock.now() + this.#timeout });
      if (this.#timer === undefined) this.#arm(ctx, this.#timeout);
    }
    ctx.write(message, promise);
  }

  /** Stops timing the writes that are still pending. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#timer?.cancel();
    while (this.#writes.shift());
  }

  #dropFinished(): void {
    while (this.#writes.peek()?.promise.isDone) this.#writes.shift();
  }

  #arm(ctx: ChannelHandlerContext, delay: number): void {
    this.#timer = ctx.schedule(delay, () => this.#check(ctx));
  }

  #check(ctx: ChannelHandlerContext): void {
    for (;;) {
      this.#dropFinished();
      const oldest = this.#writes.peek();
      if (oldest === undefined) return (this.#timer = undefined);
      const left = oldest.deadline - userClock.now();
      if (left > 0) return this.#arm(ctx, left);
      this.#writes.shift();
      ctx.run(() => this.writeTimedOut(ctx));
    }
  }
}
