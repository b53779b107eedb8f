// The keys have one owner, the main thread, and the workers ask it through topics. So a GET on any
// thread sees every SET that has been answered, and a worker's death loses no key. The price is a
// round trip between threads. Copies on each thread would be faster, but could be out of date.
import { threadId } from 'node:worker_threads';
import { Topic } from 'millrace';
import type { Value } from './resp';

const MAX_STORED = 64 * 1024 * 1024;
/** Roughly what an entry takes beyond its characters. */
const ENTRY_OVERHEAD = 100;
const TIMEOUT = 5000;

interface Query {
  readonly thread: number;
  readonly id: number;
  readonly key: string;
  /** Present for a SET. */
  readonly value?: string;
}

const queries = new Topic<Query>('store');
const answersFor = (thread: number): Topic<{ id: number; reply: Value }> =>
  new Topic(`store:${thread}`);

/** Makes this thread the owner. Returns the function that stops it. */
export function serveStore(): () => void {
  const entries = new Map<string, string>();
  let stored = 0;

  function set(key: string, value: string): Value {
    const old = entries.get(key);
    const growth = value.length + (old === undefined ? key.length + ENTRY_OVERHEAD : -old.length);
    if (stored + growth > MAX_STORED) return { error: 'OOM the store is full' };
    stored += growth;
    entries.set(key, value);
    return { status: 'OK' };
  }

  return queries.listen(({ thread, id, key, value }) => {
    const reply = value === undefined ? (entries.get(key) ?? null) : set(key, value);
    answersFor(thread).publish({ id, reply });
  });
}

/** A worker's way to the owner. */
export class StoreClient {
  private readonly waiting = new Map<number, (reply: Value) => void>();
  private lastId = 0;
  readonly close = answersFor(threadId).listen(({ id, reply }) => this.waiting.get(id)?.(reply));

  /** Gets `key`, or sets it if there is a `value`. */
  ask(key: string, value?: string): Promise<Value> {
    const id = ++this.lastId;
    return new Promise((resolve) => {
      const finish = (reply: Value): void => {
        clearTimeout(timer);
        this.waiting.delete(id);
        resolve(reply);
      };
      // A topic drops messages for a thread that is too far behind, so an answer may never come.
      const timer = setTimeout(finish, TIMEOUT, { error: 'ERR the store did not answer' });
      this.waiting.set(id, finish);
      queries.publish({ thread: threadId, id, key, value });
    });
  }
}
