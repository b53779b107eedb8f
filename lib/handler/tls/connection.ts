import { setImmediate } from 'node:timers';
import type { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/reference-counted';
import type { Channel, ChannelFuture, ChannelHandlerContext, ChannelPromise } from '../../channel';
import { EmbeddedChannel } from '../../channel/embedded-channel';
import { ClosedChannelError } from '../../channel/errors';
import { ChannelInputShutdownEvent } from '../../channel/events';
import type { StreamLayer } from '../../channel/stream-layer';
import { schedule } from '../../channel/timer';
import { IllegalStateError, toError } from '../../common/errors';
import { Engine } from './engine';
import { TlsHandshakeError, TlsHandshakeTimeoutError } from './errors';
import { TlsHandshakeCompletionEvent } from './events';
import { Inbox } from './inbox';
import { Linger } from './linger';
import type { TlsHandlerOptions } from './options';
import { Outbox } from './outbox';

const HANDSHAKE_TIMEOUT = 10_000;
const CLOSE_TIMEOUT = 3000;

/**
 * The state of TLS on one channel. Every event notes what it changed and calls `run`, which does
 * whatever has become possible. `run` does not nest, so handlers may do anything from any event.
 */
export class Connection implements StreamLayer {
  readonly handshake: ChannelPromise;
  readonly inbox: Inbox;
  engine: Engine | undefined = undefined;

  private readonly channel: Channel;
  private readonly outbox: Outbox;
  /** For TLS inside TLS. */
  private readonly layerBelow: StreamLayer | undefined;
  private handshakeTimer: NodeJS.Timeout | undefined = undefined;
  private closeTimer: NodeJS.Timeout | undefined = undefined;

  /** Exists once `shutdownOutput` has been called. */
  private shutdown: ChannelPromise | undefined = undefined;
  private isShuttingDownBelow = false;
  /** What writes fail with, once the output is ending for whatever reason. */
  private refusal: Error | undefined = undefined;
  /** Exists once `close` has been called. */
  private closing: ChannelPromise | undefined = undefined;
  private hasPassedClose = false;
  /** Exists once `cutOff` has been called. */
  private cut: { readonly cause: Error | undefined } | undefined = undefined;
  private failure: Error | undefined = undefined;

  /** A TLS 1.3 server sends session tickets when it has read the end of the handshake. */
  private awaitsTickets = false;
  /** Unlike `inbox.hasTransportEnded`, it is set at once. */
  private hasSeenEnd = false;

  private hasAnnounced = false;
  private isRunning = false;
  private mustRunAgain = false;
  private holdsProcess = false;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly options: TlsHandlerOptions,
  ) {
    const channel = (this.channel = ctx.channel);
    this.handshake = ctx.newPromise();
    this.inbox = new Inbox(ctx, this.handshake, options.requireCloseNotify === true);
    this.outbox = new Outbox(ctx, ({ cause }) => {
      if (cause) channel.closeNow(cause);
      else this.run();
    });
    this.layerBelow = channel.layer;
    channel.layer = this;
    // An accepted connection uses up a descriptor even while its initializer keeps it inactive.
    if (channel.parent) this.startTimer();
    channel.closeFuture.observe(() => this.closed());
  }

  get isInputShutdown(): boolean {
    return this.inbox.hasEnded;
  }

  get isOutputShutdown(): boolean {
    return this.shutdown !== undefined || this.isEnding;
  }

  /** Whether the channel is closed, or only what is left to send keeps it open. */
  private get isEnding(): boolean {
    return this.closing !== undefined || this.failure !== undefined || !this.channel.isOpen;
  }

  start(options: TlsHandlerOptions): void {
    if (this.engine || this.isEnding) return;
    this.startTimer();
    try {
      this.engine = new Engine(options, () => this.runInScope());
    } catch (error) {
      this.fail(toError(error));
    }
    this.run();
    this.inbox.askIfStarved();
  }

  continueReading(): void {
    this.layerBelow?.continueReading();
    if (!this.engine) return;
    this.runInScope();
    this.inbox.askIfStarved();
  }

  write(message: unknown, promise: ChannelPromise): void {
    if (!this.channel.isOpen) return this.channel.enqueue(message, promise);
    if (!this.refusal) return this.outbox.add(message, promise);
    releaseIfLive(message);
    promise.tryFailure(this.refusal);
  }

  flush(): void {
    this.outbox.flush();
    this.run();
  }

  shutdownOutput(): ChannelFuture {
    if (!this.shutdown && this.channel.isActive) this.channel.flush();
    if (this.shutdown) return this.shutdown;
    if (!this.channel.isActive) return this.channel.shutdownTransport();
    const shutdown = (this.shutdown = this.ctx.newPromise());
    this.endWrites(new ClosedChannelError('The output has been shut down'));
    this.run();
    return shutdown;
  }

  close(promise: ChannelPromise): void {
    if (!this.channel.isOpen || !this.engine?.isEstablished) return void this.ctx.close(promise);
    this.endWrites(new ClosedChannelError());
    promise.follow((this.closing ??= this.ctx.newPromise()));
    this.inbox.refuse();
    this.limitClose();
    this.run();
  }

  cutOff(cause: Error | undefined): void {
    if (!this.handshake.isSuccess || this.isEnding) return this.channel.closeNow(cause);
    this.cut = { cause };
    this.close(this.ctx.newPromise());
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
      const error = new IllegalStateError('TlsHandler was removed from a channel that is open');
      channel.report(error);
      channel.closeNow(error);
    }
    if (channel.layer === this) channel.layer = this.layerBelow;
    if (channel.isOpen) this.settleAll(new IllegalStateError('TlsHandler has been removed'));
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
        this.channel.report(thrown);
        this.channel.closeNow(toError(thrown));
      }
    }
    this.isRunning = false;
    // These wait for the peer's input, which by itself keeps no process alive.
    this.holdProcess(this.closing !== undefined || !this.outbox.isDrained);
  }

  private holdProcess(holds: boolean): void {
    if (holds !== this.holdsProcess) this.channel.holdProcess((this.holdsProcess = holds));
  }

  /** Takes ownership of `records`. */
  receive(records: ByteBuf): void {
    this.awaitsTickets = false;
    this.inbox.add(records);
    this.run();
  }

  /** The end of the input counts once Node has had a turn to say what the last records held. */
  endInput(): void {
    this.hasSeenEnd = true;
    setImmediate(() => {
      this.inbox.hasTransportEnded = true;
      this.runInScope();
    });
  }

  private runInScope(): void {
    this.channel.scope.runInAsyncScope(() => this.run());
  }

  private step(): void {
    const { engine, inbox, outbox, channel } = this;
    if (engine && !this.failure) {
      inbox.feed(engine);
      // Records go first, so that whatever a listener writes comes behind them.
      outbox.sendRecords(engine);
      if (!this.handshake.isDone) this.followHandshake(engine);
      if (this.handshake.isSuccess && channel.isOpen) this.exchange(engine);
    }
    if (this.failure && !outbox.isSending) channel.closeNow(this.failure);
  }

  private followHandshake(engine: Engine): void {
    if (!this.channel.isOpen) return;
    if (engine.isEstablished) {
      clearTimeout(this.handshakeTimer);
      this.awaitsTickets =
        !this.options.isServer && !engine.session && engine.socket.getProtocol() === 'TLSv1.3';
      // Code that awaits the handshake gets to add its handlers before the first plaintext.
      this.channel.defer(() => {
        this.inbox.isOpen = true;
        this.run();
      });
      this.handshake.trySuccess();
      this.announce();
    } else if (engine.error) {
      this.fail(engine.error);
    } else if (engine.hasReceivedCloseNotify || this.inbox.isExhausted) {
      // Connecting and leaving without a byte is how a port is probed, and nothing to report.
      if (this.options.isServer && !this.inbox.hasReceived) this.handshake.addListener(() => {});
      this.fail(new TlsHandshakeError('the peer closed the connection'));
    }
  }

  private exchange(engine: Engine): void {
    const { inbox, outbox, channel } = this;
    if (inbox.deliver(engine)) this.inputEnded();
    if (!channel.isOpen) return;
    if (engine.error) {
      // The plaintext before the fault is sound, and is delivered first.
      if (engine.plaintext.length === 0 || this.closing) this.fail(engine.error);
      return;
    }
    outbox.advance(engine);
    if (this.cut && (outbox.isDrained || outbox.isSending)) return channel.closeNow(this.cut.cause);
    if (!(this.closing || this.shutdown) || !outbox.isDrained || !channel.isOpen) return;
    engine.end();
    if (!engine.hasMadeCloseNotify || outbox.isSending) return;
    if (this.shutdown && !this.isShuttingDownBelow) {
      this.isShuttingDownBelow = true;
      this.shutdown.follow(this.layerBelow?.shutdownOutput() ?? channel.shutdownTransport());
      this.shutdown.observe(() => this.run());
    }
    if (this.closing) return this.passClose(engine);
    if (this.shutdown!.isDone && inbox.hasEnded && channel.layer === this) this.ctx.close();
  }

  /** Does what the transport does at the end of a stream without TLS. */
  private inputEnded(): void {
    const { channel, ctx } = this;
    if (!channel.isOpen) return;
    if (channel.getOption('allowHalfOpen') || channel.layer !== this) {
      ctx.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    } else if (!this.shutdown) {
      this.close(ctx.newPromise());
    }
  }

  /** What has been written counts as flushed, and nothing is added to it. */
  private endWrites(refusal: Error): void {
    this.refusal ??= refusal;
    this.channel.writes.seal();
    this.outbox.flush();
  }

  private passClose(engine: Engine): void {
    if (this.hasPassedClose || !this.channel.isOpen) return;
    this.hasPassedClose = true;
    const { channel, layerBelow } = this;
    const hasPeerFinished = engine.hasReceivedCloseNotify || this.hasSeenEnd;
    // Only the layer next to a socket lingers.
    if (layerBelow instanceof Connection) {
      layerBelow.awaitsTickets ||= this.awaitsTickets;
    } else if (!hasPeerFinished && !(channel instanceof EmbeddedChannel)) {
      const ticketTimeout = this.options.closeTimeout || CLOSE_TIMEOUT;
      channel.pipeline.addFirst(new Linger(this.awaitsTickets ? ticketTimeout : undefined));
    }
    this.ctx.close(this.closing);
  }

  /** The channel closes once the alert, if there is one, has been sent. */
  private fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.endWrites(error);
    this.inbox.refuse();
    clearTimeout(this.handshakeTimer);
    this.limitClose();
    if (this.handshake.tryFailure(error)) this.announce();
    else this.channel.report(error);
  }

  private announce(): void {
    if (this.hasAnnounced) return;
    this.hasAnnounced = true;
    this.ctx.fireUserEventTriggered(new TlsHandshakeCompletionEvent(this.handshake.cause));
  }

  private startTimer(): void {
    const timeout = this.options.handshakeTimeout ?? HANDSHAKE_TIMEOUT;
    if (timeout === 0) return;
    this.handshakeTimer ??= schedule(this.channel, timeout, () => {
      this.fail(new TlsHandshakeTimeoutError(timeout));
      this.channel.closeNow(this.failure);
    });
  }

  private limitClose(): void {
    const timeout = this.options.closeTimeout ?? CLOSE_TIMEOUT;
    if (timeout === 0) return;
    this.closeTimer ??= schedule(this.channel, timeout, () => this.channel.closeNow(this.failure));
  }

  private closed(): void {
    const { channel } = this;
    this.settleAll(channel.closeCause ?? this.failure ?? channel.closedChannelError());
  }

  private settleAll(cause: Error): void {
    clearTimeout(this.handshakeTimer);
    clearTimeout(this.closeTimer);
    // Whoever closed the channel knows why, and a socket's error has been reported already.
    if (!this.handshake.isDone) this.handshake.addListener(() => {}).tryFailure(cause);
    this.outbox.failAll(cause);
    this.holdProcess(false);
    this.shutdown?.tryFailure(cause);
    this.closing?.trySuccess();
  }
}
