import { nextTurn, Queue } from '../../../common';
import { NodeSocket } from './node-socket';

/**
 * A socket whose input Node cannot pause. Input that the owner does not want yet waits in a queue,
 * in place of the kernel's.
 */
export abstract class QueuedSocket<Item> extends NodeSocket {
  arrivals = 0;
  protected readonly queue = new Queue<Item | Error>();
  private isTurnAwaited = false;

  updateInterest(): void {
    if (this.isTurnAwaited || this.queue.length === 0 || !this.owner.wantsInput) return;
    this.isTurnAwaited = true;
    nextTurn(() => {
      this.isTurnAwaited = false;
      if (this.queue.length > 0) this.offerQueue();
    });
  }

  protected arrive(item: Item | Error): void {
    this.queue.push(item);
    this.offerQueue();
  }

  /** Queues an error only if the queue is empty, as the kernel keeps only one pending error. */
  protected arriveUnlessWaiting(error: Error): void {
    if (this.queue.length === 0) this.arrive(error);
  }

  protected offerQueue(): void {
    this.announceInput();
    this.updateInterest();
  }
}
