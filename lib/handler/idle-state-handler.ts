import type {
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
  ScheduledTask,
} from '../channel';
import { boolean, checkOptions, className, milliseconds, type Rules, userClock } from '../common';

/** What has not happened for the set time: a read, a write, or either. */
export type IdleState = 'READER_IDLE' | 'WRITER_IDLE' | 'ALL_IDLE';

/** The user event that an {@link IdleStateHandler} fires. */
export class IdleStateEvent {
  /** `IdleStateHandler` makes these. Make one yourself to test a handler that reacts to it. */
  constructor(
    /** Which kind of idleness this is. */
    readonly state: IdleState,
    /** Whether this is the first event of its kind since the last activity. */
    readonly isFirst: boolean,
  ) {}
}

/** Times are in milliseconds. 0, the default, turns that state off. */
export interface IdleStateHandlerOptions {
  /** Fires `'READER_IDLE'` after this many ms without a read. Off by default. */
  readonly readerIdleTime?: number;
  /** Fires `'WRITER_IDLE'` after this many ms without a finished write. Off by default. */
  readonly writerIdleTime?: number;
  /**
   * Fires `'ALL_IDLE'` after this many ms with neither a read nor a finished write. Off by default.
   */
  readonly allIdleTime?: number;
  /**
   * Counts a partly sent write as activity, so that a large, slow write is not idle. Off by
   * default.
   */
  readonly observeOutput?: boolean;
}

const RULES: Rules<IdleStateHandlerOptions> = {
  readerIdleTime: milliseconds,
  writerIdleTime: milliseconds,
  allIdleTime: milliseconds,
  observeOutput: boolean,
};

interface Watch {
  readonly state: IdleState;
  readonly time: number;
  timer: ScheduledTask | undefined;
  /** The time of the activity after which it last fired. */
  firedAfter: number | undefined;
}

/**
 * Fires an {@link IdleStateEvent} each time the channel has been idle for a given time. Traffic
 * only notes the time, and never touches a timer.
 */
export class IdleStateHandler implements ChannelHandler {
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;
  readonly #watches: Watch[];
  readonly #watchesWrites: boolean;
  readonly #observesOutput: boolean;
  #hasStarted = false;
  #isReading = false;
  #isPaused = false;
  #lastRead = 0;
  #lastWrite = 0;
  /** The channel's `sentBytes` when a pause was last looked at. */
  #sentBytes = 0;
  readonly #noteWrite = (): void => void (this.#lastWrite = userClock.now());

  /** Each channel needs its own handler. Throws if an option is unknown or invalid. */
  constructor(options: IdleStateHandlerOptions) {
    checkOptions(className(new.target), options, RULES);
    const { readerIdleTime = 0, writerIdleTime = 0, allIdleTime = 0 } = options;
    const times = [
      ['READER_IDLE', readerIdleTime],
      ['WRITER_IDLE', writerIdleTime],
      ['ALL_IDLE', allIdleTime],
    ] as const;
    this.#watches = times
      .filter(([, time]) => time > 0)
      .map(([state, time]) => ({ state, time, timer: undefined, firedAfter: undefined }));
    this.#watchesWrites = writerIdleTime > 0 || allIdleTime > 0;
    this.#observesOutput = options.observeOutput ?? false;
  }

  /** Acts as if something had just been read. */
  resetReadTimeout(): void {
    this.#lastRead = userClock.now();
  }

  /** Acts as if a write had just finished. */
  resetWriteTimeout(): void {
    this.#noteWrite();
  }

  /** Fires the event. Override it to act on idleness here instead. */
  protected channelIdle(ctx: ChannelHandlerContext, event: IdleStateEvent): void {
    ctx.fireUserEventTriggered(event);
  }

  /** Starts the timers if the channel is already active. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isActive) this.#start(ctx);
  }

  /** Stops the timers. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#stop();
  }

  /** Starts the timers, and passes the event on. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#start(ctx);
    ctx.fireChannelActive();
  }

  /** Stops the timers, and passes the event on. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#stop();
    ctx.fireChannelInactive();
  }

  /** Notes that a read is under way, and passes the message on. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    // For each message, since an earlier handler may keep the end of the batch to itself.
    this.resetReadTimeout();
    this.#isReading = true;
    ctx.fireChannelRead(message);
  }

  /** Notes the time of the read, and passes the event on. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.#isReading) this.resetReadTimeout();
    this.#isReading = false;
    ctx.fireChannelReadComplete();
  }

  /** Keeps a pause in reading from counting as silence, unless the peer causes it by not reading. */
  channelReadingChanged(ctx: ChannelHandlerContext): void {
    if (this.#isPaused) this.#excusePause(ctx);
    this.#isPaused = ctx.channel.isReadingPaused;
    this.#sentBytes = ctx.channel.sentBytes;
    ctx.fireChannelReadingChanged();
  }

  /** Passes the write on, and notes the time when it finishes. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (this.#watchesWrites) {
      promise.observe(this.#noteWrite);
      if (this.#observesOutput) promise.addProgressListener(this.#noteWrite);
    }
    ctx.write(message, promise);
  }

  #excusePause({ channel, core }: ChannelHandlerContext): void {
    const isPeerStalled = core.output.isStalled && channel.sentBytes === this.#sentBytes;
    this.#sentBytes = channel.sentBytes;
    if (!isPeerStalled) this.resetReadTimeout();
  }

  #start(ctx: ChannelHandlerContext): void {
    if (this.#hasStarted) return;
    this.#hasStarted = true;
    this.#lastRead = this.#lastWrite = userClock.now();
    for (const watch of this.#watches) this.#arm(ctx, watch, watch.time);
  }

  #stop(): void {
    for (const { timer } of this.#watches) timer?.cancel();
  }

  #arm(ctx: ChannelHandlerContext, watch: Watch, delay: number): void {
    watch.timer = ctx.schedule(delay, () => this.#check(ctx, watch));
  }

  #check(ctx: ChannelHandlerContext, watch: Watch): void {
    if (!ctx.channel.isOpen) return;
    this.#isReading = false;
    this.#isPaused = ctx.channel.isReadingPaused;
    // The socket is not read either while a decoder works through what it has.
    const { input } = ctx.core;
    if (this.#isPaused || input.isHeld) this.#excusePause(ctx);
    this.#lastRead = Math.max(this.#lastRead, input.lastFullAt);
    const last = Math.max(
      watch.state === 'WRITER_IDLE' ? 0 : this.#lastRead,
      watch.state === 'READER_IDLE' ? 0 : this.#lastWrite,
    );
    const left = last + watch.time - userClock.now();
    this.#arm(ctx, watch, left > 0 ? left : watch.time);
    if (left > 0) return;
    const isFirst = watch.firedAfter !== last;
    watch.firedAfter = last;
    this.channelIdle(ctx, new IdleStateEvent(watch.state, isFirst));
  }
}
