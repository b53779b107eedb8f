import { releaseIfLive } from '../buffer/reference-counted';
import type { Rule } from '../common/options';
import { Queue } from '../common/queue';
import type { Address, SocketAddress } from './address';
import { Channel } from './channel';
import type { ChannelFuture, ChannelPromise } from './future';
import type { ChannelHandler } from './handler';
import { ALL_RULES, COMMON_DEFAULTS } from './options';
import { estimateSize, type QueuedWrite } from './write-queue';

/**
 * A channel with no socket, for testing handlers. Everything happens inside the call that causes
 * it, and an error that reaches the tail is thrown from that call, or else from the next.
 */
export class EmbeddedChannel extends Channel {
  private readonly inbound = new Queue<unknown>();
  private readonly outbound = new Queue<unknown>();
  private readonly errors = new Queue<Error>();
  /** How many calls are under way. Tasks wait for the outermost, as they would for the turn. */
  private depth = 0;

  /** The channel is registered and active when the constructor returns. */
  constructor(...handlers: ChannelHandler[]) {
    super(COMMON_DEFAULTS);
    this.inTurn(() => {
      this.beginRegistration();
      this.pipeline.addLast(...handlers);
      this.finishRegistration();
      if (this.isOpen) this.activate();
    });
  }

  get localAddress(): SocketAddress | undefined {
    return undefined;
  }

  get remoteAddress(): SocketAddress | undefined {
    return undefined;
  }

  /**
   * Gives the messages to the first handler, as one batch. Takes ownership of them. Returns whether
   * `readInbound` has anything.
   */
  writeInbound(...messages: unknown[]): boolean {
    this.checkOpen(messages);
    if (messages.length > 0) {
      this.reads.isRequested = false;
      this.inTurn(() => {
        for (const message of messages) this.pipeline.fireChannelRead(message);
        this.pipeline.fireChannelReadComplete();
      });
    }
    this.checkException();
    return this.inbound.length > 0;
  }

  /** Writes and flushes the messages. Returns whether `readOutbound` has anything. */
  writeOutbound(...messages: unknown[]): boolean {
    this.checkOpen(messages);
    this.inTurn(() => {
      for (const message of messages) {
        this.write(message).addListener(({ cause }) => cause && this.errors.push(cause));
      }
      this.flush();
    });
    this.checkException();
    return this.outbound.length > 0;
  }

  /** The next message that passed the last handler. The caller owns it. */
  readInbound<T = unknown>(): T | undefined {
    return this.inbound.shift() as T | undefined;
  }

  /** The next message that was written and flushed. The caller owns it. */
  readOutbound<T = unknown>(): T | undefined {
    return this.outbound.shift() as T | undefined;
  }

  /** Closes the channel. Returns whether any message is left to read, in either direction. */
  finish(): boolean {
    this.close();
    this.checkException();
    return this.inbound.length + this.outbound.length > 0;
  }

  /** As {@link finish}, and releases the messages that are left. */
  finishAndReleaseAll(): boolean {
    try {
      return this.finish();
    } finally {
      for (const queue of [this.inbound, this.outbound]) {
        while (queue.length > 0) releaseIfLive(queue.shift());
      }
    }
  }

  /** Runs what a socket's channel would leave for a later turn, such as `channelInactive`. */
  runPendingTasks(): void {
    if (this.depth > 0) return;
    while (this.inTurn(() => this.runTasks()));
  }

  /** Throws the oldest error that has reached the tail and not been thrown yet. */
  checkException(): void {
    this.runPendingTasks();
    if (this.errors.length > 0) throw this.errors.shift()!;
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
    throw this.closedChannelError();
  }

  /** @internal */
  override onUnhandledMessage(message: unknown): void {
    this.inbound.push(message);
  }

  /** @internal */
  override onUnhandledError(error: Error): void {
    this.errors.push(error);
  }

  /** @internal */
  protected get optionRules(): Readonly<Record<string, Rule>> {
    return ALL_RULES;
  }

  /** @internal */
  doBind(_address: Address, promise: ChannelPromise): void {
    promise.trySuccess();
  }

  /** @internal */
  doConnect(_address: Address, promise: ChannelPromise): void {
    promise.trySuccess();
  }

  /** @internal */
  protected doClose(): void {}

  /** @internal */
  updateInterest(): void {}

  /** @internal */
  protected prepareWrite(message: unknown, promise: ChannelPromise): QueuedWrite {
    return { message, length: estimateSize(message), promise, next: undefined };
  }

  /** @internal */
  protected doFlush(): void {
    while (this.writes.flushed > 0 && this.isOpen) {
      this.outbound.push(this.writes.first!.message);
      this.writes.finish();
    }
  }
}
