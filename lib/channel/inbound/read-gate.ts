import type { ChannelHandlerContext } from '../pipeline/context';
import { InboundQueue, QueuedEvent } from './inbound-queue';
import { Demand, Stop } from './input';

/**
 * Stands before one handler, and keeps its input waiting while the handler cannot take it. That is
 * while it holds its messages, has `maxConcurrency` async calls running, or is suspended.
 */
export class ReadGate {
  /** Whether the handler has called `holdMessages`. */
  isHeld = false;
  private readonly waiting: InboundQueue;
  private running = 0;
  /** Continues a decoder that has stopped with input left. All that waits here comes after that. */
  private resume: (() => void) | undefined = undefined;
  /** Whether the handler is inside a call that its input must not re-enter. */
  private isLocked = false;
  private isDraining = false;
  private isDrainDue = false;
  private stop = Stop.None;
  private watchesClose = false;
  /** Whether a close has cost a message. None may follow it, or the stream would have a gap. */
  private hasDropped = false;
  /** Events that would have come behind a decoder's messages, if its turn had been long enough. */
  private laterEvents: (() => void)[] | undefined = undefined;
  private owesReadComplete = false;

  constructor(private readonly ctx: ChannelHandlerContext) {
    this.waiting = new InboundQueue(ctx.core);
  }

  get isSuspended(): boolean {
    return this.resume !== undefined;
  }

  /** Whether a decoder has stopped only to let other channels have the thread. */
  get awaitsTurn(): boolean {
    return this.resume !== undefined && this.ctx.core.input.turn.isOver;
  }

  private get isBlocked(): boolean {
    const { ctx } = this;
    return (this.isHeld || this.running >= ctx.core.settings.maxConcurrency) && !ctx.isRemoved;
  }

  private get hasEarlierInput(): boolean {
    return this.waiting.length > 0 || this.resume !== undefined;
  }

  /** Takes the message if it has to wait. */
  holdsBack(message: unknown): boolean {
    const { core } = this.ctx;
    if (core.isOpen && !this.hasDropped) {
      if (!this.hasEarlierInput && !this.isBlocked) return false;
      this.waiting.push(message);
      this.update();
      return true;
    }
    // What a decoder gives up at the close has to arrive before channelInactive does, or never.
    if (this.resume !== undefined) this.drain();
    if (this.resume !== undefined && !this.hasDropped) {
      this.waiting.push(message);
      return true;
    }
    if (this.waiting.length === 0 && !this.hasDropped) return false;
    core.discard(message);
    core.work.messages++;
    return true;
  }

  /** Calls `deliver` behind the input that waits. A close drops it, unless it outlasts that. */
  inOrder(deliver: () => void, outlastsClose: boolean): void {
    const { core } = this.ctx;
    if (!this.hasEarlierInput || !core.isOpen) return deliver();
    this.waiting.push(new QueuedEvent(deliver, outlastsClose));
    this.update();
    if (!outlastsClose || this.watchesClose) return;
    this.watchesClose = true;
    core.closeFuture.listen(() => this.drain());
  }

  /** Calls `deliver` once the gate no longer `awaitsTurn`, whether or not input is left then. */
  afterTurns(deliver: () => void): void {
    (this.laterEvents ??= []).push(deliver);
  }

  /** Takes the end of a batch, if the decoder has only been interrupted in that batch. */
  holdsBackReadComplete(): boolean {
    return (this.owesReadComplete = this.awaitsTurn);
  }

  /** Delivers nothing until `unlock`, because the handler is inside a call. */
  lock(): void {
    this.isLocked = true;
  }

  /** Keeps a call that has re-entered the handler until `unlock`. */
  postpone(call: () => void): void {
    this.lock();
    this.waiting.push(new QueuedEvent(call, true));
  }

  unlock(): void {
    if (!this.isLocked) return;
    this.isLocked = false;
    this.drain();
  }

  /** `resume` is called whenever the reason to stop may have passed, and may suspend again. */
  suspend(resume: () => void): void {
    if (this.resume === undefined) this.ctx.core.work.backlogs++;
    this.resume = resume;
    this.update();
  }

  /** Counts an async call of the handler until it settles. */
  track(result: PromiseLike<unknown>): void {
    this.running++;
    this.ctx.beginWork('call');
    if (this.isBlocked) this.update();
    result.then(this.settled, this.failed);
  }

  hold(isHeld: boolean): void {
    this.isHeld = isHeld;
    if (isHeld) this.update();
    else this.drain();
  }

  // These two are made once, so that a call costs no closure.
  private readonly settled = (): void => {
    this.running--;
    if (this.stop !== Stop.None) this.drain();
    this.ctx.endWork('call');
  };

  private readonly failed = (error: unknown): void => {
    this.ctx.raise(error);
    this.settled();
  };

  /** Delivers what can be delivered now. If the handler has been removed, the next one gets it. */
  drain(): void {
    // A decoder may be asked to go on just after it has stopped, from inside this same call.
    if (this.isDraining) this.isDrainDue = true;
    if (this.isDraining || this.isLocked) return;
    if (!this.hasEarlierInput) return this.update();
    const { core } = this.ctx;
    core.input.turn.resume();
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on this.
    core.scope.runInAsyncScope(this.deliverWaiting, this);
  }

  private deliverWaiting(): void {
    const { ctx, waiting } = this;
    const { core } = ctx;
    // Input that waited only for a decoder's backlog is part of that backlog, also after a close.
    const isBacklog = this.resume !== undefined;
    let isInBatch = false;
    this.isDraining = true;
    if (isBacklog) this.continueDecoder();
    while (waiting.length > 0 && this.resume === undefined) {
      if (waiting.startsWithEvent) {
        if (isInBatch && core.isOpen) ctx.deliverReadComplete();
        isInBatch = false;
        this.deliverEvent(waiting.shift() as QueuedEvent);
      } else if (this.hasDropped || (!core.isOpen && (!isBacklog || this.isBlocked))) {
        // After a close these are like the bytes that were never read.
        this.hasDropped = true;
        waiting.drop();
      } else if (this.isBlocked || (isInBatch && this.mustYield)) {
        break;
      } else {
        this.deliverMessage(waiting.shift());
        isInBatch = true;
      }
    }
    this.isDraining = false;
    this.update();
    if (isInBatch && core.isOpen) ctx.deliverReadComplete();
    if (!this.awaitsTurn) this.deliverLaterEvents();
  }

  private deliverLaterEvents(): void {
    if (this.owesReadComplete) this.ctx.fireChannelReadComplete();
    const { laterEvents } = this;
    this.laterEvents = undefined;
    laterEvents?.forEach((deliver) => deliver());
  }

  /** A removed handler's input cannot wait, since new input no longer comes through here. */
  private get mustYield(): boolean {
    const { ctx } = this;
    return ctx.core.input.turn.isOver && ctx.core.isOpen && !ctx.isRemoved;
  }

  private continueDecoder(): void {
    const { work } = this.ctx.core;
    do {
      const resume = this.resume!;
      this.resume = undefined;
      this.isDrainDue = false;
      work.backlogs--;
      resume();
    } while (this.resume !== undefined && this.isDrainDue);
    if (this.resume === undefined) work.signal();
  }

  private deliverEvent({ deliver, outlastsClose }: QueuedEvent): void {
    const { core } = this.ctx;
    const wasClosing = core.isClosing;
    if (core.isOpen || outlastsClose) deliver();
    // Whoever closes over an error wants nothing from behind it, also while the close takes time.
    const hasMore = this.waiting.length > 0 || core.work.backlogs > 0;
    if (!wasClosing && core.isClosing && hasMore) this.hasDropped = true;
  }

  private deliverMessage(message: unknown): void {
    const { ctx } = this;
    const { turn } = ctx.core.input;
    const hasMore = this.waiting.length > 0;
    if (hasMore) turn.beginMessage();
    if (ctx.isRemoved) ctx.fireChannelRead(message);
    else ctx.deliver(message);
    if (hasMore) turn.endMessage();
  }

  /** Tells the socket and the earlier decoders whether to go on. That may deliver more input. */
  private update(): void {
    if (this.isDraining) return;
    const { ctx, waiting } = this;
    const before = this.stop;
    const isQueueing = waiting.length > 0 && this.resume === undefined;
    this.stop = isQueueing ? Stop.Pause : this.isBlocked ? Stop.Hold : Stop.None;
    if (this.stop !== before) ctx.core.input.changeStop(before, this.stop);
    // A handler that holds its messages may be about to replace the decoders before it.
    const isFull = waiting.isFull || this.resume !== undefined || (isQueueing && this.isHeld);
    ctx.core.input.demand(ctx, Demand.Full, isFull);
  }
}
