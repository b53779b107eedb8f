import { Queue } from '../../common';
import type { Address } from '../address';
import type { ChannelCore } from '../core';
import type { ChannelPromise } from '../future/future';
import { ALL_RULES } from '../options';
import type { Transport } from '../transport';
import { estimateSize, type QueuedWrite } from '../outbound/write-queue';

/** Keeps whatever leaves either end of a pipeline, for a test to take. */
export class EmbeddedTransport implements Transport {
  readonly rules = ALL_RULES;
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

  close(): void {}

  updateInterest(): void {}

  takeUnhandled(message: unknown): void {
    this.inbound.push(message);
  }

  takeUnhandledError(error: Error): void {
    this.errors.push(error);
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

  closeOutput(done: () => void): void {
    done();
  }
}
