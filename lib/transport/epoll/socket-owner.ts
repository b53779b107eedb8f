import type { AsyncResource } from 'node:async_hooks';

/** Whoever acts on a socket's events. */
export interface SocketOwner {
  readonly scope: AsyncResource;
  onReady(events: number): void;
  /** Comes before `onReady`, and lets a stream have its read made with others. Runs no handler. */
  joinBatch?(events: number): void;
}

/** Calls a method of `owner` in its async context. */
export function runEvent(owner: SocketOwner, method: (value: number) => void, value: number): void {
  try {
    owner.scope.runInAsyncScope(method, owner, value);
  } catch (error) {
    // Pipelines catch what handlers throw. Anything else must not cost the rest of the batch.
    throwLater(error);
  }
}

function throwLater(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}
