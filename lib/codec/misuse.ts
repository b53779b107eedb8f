// Mistakes in a subclass that every codec base has to catch.
import { releaseIfLive } from '../buffer/reference-counted';
import { isAsync } from '../channel/promises';
import { IllegalStateError } from '../common/errors';

/** An async `decode` or `encode` would go on using buffers that have been released or reused. */
export function checkSynchronous(result: unknown, method: string): void {
  if (result === undefined || !isAsync(result)) return;
  // It is bound to fail, and the error below already says why.
  result.then(undefined, () => {});
  throw new IllegalStateError(`${method}() must not be async`);
}

/** Empties `messages`, which will not be passed on. */
export function releaseAll(messages: unknown[]): void {
  while (messages.length > 0) releaseIfLive(messages.pop());
}
