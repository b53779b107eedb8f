import { Queue } from '../../common';
import type { Address } from '../address';
import type { ChannelCore } from '../core';
import type { ChannelPromise } from '../future/future';
import type { StreamTransport } from '../transport-interface';
import { estimateSize, type QueuedWrite } from '../outbound/write-queue';

/** Keeps whatever leaves either end of a pipeline, for a test to take. */
export class EmbeddedTransport implements StreamTransport {
  readonly hasPeerFinished = false;
  readonly isInsideWrite = false;
  readonly localAddress = undefined;
  readonly remoteAddress = undefined;
  readonly inbound = new Queue<unknown>();
  readonly outbound = new Queue<unknown>();
  readonly errors = new Queue<Error>();

  constructor(private readonly core: ChannelCore) {}

  bind(_address: Address, promise: ChannelPromise): void {
    promise.trySuccess();
  }

  connect(_address: Address, promise: ChannelPromise): void {
    promise.trySuccess();
  }

  // There is no socket to tell or to ask.
  close(): void {}
  closed(): void {}
  setOption(): void {}
  getOption(): undefined {}
  updateInterest(): void {}
  writeRefused(): void {}
  preparePrefixed(): undefined {}
  offer(): undefined {}
  closeOutput(): undefined {}

  unacknowledgedBytes(): number {
    return 0;
  }

  prepareWrite(message: unknown, promise: ChannelPromise): QueuedWrite {
    return { message, length: estimateSize(message), promise, next: undefined };
  }

  send(): void {
    const { core } = this;
    while (core.output.flushed > 0 && core.isOpen) {
      this.outbound.push(core.output.first!.message);
      core.output.sent += core.output.first!.length;
      core.output.finish();
    }
  }
}
