import { releaseIfLive } from '../buffer/internal';
import { ClosedChannelError, type Requester, type RequestOptions } from '../channel';
import {
  AbortError,
  callback,
  checkFunction,
  checkOption,
  checkOptions,
  discardBody,
  integer,
  InvalidArgumentError,
  MAX_MILLISECONDS,
  milliseconds,
  onAbort,
  type Rules,
  throwIfAborted,
  type Timer,
  toError,
  userClock,
  warn,
} from '../common';
import { Backoff } from './backoff';
import { RequestTimeoutError, TooManyPendingRequestsError } from './errors';
import { DEFAULT_MAX_PENDING, REQUEST_RULES, RequestHandler } from './requester';

/** Options for `reconnecting()`. */
export interface ReconnectingOptions {
  /**
   * The shortest wait before connecting again, in ms. 100 by default.
   *
   * The wait doubles with each attempt. It starts from here again once a connection has given a
   * reply, or has lasted for `maxDelay`.
   */
  readonly minDelay?: number;
  /** The longest wait before connecting again, in ms. 10,000 by default. */
  readonly maxDelay?: number;
  /**
   * How long each request waits for a connection and its reply together, in ms. 0 is no limit. By
   * default it is the `timeout` of the latest requester, which is unknown until one has connected.
   */
  readonly timeout?: number;
  /** How many requests may wait for a connection. Further ones are rejected. 65,536 by default. */
  readonly maxPendingRequests?: number;
  /** Called with the error of each attempt to connect that fails. */
  readonly onConnectError?: (error: Error) => void;
}

/** A client that outlives its connections. */
export interface ReconnectingRequester<Request, Response> extends AsyncDisposable {
  /** How many requests have not settled, whether they wait for a connection or for a reply. */
  readonly pendingCount: number;
  /**
   * Sends `message` once there is a connection, and resolves to its reply. It is sent at most once.
   * Takes ownership of `message` whatever the outcome. The caller owns the reply.
   */
  readonly request: (message: Request, options?: RequestOptions) => Promise<Response>;
  /** Rejects the pending requests, closes the connection, and stops connecting. */
  close(): Promise<void>;
}

const RULES: Rules<ReconnectingOptions> = {
  minDelay: milliseconds,
  maxDelay: integer(1, MAX_MILLISECONDS),
  timeout: milliseconds,
  maxPendingRequests: integer(1, 2 ** 31 - 1),
  onConnectError: callback,
};
const DEFAULT_MIN_DELAY = 100;
const DEFAULT_MAX_DELAY = 10_000;

interface Connection<Request, Response> {
  readonly requester: Requester<Request, Response>;
  /** It is missing if the channel has closed already, or the requester is not a chain's. */
  readonly handler: RequestHandler | undefined;
}

/** A request that waits for a connection. Its message is ours to release until it is sent. */
interface Waiting<Request, Response> {
  readonly message: Request;
  readonly options: RequestOptions;
  readonly since: number;
  readonly resolve: (reply: Response) => void;
  readonly reject: (error: unknown) => void;
  readonly timer: Timer | undefined;
  readonly stopWatching: (() => void) | undefined;
}

class Reconnector<Request, Response> {
  /** A set keeps the order of the requests, and lets any of them leave in constant time. */
  private readonly waiting = new Set<Waiting<Request, Response>>();
  private readonly aborter = new AbortController();
  /** The latest connection, which may have ended. */
  private connection: Connection<Request, Response> | undefined = undefined;
  private requesterTimeout: number | undefined = undefined;
  /** Why there is no connection. */
  private lastError: Error | undefined = undefined;
  private retryTimer: Timer | undefined = undefined;
  private closing: Promise<void> | undefined = undefined;

  constructor(
    private readonly connect: (signal: AbortSignal) => Promise<Requester<Request, Response>>,
    private readonly backoff: Backoff,
    private readonly options: ReconnectingOptions,
  ) {}

  get pendingCount(): number {
    return this.waiting.size + (this.connection?.requester.pendingCount ?? 0);
  }

  private get isClosed(): boolean {
    return this.aborter.signal.aborted;
  }

  /** The requester, unless it would refuse a request because its connection has ended. */
  private get usable(): Requester<Request, Response> | undefined {
    const { connection } = this;
    if (this.isClosed || connection === undefined || connection.handler?.hasEnded) return undefined;
    return connection.requester.channel.isOpen ? connection.requester : undefined;
  }

  request(message: Request, given: RequestOptions = {}): Promise<Response> {
    return new Promise((resolve, reject) => {
      const requester = this.usable;
      try {
        throwIfAborted(checkOptions('request', given, REQUEST_RULES).signal);
        if (requester === undefined) this.checkCanWait();
      } catch (error) {
        discard(message);
        throw error;
      }
      const { signal, timeout = this.options.timeout ?? this.requesterTimeout } = given;
      const options = { ...given, timeout };
      if (requester !== undefined) return resolve(requester.request(message, options));
      const expire = (): void => this.expire(waiting);
      const waiting: Waiting<Request, Response> = {
        message,
        options,
        since: userClock.now(),
        resolve,
        reject,
        timer: timeout ? userClock.after(timeout, expire, { keepsAlive: true }) : undefined,
        stopWatching: signal && onAbort(signal, () => this.giveUp(waiting, new AbortError(signal))),
      };
      this.waiting.add(waiting);
    });
  }

  private checkCanWait(): void {
    const { maxPendingRequests = DEFAULT_MAX_PENDING } = this.options;
    if (this.isClosed) throw closedError();
    if (this.waiting.size >= maxPendingRequests) {
      throw new TooManyPendingRequestsError(maxPendingRequests, 'connection');
    }
  }

  private stopWaiting(waiting: Waiting<Request, Response>): void {
    this.waiting.delete(waiting);
    waiting.timer?.cancel();
    waiting.stopWatching?.();
  }

  private giveUp(waiting: Waiting<Request, Response>, error: Error): void {
    this.stopWaiting(waiting);
    discard(waiting.message);
    waiting.reject(error);
  }

  private expire(waiting: Waiting<Request, Response>): void {
    const cause = this.lastError ?? new ClosedChannelError('The client is still connecting');
    this.giveUp(waiting, new RequestTimeoutError(waiting.options.timeout!, { cause }));
  }

  /** Sends a request that has waited, with the part of its timeout that is left. */
  private async send(
    requester: Requester<Request, Response>,
    waiting: Waiting<Request, Response>,
  ): Promise<void> {
    const { message, options, since } = waiting;
    const { timeout } = options;
    const left = timeout && Math.min(timeout, Math.ceil(since + timeout - userClock.now()));
    if (timeout && left! <= 0) return this.expire(waiting);
    this.stopWaiting(waiting);
    try {
      waiting.resolve(await requester.request(message, { ...options, timeout: left }));
    } catch (error) {
      // The requester's error would name the time that was left, which the caller never chose.
      const isTimeout = timeout && error instanceof RequestTimeoutError;
      waiting.reject(isTimeout ? new RequestTimeoutError(timeout) : error);
    }
  }

  /** Connects once, uses the connection until it ends, and schedules the next attempt. */
  async attempt(): Promise<void> {
    try {
      const { connect } = this;
      const requester = checkRequester(await connect(this.aborter.signal));
      if (this.isClosed) return await requester.close();
      await this.use(requester);
    } catch (error) {
      if (!this.isClosed) void this.report(toError(error));
    }
    if (this.isClosed) return;
    const retry = (): void => void this.attempt();
    this.retryTimer = userClock.after(this.backoff.next(), retry, { keepsAlive: true });
  }

  private async use(requester: Requester<Request, Response>): Promise<void> {
    const { channel } = requester;
    const handler = channel.pipeline.get(RequestHandler);
    const since = userClock.now();
    this.connection = { requester, handler };
    if (handler) this.requesterTimeout = handler.options.timeout;
    const ended = new Promise<void>((resolve) => {
      // The handler ends before the channel if the peer only half-closes, and after the channel if
      // a decoder gives up a last reply at the close.
      if (handler === undefined) channel.closeFuture.addListener(() => resolve());
      else if (handler.hasEnded) resolve();
      else handler.onEnd = resolve;
    });
    for (const waiting of this.waiting) if (this.usable) void this.send(requester, waiting);
    await ended;
    this.lastError = channel.closedError ?? new ClosedChannelError('The connection has ended');
    // Connecting proves nothing, since a server may accept and close at once.
    const hasWorked = handler?.hasReplied || userClock.now() - since >= this.backoff.maxDelay;
    if (hasWorked) this.backoff.reset();
    // The next connection does not wait for this close, and has no use for its error.
    if (!this.isClosed) requester.close().catch(() => {});
  }

  private async report(error: Error): Promise<void> {
    this.lastError = error;
    try {
      await Promise.resolve(this.options.onConnectError?.(error));
    } catch (thrown) {
      warn('MILLRACE_HANDLER_FAILED', 'onConnectError threw', toError(thrown));
    }
  }

  /** It does not wait for `connect`, which may ignore its signal. `attempt` closes a late result. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    this.aborter.abort();
    this.retryTimer?.cancel();
    const error = closedError();
    for (const waiting of this.waiting) this.giveUp(waiting, error);
    await this.connection?.requester.close();
  }
}

function closedError(): Error {
  return new ClosedChannelError('The requester is closed');
}

function discard(message: unknown): void {
  releaseIfLive(message);
  discardBody(message);
}

function checkRequester<Result>(result: Result): Result {
  const given = result as Partial<Requester<unknown, unknown>> | null | undefined;
  if (typeof given?.request === 'function' && given.channel !== undefined) return result;
  throw new InvalidArgumentError('The result of connect', 'a requester', result);
}

/**
 * Makes a client that calls `connect` now, and again after a growing, random delay whenever that
 * fails or the connection ends. Requests wait for a connection within their timeout. The signal
 * that `connect` is given aborts when the client is closed. Until then, the client keeps the
 * process alive.
 */
export function reconnecting<Request, Response>(
  connect: (signal: AbortSignal) => Promise<Requester<Request, Response>>,
  options: ReconnectingOptions = {},
): ReconnectingRequester<Request, Response> {
  checkFunction('connect', connect);
  checkOptions('reconnecting', options, RULES);
  const {
    maxDelay = Math.max(DEFAULT_MAX_DELAY, options.minDelay ?? 0),
    minDelay = Math.min(DEFAULT_MIN_DELAY, maxDelay),
  } = options;
  checkOption('reconnecting', 'maxDelay', maxDelay, integer(minDelay, MAX_MILLISECONDS));
  const client = new Reconnector(connect, new Backoff(minDelay, maxDelay), { ...options });
  const close = (): Promise<void> => client.close();
  void client.attempt();
  return {
    get pendingCount() {
      return client.pendingCount;
    },
    request: (message, requestOptions) => client.request(message, requestOptions),
    close,
    [Symbol.asyncDispose]: close,
  };
}
