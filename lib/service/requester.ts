import { releaseIfLive } from '../buffer/internal';
import {
  type Channel,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  ClosedChannelError,
  type Requester,
  type RequesterOptions,
  type RequestOptions,
} from '../channel';
import {
  AbortError,
  abortSignal,
  boolean,
  checkOptions,
  describe,
  discardBody,
  IllegalStateError,
  isAsync,
  milliseconds,
  onAbort,
  type Rules,
  throwIfAborted,
  type Timer,
  toError,
  userClock,
  isDeparture,
} from '../common';
import { RequestKeyHeldError, RequestTimeoutError, TooManyPendingRequestsError } from './errors';
import { HeldKeys } from './held-keys';

export const REQUEST_RULES: Rules<RequestOptions> = {
  signal: abortSignal,
  timeout: milliseconds,
  retry: boolean,
};
const NO_OPTIONS: RequestOptions = {};
export const DEFAULT_MAX_PENDING = 65_536;
const DEFAULT_KEY_HOLD_TIME = 30_000;

interface Pending {
  readonly key: unknown;
  /** For a retry, how many earlier attempts may still be answered. */
  readonly earlier: number;
  readonly resolve: (reply: unknown) => void;
  readonly reject: (error: Error) => void;
  isSettled: boolean;
  /** Set if the request did not leave at once. */
  write: ChannelFuture | undefined;
  timer: Timer | undefined;
  stopWatching: (() => void) | undefined;
}

/** The end of a chain for `requester`: it gives each reply to the request that waits for it. */
export class RequestHandler implements ChannelHandler {
  pendingCount = 0;
  /** Whether any request has had its reply. */
  hasReplied = false;
  /** Called once no reply can come any more, and every request has settled. */
  onEnd: (() => void) | undefined = undefined;
  private ctx: ChannelHandlerContext | undefined = undefined;
  /**
   * The requests whose replies are owed. Where replies match by order, the key is a serial number,
   * and a request that was given up stays until its reply has come and been discarded.
   */
  private readonly owed = new Map<unknown, Pending>();
  /** Requests with keys that were given up, and still wait to be sent. */
  private stranded = 0;
  private readonly held: HeldKeys;
  private sent = 0;
  private answered = 0;
  /** Why no reply can come any more. */
  private end: Error | undefined = undefined;
  /** It stays true after the peer's end for as long as an async step may pass a push on. */
  private takesPushes = true;

  constructor(
    private readonly channel: Channel,
    readonly options: RequesterOptions,
  ) {
    this.held = new HeldKeys(options.keyHoldTime ?? DEFAULT_KEY_HOLD_TIME);
  }

  /** Whether every further request would be refused without being sent. */
  get hasEnded(): boolean {
    return this.end !== undefined;
  }

  request(message: unknown, options = NO_OPTIONS): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let key: unknown;
      try {
        key = this.admit(message, options);
      } catch (error) {
        releaseIfLive(message);
        discardBody(message);
        throw error;
      }
      const { signal, timeout = this.options.timeout } = options;
      const pending: Pending = {
        key,
        earlier: this.held.take(key),
        resolve,
        reject,
        isSettled: false,
        write: undefined,
        timer: undefined,
        stopWatching: signal && onAbort(signal, () => this.giveUp(pending, new AbortError(signal))),
      };
      if (timeout) {
        const expire = (): void => this.giveUp(pending, new RequestTimeoutError(timeout));
        pending.timer = userClock.after(timeout, expire, { keepsAlive: true });
      }
      this.owed.set(key, pending);
      this.pendingCount++;
      this.ctx!.expectInput(true);
      this.send(this.ctx!, message, pending);
    });
  }

  /** Returns the request's key, or throws why it cannot be sent. */
  private admit(message: unknown, options: RequestOptions): unknown {
    if (options !== NO_OPTIONS)
      throwIfAborted(checkOptions('request', options, REQUEST_RULES).signal);
    const { key, maxPendingRequests = DEFAULT_MAX_PENDING } = this.options;
    const end = this.channel.closedError ?? this.end;
    if (end !== undefined) throw end;
    if (this.ctx === undefined) throw new IllegalStateError('The channel is not connected');
    if (this.owed.size + this.stranded >= maxPendingRequests) {
      throw new TooManyPendingRequestsError(maxPendingRequests);
    }
    if (key === undefined) return this.sent++;
    const value = key.ofRequest(message);
    const { held } = this;
    const maxHeld = Math.max(maxPendingRequests, DEFAULT_MAX_PENDING);
    if (this.owed.has(value)) {
      throw new IllegalStateError(`A request with the key ${describe(value)} is pending already`);
    }
    if (held.has(value)) {
      if (options.retry !== true) throw new RequestKeyHeldError(value, held.time);
    } else if (held.size >= maxHeld) {
      // Forgetting a key to make room could give its reply to the wrong request.
      throw new TooManyPendingRequestsError(maxHeld);
    }
    return value;
  }

  private send(ctx: ChannelHandlerContext, message: unknown, pending: Pending): void {
    const future = ctx.writeAndFlush(message);
    if (!future.isSuccess) {
      pending.write = future.addListener(({ cause }) => {
        if (cause === undefined) return;
        // It has not been sent, so no reply is owed.
        if (this.owed.get(pending.key) === pending) this.forget(pending, 0);
        this.settle(pending)?.reject((isDeparture(cause) && ctx.channel.closedError) || cause);
      });
    }
    this.askForReplies(ctx);
  }

  private askForReplies(ctx: ChannelHandlerContext): void {
    if (this.pendingCount + this.held.size > 0 && !ctx.channel.getOption('autoRead')) ctx.read();
  }

  private giveUp(pending: Pending, error: Error): void {
    if (this.options.key !== undefined) {
      this.forget(pending, 1);
      if (pending.write?.isDone === false) {
        this.stranded++;
        pending.write.addListener(({ isSuccess }) => this.afterStranded(pending.key, isSuccess));
      }
    }
    this.settle(pending)?.reject(error);
  }

  /** The peer can answer only once the request has left, so the hold starts again then. */
  private afterStranded(key: unknown, wasSent: boolean): void {
    const { held } = this;
    this.stranded--;
    if (this.end !== undefined || this.owed.has(key)) return;
    if (wasSent) held.hold(key, Math.max(1, held.take(key)));
    else held.countReply(key);
  }

  /** Stops waiting for a reply. The key is held for `replies` more, and those of earlier attempts. */
  private forget({ key, earlier }: Pending, replies: number): void {
    this.owed.delete(key);
    this.held.hold(key, earlier + replies);
  }

  /** Returns the request for the caller to resolve or reject, unless it has settled before. */
  private settle(pending: Pending): Pending | undefined {
    if (pending.isSettled) return undefined;
    pending.isSettled = true;
    pending.timer?.cancel();
    pending.stopWatching?.();
    if (--this.pendingCount === 0) this.ctx!.expectInput(false);
    return pending;
  }

  private rejectAll(error: Error): void {
    for (const pending of this.owed.values()) this.settle(pending)?.reject(error);
    this.owed.clear();
  }

  private endWith(error: Error): void {
    this.rejectAll((this.end ??= error));
    this.held.clear();
    this.takesPushes = false;
    this.onEnd?.();
  }

  /** The network's error does not say which datagram was refused, so the others may be answered. */
  private failDatagrams(error: Error): void {
    const { owed, held } = this;
    const replies = owed.size + held.size > 1 ? 1 : 0;
    for (const pending of owed.values()) {
      this.forget(pending, pending.earlier > 0 ? 1 : replies);
      this.settle(pending)?.reject(error);
    }
  }

  async shutDown(): Promise<void> {
    this.endWith(this.channel.closedError ?? new ClosedChannelError('The requester is closed'));
    await this.channel.close();
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
    if (ctx.channel.isOpen && ctx.channel.isInputShutdown) this.endWith(inputEnded());
  }

  /** It comes behind the reply that a decoder may give up at the close. */
  handlerRemoved({ channel }: ChannelHandlerContext): void {
    this.endWith(channel.closedError ?? new IllegalStateError('The requester has been removed'));
  }

  channelRead(ctx: ChannelHandlerContext, reply: unknown): void {
    let waiter: Pending | undefined;
    let shown: unknown;
    try {
      if (this.options.isPush?.(reply)) {
        if (this.takesPushes) shown = this.options.onPush?.(reply);
      } else {
        const pending = this.take(reply);
        if (pending !== undefined) waiter = this.settle(pending);
        else if (this.end === undefined) shown = this.options.onUnmatched?.(reply);
      }
    } catch (error) {
      releaseIfLive(reply);
      throw error;
    }
    if (waiter !== undefined) {
      this.hasReplied = true;
      return waiter.resolve(reply);
    }
    if (!isAsync(shown)) return void releaseIfLive(reply);
    // The pipeline is not given the promise: replies must not wait for it.
    Promise.resolve(shown)
      .finally(() => releaseIfLive(reply))
      .catch((error: unknown) => this.exceptionCaught(ctx, toError(error)));
  }

  private take(reply: unknown): Pending | undefined {
    const { owed } = this;
    if (owed.size + this.held.size === 0) return undefined;
    let key: unknown;
    if (this.options.key !== undefined) key = this.options.key.ofResponse(reply);
    else
      do key = this.answered++;
      while (!owed.has(key));
    const pending = owed.get(key);
    if (pending === undefined) this.held.countReply(key);
    else this.forget(pending, 0);
    return pending;
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.askForReplies(ctx.fireChannelReadComplete());
  }

  channelInputClosed(ctx: ChannelHandlerContext, cause: Error | undefined): void {
    // An async step may have a reply or a push yet to pass on.
    const wantsInput = this.pendingCount > 0 || this.options.onPush !== undefined;
    const busy = cause === undefined && wantsInput && ctx.whenReadsSettle();
    if (busy) {
      this.end ??= inputEnded();
      return void busy.then(() => ctx.run(() => this.channelInputClosed(ctx, undefined)));
    }
    if (cause === undefined) this.endWith(inputEnded());
    ctx.fireChannelInputClosed(cause);
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    if (error instanceof ClosedChannelError) return;
    const isHeard = this.pendingCount > 0;
    if (!this.channel.capabilities.stream && this.options.key !== undefined) {
      // Anyone can send a datagram that cannot be decoded, and it fails no request.
      if (isDeparture(error)) this.failDatagrams(error);
      else ctx.fireExceptionCaught(error);
    } else if (isDeparture(error)) {
      this.channel.abort(error);
      this.endWith(this.channel.closedError!);
    } else {
      // A reply may have been lost, and the next would go to the wrong request.
      this.rejectAll(error);
      this.endWith(
        new ClosedChannelError(`The channel is closed: ${error.message}`, { cause: error }),
      );
      if (!isHeard) ctx.fireExceptionCaught(error);
      ctx.close();
    }
  }
}

function inputEnded(): Error {
  return new ClosedChannelError('The peer has closed the connection');
}

/** What users see of a `RequestHandler`. */
export function requesterOf(
  channel: Channel,
  handler: RequestHandler,
): Requester<unknown, unknown> {
  const close = (): Promise<void> => handler.shutDown();
  return {
    channel,
    get pendingCount() {
      return handler.pendingCount;
    },
    request: (message, options) => handler.request(message, options),
    close,
    [Symbol.asyncDispose]: close,
  };
}
