import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import {
  type Channel,
  type ChannelFuture,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  type ScheduledTask,
} from '../../channel';
import {
  IllegalStateError,
  MAX_MILLISECONDS,
  nextTurn,
  realClock,
  type Timer,
  toError,
} from '../../common';
import { ChoosingEngine } from './choosing-engine';
import type { Engine, EngineOwner } from './engine';
import { TlsHandshakeError, TlsHandshakeTimeoutError } from './errors';
import { TlsHandshakeCompletionEvent } from './events';
import { Inbox } from './inbox';
import type { TlsHandlerOptions } from './options';
import { Outbox } from './outbox';
import type { Setup } from './setup';

export const HANDSHAKE_TIMEOUT = 10_000;
const CLOSE_TIMEOUT = 3000;
/** How long a close waits for a silent peer. It is short, since a peer may keep its half open. */
const QUIET_TIME = 250;

/**
 * The state of TLS on one channel. Every event notes what it changed and calls `run`, which does
 * whatever has become possible. `run` does not nest, so handlers may do anything from any event.
 */
export class Connection implements EngineOwner {
  readonly handshakeFuture: ChannelFuture;
  readonly inbox: Inbox;
  engine: Engine | undefined = undefined;

  private readonly channel: Channel;
  private readonly handshake: ChannelPromise;
  private readonly outbox: Outbox;
  /** Limits the handshake, or the sending of an alert. */
  private timer: ScheduledTask | undefined = undefined;

  /** Exists once `closeOutput` has been called. */
  private shutdown: ChannelPromise | undefined = undefined;
  private isShuttingDownBelow = false;
  /** Makes what writes fail with, once the output is ending. Most connections never need it. */
  private refusal: (() => Error) | undefined = undefined;
  /** Exists once `close` has been called. */
  private closing: ChannelPromise | undefined = undefined;
  private hasPassedClose = false;
  private failure: Error | undefined = undefined;
  private hasPassedFailure = false;

  /** A TLS 1.3 server sends session tickets when it has read the end of the handshake. */
  private awaitsTickets = false;

  private hasAnnounced = false;
  private isRunning = false;
  private mustRunAgain = false;
  /** Keeps the process alive while flushed writes wait for the handshake, which input alone does not. */
  private hold: Timer | undefined = undefined;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    /** It changes once, if an `SniHandler` chooses the context. */
    public setup: Setup,
  ) {
    const { options } = setup;
    const channel = (this.channel = ctx.channel);
    this.handshake = ctx.newPromise();
    this.handshakeFuture = this.handshake.asFuture();
    this.inbox = new Inbox(ctx, this.handshake, options.requireCloseNotify === true);
    this.outbox = new Outbox(ctx, ({ cause }) => {
      if (cause) channel.abort(cause);
      else ctx.run(() => this.send());
    });
    // An accepted connection uses up a descriptor even while its initializer keeps it inactive.
    if (channel.parent) this.startTimer();
    channel.closeFuture.addListener(() => this.closed());
  }

  private get options(): TlsHandlerOptions {
    return this.setup.options;
  }

  private get handshakeTimeout(): number {
    return this.options.handshakeTimeout ?? HANDSHAKE_TIMEOUT;
  }

  /** Whether the channel is closed, or only what is left to send keeps it open. */
  private get isEnding(): boolean {
    return this.closing !== undefined || this.failure !== undefined || !this.channel.isOpen;
  }

  get alloc(): ByteBufAllocator {
    return this.ctx.alloc;
  }

  engineChanged(): void {
    this.runInScope();
  }

  /** `dialed` is the host that a client has connected to. */
  start(dialed: string | undefined): void {
    if (this.engine || this.isEnding) return;
    this.startTimer();
    try {
      this.engine = this.setup.createEngine(this, dialed);
    } catch (error) {
      this.fail(toError(error));
    }
    this.run();
    this.inbox.askIfStarved();
  }

  /** Passes on what has been asked for, and with `autoRead` off asks for what it still needs. */
  continueReading(): void {
    if (!this.engine) return;
    this.runInScope();
    this.inbox.askIfStarved();
  }

  write(message: unknown, promise: ChannelPromise): void {
    if (!this.channel.isOpen) return void this.ctx.write(message, promise);
    if (!this.refusal) return this.outbox.add(message, promise);
    releaseIfLive(message);
    promise.tryFailure(this.refusal());
  }

  flush(): void {
    this.outbox.flush();
    this.send();
  }

  /**
   * The part of `run` that a flush or a finished write needs. It may nest in `run`, since a handler
   * that has flushed can go on for long, or end the process.
   */
  private send(): void {
    const { engine } = this;
    if (!this.inbox.isOpen) return this.run();
    try {
      this.outbox.advance(engine!);
    } catch (thrown) {
      return this.abort(toError(thrown));
    }
    if (this.refusal || engine!.error) this.run();
  }

  read(): void {
    const { engine, inbox } = this;
    inbox.ask();
    if (engine && inbox.hasSomethingToDeliver(engine)) this.run();
    if (inbox.needsRead) this.ctx.read();
  }

  closeOutput(promise: ChannelPromise): void {
    // An idle connection that ends has no need of the handshake that its peer has not begun.
    const isUnused = this.channel.isEnding && !this.handshake.isDone && !this.expectsInput;
    if (!this.channel.isActive || (isUnused && this.outbox.isEmpty)) {
      return void this.ctx.closeOutput(promise);
    }
    promise.follow((this.shutdown ??= this.ctx.newPromise()));
    this.endWrites(() => new ClosedChannelError('The output has been shut down'));
    this.run();
  }

  close(promise: ChannelPromise): void {
    if (!this.channel.isOpen || !this.engine?.agreement) return void this.ctx.close(promise);
    this.endWrites(() => new ClosedChannelError());
    promise.follow((this.closing ??= this.ctx.newPromise()));
    this.dropInput(this.engine);
    this.linger(QUIET_TIME);
    this.run();
  }

  /** A renegotiation that is under way still gets its records, since the last writes wait for it. */
  private dropInput(engine: Engine): void {
    engine.takePlaintext()?.release();
    if (!engine.needsRecords) this.inbox.refuse();
  }

  /** Handlers get the last of the plaintext before they hear that the channel is inactive. */
  inactive(): void {
    const { engine } = this;
    this.announce();
    if (engine && this.handshake.isSuccess) this.inbox.finish(engine);
  }

  removed(): void {
    const { channel, engine } = this;
    if (channel.isOpen && engine) {
      this.abort(new IllegalStateError('TlsHandler was removed from a channel that is open'));
    }
    if (channel.isOpen) this.settleAll(() => new IllegalStateError('TlsHandler has been removed'));
    this.announce();
    this.inbox.refuse();
    engine?.destroy();
  }

  run(): void {
    this.mustRunAgain = true;
    if (this.isRunning) return;
    this.isRunning = true;
    while (this.mustRunAgain && this.channel.isOpen) {
      this.mustRunAgain = false;
      try {
        this.step();
      } catch (thrown) {
        // No memory, or a buffer that was released while it waited. The stream has a gap now.
        this.abort(toError(thrown));
      }
    }
    this.isRunning = false;
    this.ctx.expectInput(this.expectsInput);
    if (!this.handshake.isDone && !this.outbox.isDrained) {
      this.hold ??= realClock.after(MAX_MILLISECONDS, () => {}, { keepsAlive: true });
    }
  }

  /** Whether the peer has begun a handshake or a record, or our writes wait for it to begin. */
  private get expectsInput(): boolean {
    const { engine, inbox } = this;
    if (engine === undefined || this.failure !== undefined) return false;
    if (inbox.isOpen) return engine.needsRecords || inbox.isInsideRecord;
    return inbox.hasReceived || !this.options.isServer || !this.outbox.isDrained;
  }

  private abort(error: Error): void {
    this.ctx.pipeline.fireExceptionCaught(error);
    this.channel.abort(error);
  }

  /** Takes ownership of `records`. */
  receive(records: ByteBuf): void {
    this.awaitsTickets = false;
    this.inbox.add(records);
    this.run();
    this.inbox.holdIfBehind();
  }

  /** The end of the input counts once Node has had a turn to say what the last records held. */
  endInput(cause: Error | undefined): void {
    const { channel, inbox } = this;
    if (inbox.hasEnded) {
      // A reset after close_notify concerns only a channel that would go on writing.
      if (cause && channel.isInputShutdown && !channel.isOutputShutdown) this.abort(cause);
      return;
    }
    inbox.cause = cause;
    nextTurn(() => {
      inbox.hasTransportEnded = true;
      this.runInScope();
    });
  }

  /** TLS cannot go on after an error, even where a plain stream could stay half open. */
  inputShutDown(): void {
    if (this.inbox.cause) this.channel.abort(this.inbox.cause);
  }

  private runInScope(): void {
    this.ctx.run(() => this.run());
  }

  private step(): void {
    if (this.engine instanceof ChoosingEngine && !this.failure) this.followChoice(this.engine);
    const { engine, inbox, outbox, channel } = this;
    if (engine && !this.failure) {
      inbox.feed(engine);
      if (this.closing) this.dropInput(engine);
      // Records go first, so that whatever a listener writes comes behind them.
      outbox.sendRecords(engine);
      if (!this.handshake.isDone) this.followHandshake(engine);
      if (this.handshake.isSuccess && channel.isOpen) this.exchange(engine);
    }
    if (this.failure && !outbox.isSending) this.passFailure(this.failure);
  }

  /** Replaces the engine once the context has been chosen, and gives the new one the hello. */
  private followChoice(choosing: ChoosingEngine): void {
    this.inbox.feed(choosing);
    if (choosing.chosen === undefined || this.isEnding) return;
    const timeout = this.handshakeTimeout;
    this.setup = choosing.chosen;
    this.inbox.requiresCloseNotify = this.options.requireCloseNotify === true;
    if (this.handshakeTimeout !== timeout) this.stopTimers();
    this.startTimer();
    const engine = (this.engine = this.setup.createEngine(this, undefined));
    const input = choosing.takeInput();
    try {
      engine.decrypt(input);
    } finally {
      input.release();
    }
  }

  /** After the handshake the error goes behind the plaintext that later handlers still hold. */
  private passFailure(failure: Error): void {
    const { channel, inbox } = this;
    if (!this.handshake.isSuccess) return channel.abort(failure);
    if (this.hasPassedFailure) return;
    this.hasPassedFailure = true;
    if (inbox.hasEnded || this.closing || this.engine!.hasReceivedCloseNotify) {
      return this.abort(failure);
    }
    this.stopTimers();
    inbox.end(this.engine!, failure);
  }

  private followHandshake(engine: Engine): void {
    if (!this.channel.isOpen) return;
    if (engine.agreement) {
      this.stopTimers();
      this.awaitsTickets =
        !this.options.isServer && !engine.session && engine.agreement.getProtocol() === 'TLSv1.3';
      // Code that awaits the handshake gets to add its handlers before the first plaintext.
      nextTurn(() => {
        this.inbox.isOpen = true;
        this.runInScope();
      });
      this.handshake.trySuccess();
      this.announce();
    } else if (engine.error) {
      this.fail(engine.error);
    } else if (this.inbox.isExhausted && this.inbox.cause) {
      this.abort(this.inbox.cause);
    } else if (engine.hasReceivedCloseNotify || this.inbox.isExhausted) {
      // Connecting and leaving without a byte is how a port is probed, and nothing to report.
      if (this.options.isServer && !this.inbox.hasReceived)
        this.handshakeFuture.addListener(() => {});
      this.fail(new TlsHandshakeError('the peer closed the connection'));
    }
  }

  private exchange(engine: Engine): void {
    const { inbox, outbox, channel } = this;
    inbox.deliver(engine);
    if (!channel.isOpen) return;
    if (engine.error) {
      // The plaintext before the fault is sound, and is delivered first.
      if (!engine.hasPlaintext || this.closing) this.fail(engine.error);
      return;
    }
    outbox.advance(engine);
    if (!(this.closing || this.shutdown) || !outbox.isDrained || !channel.isOpen) return;
    if (engine.canEncrypt) engine.end();
    outbox.sendRecords(engine);
    if (!engine.hasMadeCloseNotify || outbox.isSending || !channel.isOpen) return;
    if (this.shutdown && !this.isShuttingDownBelow) {
      this.isShuttingDownBelow = true;
      this.ctx.closeOutput(this.shutdown);
    }
    if (this.closing) this.passClose();
  }

  private endWrites(refusal: () => Error): void {
    this.refusal ??= refusal;
    this.outbox.seal();
  }

  private passClose(): void {
    if (this.hasPassedClose || !this.channel.isOpen) return;
    this.hasPassedClose = true;
    // Tickets that arrive after the close would make the kernel reset the connection.
    if (this.awaitsTickets) this.linger(this.options.closeTimeout || CLOSE_TIMEOUT);
    this.ctx.close(this.closing);
  }

  private linger(quietTime: number): void {
    const timeout = this.options.closeTimeout ?? CLOSE_TIMEOUT;
    this.ctx.lingerOnClose({ timeout: timeout || Infinity, quietTime });
  }

  /** The channel closes once the alert, if there is one, has been sent. */
  private fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.endWrites(() => error);
    this.inbox.refuse();
    this.stopTimers();
    this.limitAlert();
    if (this.handshake.tryFailure(error)) this.announce();
  }

  /** Fires the handshake's event, once, if the handshake has ended. */
  announce(): void {
    if (this.hasAnnounced || !this.handshake.isDone) return;
    this.hasAnnounced = true;
    this.ctx.fireUserEventTriggered(new TlsHandshakeCompletionEvent(this.handshake.cause));
  }

  private startTimer(): void {
    const timeout = this.handshakeTimeout;
    if (timeout === 0) return;
    this.timer ??= this.ctx.schedule(timeout, () => {
      this.fail(new TlsHandshakeTimeoutError(timeout));
      this.channel.abort(this.failure);
    });
  }

  private limitAlert(): void {
    const timeout = this.options.closeTimeout ?? CLOSE_TIMEOUT;
    if (timeout === 0) return;
    this.timer = this.ctx.schedule(timeout, () => {
      if (this.handshake.isSuccess) this.abort(this.failure!);
      else this.channel.abort(this.failure);
    });
  }

  private closed(): void {
    this.settleAll(() => {
      const error = this.channel.closedError!;
      return (error.cause as Error | undefined) ?? this.failure ?? error;
    });
  }

  private stopTimers(): void {
    this.timer?.cancel();
    this.hold?.cancel();
    this.timer = this.hold = undefined;
  }

  private settleAll(makeCause: () => Error): void {
    this.stopTimers();
    if (!this.handshake.isDone || !this.outbox.isEmpty || this.shutdown?.isDone === false) {
      const cause = makeCause();
      // Whoever closed the channel knows why, and a socket's error has been reported already.
      if (!this.handshake.isDone) this.handshakeFuture.addListener(() => {});
      this.handshake.tryFailure(cause);
      this.outbox.failAll(cause);
      this.shutdown?.tryFailure(cause);
    }
    this.closing?.trySuccess();
  }
}
