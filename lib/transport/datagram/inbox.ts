import type { DatagramPacket } from '../../channel';
import { type ChannelCore, InboundQueue, InputRule } from '../../channel/internal';
import { Counter } from '../counters';
import { MAX_READS } from '../socket-transport';
import type { DatagramTransport } from './datagram-transport';

/** The kernel's drop count wraps, so it is read at least once in this many batches. */
const DROP_SAMPLE_BATCHES = 4096;

/**
 * Whether an end waits for nothing but the datagrams in `waiting`, which the channel is not taking.
 * With no work left, nothing promises that it ever will.
 */
export function holdsUpEnd({ input, work, isEnding }: ChannelCore, waiting: InboundQueue): boolean {
  if (!isEnding || work.calls > 0 || work.messages > waiting.length) return false;
  return input.isPaused || !(input.isAuto || input.isRequested);
}

/** Reads a socket's datagrams in batches, and passes them on while the pipeline takes them. */
export class DatagramInbox {
  /** What is left of the last batch. */
  private readonly waiting: InboundQueue;
  private batches = 0;

  constructor(private readonly transport: DatagramTransport) {
    this.waiting = new InboundQueue(transport.core);
  }

  get size(): number {
    return this.waiting.length;
  }

  /** Whether the channel is ending, and will not take the rest of the batch. */
  get isAbandoned(): boolean {
    const { core } = this.transport;
    return core.shutdownIfAny?.inputRule === InputRule.Wait || holdsUpEnd(core, this.waiting);
  }

  /** Delivers datagrams while the channel is reading. Returns whether the socket was empty. */
  read(): boolean {
    const { input } = this.transport.core;
    input.turn.begin();
    for (let reads = 0; reads < MAX_READS && input.mayStart && !input.turn.isOver; reads++) {
      if (this.size === 0 && !this.receive()) return true;
      if (this.size > 0 && input.mayStart) this.deliver();
    }
    return false;
  }

  /** Releases the undelivered datagrams, and returns their number. */
  clear(): number {
    const { size } = this;
    this.transport.counters[Counter.Discarded] += size;
    while (this.size > 0) (this.waiting.shift() as DatagramPacket).release();
    return size;
  }

  /** Returns false if nothing was waiting. */
  private receive(): boolean {
    const { transport } = this;
    const batch = transport.socket!.receive(transport.own!, !transport.core.input.isAuto);
    if (batch === undefined) return false;
    for (const packet of batch.packets) this.waiting.push(packet);
    if (++this.batches % DROP_SAMPLE_BATCHES === 0) transport.countDrops();
    if (batch.error !== undefined) transport.core.report(batch.error);
    return true;
  }

  private deliver(): void {
    const { core, counters } = this.transport;
    const { input, pipeline } = core;
    input.isRequested = false;
    do {
      const packet = this.waiting.shift() as DatagramPacket;
      counters[Counter.Received]++;
      counters[Counter.ReceivedBytes] += packet.content.writer;
      const hasMore = this.size > 0;
      if (hasMore) input.turn.beginMessage();
      pipeline.fireChannelRead(packet);
      if (hasMore) input.turn.endMessage();
    } while (this.size > 0 && input.mayContinue);
    pipeline.fireChannelReadComplete();
    input.turn.check();
  }
}
