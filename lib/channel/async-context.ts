// Keeps what one call stores in an AsyncLocalStorage from reaching the next call.
//
// Up to Node 22, `enterWith` writes to the running AsyncResource, so each call needs a resource of
// its own. That would cost a tenth of a small request, so it starts only once a storage is in use.
// Later releases keep the store in a frame, which entering any resource saves and restores.
import { AsyncResource } from 'node:async_hooks';

const TYPE = 'MILLRACE_CHANNEL';

/** Up to Node 22 this resource has no stores, unless a storage was in use before it was made. */
const EMPTY = new AsyncResource(TYPE);

const SYMBOLS = Object.getOwnPropertySymbols(EMPTY);

const symbolNamed = (name: string): symbol | undefined =>
  SYMBOLS.find(({ description }) => description === name);

/** Node puts this on every new promise while an async hook is enabled, as a storage's hook is. */
const ASYNC_ID = symbolNamed('async_id_symbol');
const HAS_FRAMES = symbolNamed('context_frame') !== undefined;

/** A runtime that cannot be asked is taken to use a storage, which is slower and always right. */
let usesHooks = ASYNC_ID === undefined;

const hasHookNow = (): boolean => ASYNC_ID! in Promise.resolve();

/** Captures the caller's async context, for a channel's events to run in. */
export function newScope(): AsyncResource {
  usesHooks ||= hasHookNow();
  return new AsyncResource(TYPE);
}

type Call<A, B> = (first: A, second: B) => unknown;

function callInNewScope<A, B>(fn: Call<A, B>, first: A, second: B): unknown {
  return new AsyncResource(TYPE).runInAsyncScope(fn, undefined, first, second);
}

/** Calls `fn` in a copy of the context of `owner`. */
export function callIsolated<A, B>(
  owner: { scope: AsyncResource },
  fn: Call<A, B>,
  first: A,
  second: B,
): unknown {
  if (usesHooks) return owner.scope.runInAsyncScope(callInNewScope<A, B>, null, fn, first, second);
  try {
    return HAS_FRAMES
      ? owner.scope.runInAsyncScope(fn, undefined, first, second)
      : fn(first, second);
  } finally {
    if (hasHookNow()) repair(owner);
  }
}

/** The last call was the first to use a storage, and may have written to a context that was empty. */
function repair(owner: { scope: AsyncResource }): void {
  usesHooks = true;
  const hasStore = Object.getOwnPropertySymbols(owner.scope).length > SYMBOLS.length;
  if (hasStore) owner.scope = EMPTY.runInAsyncScope(newScope);
}
