import { releaseIfLive } from '../../buffer/internal';
import { startChain } from '../../service/internal';
import { Channel } from '../channel';
import { EmbeddedTransport } from './embedded-transport';
import type { ChannelFuture, ChannelPromise } from '../future/future';
import type { ChannelHandler } from '../pipeline/handler';
import { ALL_RULES, COMMON_DEFAULTS } from '../options';
import { TAIL } from '../pipeline/head-and-tail';
import type { ChannelKind } from '../transport-interface';

const SETTINGS = { ...COMMON_DEFAULTS, joinFlushes: false };

const KIND: ChannelKind = {
  capabilities: Object.freeze({ stream: true, datagrams: true, socket: false }),
  rules: ALL_RULES,
  tail: {
    ...TAIL,
    channelRead: ({ core }, message) => (core.transport as EmbeddedTransport).inbound.push(message),
    exceptionCaught: ({ core }, error) => (core.transport as EmbeddedTransport).errors.push(error),
  },
  startChain,
};

/**
 * A channel with no socket, for testing handlers. Everything happens synchronously, inside the call
 * that causes it. An error that passes the last handler is thrown from that call, or else from the
 * next one. A chain takes its own errors, so a test must ask for those with `checkException`.
 */
export class EmbeddedChannel extends Channel {
  private readonly ends = this.core.transport as EmbeddedTransport;
  /** How many calls are under way. Tasks wait for the outermost, as they would for the turn. */
  private depth = 0;
  /** The first error that became a warning since `checkException` last threw such an error. */
  private failure: Error | undefined = undefined;

  /** The channel is registered and active when the constructor returns. */
  constructor(...handlers: ChannelHandler[]) {
    super(KIND, SETTINGS, (core) => new EmbeddedTransport(core));
    this.inTurn(() => {
      this.pipeline.start();
      this.pipeline.addLast(...handlers);
      this.core.register();
      if (this.isOpen) this.core.activate();
    });
  }

  /**
   * Passes the messages to the first handler as one batch of reads, and takes ownership of them.
   * Returns whether `readInbound` has a message to give.
   */
  writeInbound(...messages: unknown[]): boolean {
    this.checkOpen(messages);
    if (messages.length > 0) {
      this.core.input.isRequested = false;
      this.inTurn(() => {
        for (const message of messages) this.pipeline.fireChannelRead(message);
        this.pipeline.fireChannelReadComplete();
      });
    }
    this.throwUnhandled();
    return this.ends.inbound.length > 0;
  }

  /**
   * Ends the input, as if the peer had finished. Without `allowHalfOpen` the channel then closes.
   */
  endInbound(): void {
    this.checkOpen([]);
    this.inTurn(() => this.pipeline.fireChannelInputClosed());
    this.throwUnhandled();
  }

  /** Writes and flushes the messages. Returns whether `readOutbound` has a message to give. */
  writeOutbound(...messages: unknown[]): boolean {
    this.checkOpen(messages);
    this.inTurn(() => {
      for (const message of messages) {
        this.write(message).addListener(({ cause }) => cause && this.ends.errors.push(cause));
      }
      this.flush();
    });
    this.throwUnhandled();
    return this.ends.outbound.length > 0;
  }

  /** The next message that passed the last handler. The caller owns it. */
  readInbound<T = unknown>(): T | undefined {
    return this.ends.inbound.shift() as T | undefined;
  }

  /** The next message that was written and flushed. The caller owns it. */
  readOutbound<T = unknown>(): T | undefined {
    return this.ends.outbound.shift() as T | undefined;
  }

  /** Closes the channel. Returns whether any message is left to read, in either direction. */
  finish(): boolean {
    this.close();
    this.throwUnhandled();
    return this.ends.inbound.length + this.ends.outbound.length > 0;
  }

  /** As {@link finish}, and releases the messages that are left. */
  finishAndReleaseAll(): boolean {
    try {
      return this.finish();
    } finally {
      for (const queue of [this.ends.inbound, this.ends.outbound]) {
        while (queue.length > 0) releaseIfLive(queue.shift());
      }
    }
  }

  /** Runs what a socket's channel would leave for a later turn, such as `channelInactive`. */
  runPendingTasks(): void {
    if (this.depth > 0) return;
    while (this.inTurn(() => this.core.deferred.run()));
  }

  /**
   * Throws the oldest error that passed the last handler and has not been thrown yet. Without one,
   * it throws the first error that was only a warning: one in a chain that has no `onError`, or one
   * that `onError` or `exceptionCaught` threw.
   */
  checkException(): void {
    this.throwUnhandled();
    const { failure } = this;
    this.failure = undefined;
    if (failure !== undefined) throw failure;
  }

  /** @internal */
  override warnOfFailure(code: string, summary: string, error: Error): void {
    this.failure ??= error;
    super.warnOfFailure(code, summary, error);
  }

  private throwUnhandled(): void {
    this.runPendingTasks();
    if (this.ends.errors.length > 0) throw this.ends.errors.shift()!;
  }

  override close(promise?: ChannelPromise): ChannelFuture {
    const future = this.inTurn(() => super.close(promise));
    // A close that failed is left for the caller to listen to.
    if (!this.isOpen) this.runPendingTasks();
    return future;
  }

  private inTurn<T>(action: () => T): T {
    this.depth++;
    try {
      return action();
    } finally {
      this.depth--;
    }
  }

  private checkOpen(messages: readonly unknown[]): void {
    if (this.isOpen) return;
    messages.forEach(releaseIfLive);
    throw this.core.closedError;
  }
}
