import { userClock } from '../../common';
import type { ChannelCore } from '../core';
import type { ChannelHandlerContext } from '../pipeline/context';
import { InputRule } from '../shutdown/shutdown';
import { Turn } from './turn';

/** How a handler stops the socket's reading. */
export const enum Stop {
  None,
  /** It takes no new message. The socket is still read for the rest of one that has begun. */
  Hold,
  Pause,
}

/** What a handler may ask of the reading. Its removal withdraws each of these. */
export const enum Demand {
  Pause = 1,
  /** It can take no more input, which also stops the decoders before it. */
  Full = 2,
  /** It needs more input for something that has begun. */
  Input = 4,
  /** The same, from the library's part of a decoder, so that the user's part has its own say. */
  Partial = 8,
  /** It is a decoder that has consumed bytes and given nothing for them, such as a header. */
  Kept = 16,
  /** It has called `expectInput`, so the library does not guess for it. Nothing withdraws this. */
  Declares = 32,
}

const DEMANDS = [Demand.Kept, Demand.Partial, Demand.Input, Demand.Pause, Demand.Full];

/**
 * A channel's reading. `read()` asks for input, with `autoRead` after every batch, and whoever
 * cannot keep up stops it.
 */
export class Input {
  /** The option `autoRead`, which is read for each message. */
  isAuto: boolean;
  /** Whether a `read()` has not been answered yet. The transport clears it when it delivers. */
  isRequested = false;
  /** Whether a graceful end delivers the rest of the input, where it would discard it. */
  readsToEnd = false;
  /** Whether a handler has called `useClosingHandshake`. */
  hasClosingHandshake = false;
  /** Whether handlers have stopped the reading. */
  isPaused = false;
  /** How many handlers are full, which stops the socket and the decoders before them. */
  private fullHandlers = 0;
  /** When, by the user's clock, a handler last ceased to be full. Until then the peer was not heard. */
  lastFullAt = 0;
  readonly turn: Turn;
  private pauses = 0;
  private holds = 0;

  constructor(
    private readonly core: ChannelCore,
    isAuto: boolean,
  ) {
    this.isAuto = isAuto;
    this.turn = new Turn(core);
  }

  /** Whether the pipeline can take no input from the socket now. */
  get isHeld(): boolean {
    return this.isPaused || this.fullHandlers > 0;
  }

  /** Whether a handler takes no more messages for now. */
  get isStopped(): boolean {
    return this.pauses + this.holds > 0;
  }

  /** Whether a read may start. Input that is only discarded needs no request, and has no pause. */
  get mayStart(): boolean {
    const { core } = this;
    const rule = core.shutdownIfAny?.inputRule ?? InputRule.Deliver;
    if (rule !== InputRule.Deliver) return rule === InputRule.Discard && core.isServed;
    return this.isRequested && !this.isHeld && core.isServed;
  }

  /** Whether a batch that has started may go on to another message. */
  get mayContinue(): boolean {
    const { core } = this;
    if (!this.isAuto || this.isHeld || this.turn.isOver || !core.isServed) return false;
    return core.shutdownIfAny?.inputRule !== InputRule.Wait;
  }

  request(): void {
    this.isRequested = true;
    this.core.transport.updateInterest();
  }

  /** Comes after `channelActive` and after each batch. */
  requestIfAuto(): void {
    if (this.isAuto && !this.isPaused && this.core.isOpen) this.core.pipeline.read();
  }

  setAuto(isAuto: boolean): void {
    if (isAuto === this.isAuto) return;
    this.isAuto = isAuto;
    if (!isAuto) this.isRequested = false;
    else if (this.core.isActive && !this.isPaused) this.resumeReading();
    this.announce();
    this.core.work.signal();
  }

  /** A handler that has been removed can make no new demand. */
  demand(ctx: ChannelHandlerContext, demand: Demand, isOn: boolean): void {
    if (((ctx.demands & demand) !== 0) === isOn || (isOn && ctx.isRemoved)) return;
    const change = isOn ? 1 : -1;
    ctx.demands ^= demand;
    if (demand === Demand.Full) {
      this.fullHandlers += change;
      if (isOn) return;
      this.lastFullAt = userClock.now();
      this.resumeHandlers();
    } else if (demand === Demand.Pause) {
      this.pauses += change;
      this.updatePause();
    } else {
      this.core.work[demand === Demand.Kept ? 'keptInputs' : 'expectedInputs'] += change;
      this.updatePause();
      this.core.work.signal();
    }
  }

  /** For a handler with a queue of its own. While that is full, it pauses and stops the decoders. */
  setFull(ctx: ChannelHandlerContext, isFull: boolean): void {
    this.demand(ctx, Demand.Pause, isFull);
    this.demand(ctx, Demand.Full, isFull);
  }

  withdrawDemands(ctx: ChannelHandlerContext): void {
    if (ctx.demands !== 0) for (const demand of DEMANDS) this.demand(ctx, demand, false);
  }

  /** Whether a decoder in the place of `ctx` should keep its next message as bytes for now. */
  mustSuspend(ctx: ChannelHandlerContext): boolean {
    if (this.turn.isOver || ctx.gate?.isHeld === true) return true;
    if (this.fullHandlers === 0) return false;
    for (let later = ctx.next; later !== this.core.pipeline.tail; later = later.next) {
      if (later.demands & Demand.Full) return true;
    }
    return false;
  }

  /** Counts one gate's change. Reading stops whatever `autoRead` says. */
  changeStop(from: Stop, to: Stop): void {
    this.pauses += Number(to === Stop.Pause) - Number(from === Stop.Pause);
    this.holds += Number(to === Stop.Hold) - Number(from === Stop.Hold);
    this.updatePause();
  }

  private updatePause(): void {
    const { core } = this;
    const isPaused = this.pauses > 0 || (this.holds > 0 && core.work.expectedInputs === 0);
    if (isPaused === this.isPaused) return;
    this.isPaused = isPaused;
    if (!core.isOpen) return;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on this.
    if (!isPaused) core.scope.runInAsyncScope(this.resumeReading, this);
    this.announce();
  }

  private resumeReading(): void {
    if (this.core.work.backlogs > 0) this.resumeHandlers();
    // An open request may be a handler's own. From the tail it would pass for the user's.
    if (this.isAuto) this.requestIfAuto();
    else this.core.transport.updateInterest();
  }

  /** Lets the input that waits in the pipeline go on, the oldest first, and then the socket. */
  resumeHandlers(): void {
    this.core.pipeline.drainGates();
    this.core.transport.updateInterest();
  }

  private announce(): void {
    const { isOpen, scope, pipeline } = this.core;
    if (isOpen) scope.runInAsyncScope(() => pipeline.fireChannelReadingChanged());
  }
}
