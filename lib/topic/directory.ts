// Which threads of the process use topics, and which names each may have subscribers for. It lies in
// shared memory, so a publisher sees a subscription at once, also one of a thread that is blocked.
import { getEnvironmentData, setEnvironmentData, threadId, type Worker } from 'node:worker_threads';
import { addon } from '../addon';
import { IllegalStateError, realProcess } from '../common';

const MAX_THREADS = 512;
/** Each thread has a Bloom filter of its names. A false hit costs only a message that nobody takes. */
const FILTER_BITS = 2 ** 19;
const FILTER_WORDS = FILTER_BITS / 32;

/** The words of one thread's entry. */
const enum Entry {
  /** Its `threadId` plus 1, or 0 if the entry is free. */
  Owner,
  /** Tells the threads apart that have had the entry one after another. */
  Generation,
  /** The weight of the messages that have been sent to it, and that it has yet to deliver. */
  Backlog,
  /** An entry fills a line of the processor's cache. */
  Words = 16,
}

/** The first word says how many entries have ever been used. */
const USED = 0;
/** The second tells this directory from that of another copy of the package in the process. */
const ID = 1;
const wordOf = (slot: number, field: Entry): number => (slot + 1) * Entry.Words + field;
const FILTERS = wordOf(MAX_THREADS, Entry.Owner);
const KEY = 'millrace.topics.1';

/** Without the addon, threads can share only what their parent gives them as they start. */
function inheritMemory(): SharedArrayBuffer {
  const inherited = getEnvironmentData(KEY) as SharedArrayBuffer | undefined;
  const memory = inherited ?? new SharedArrayBuffer(4 * (FILTERS + MAX_THREADS * FILTER_WORDS));
  setEnvironmentData(KEY, memory);
  // A worker that is terminated runs no code of its own, so its parent frees its entry.
  realProcess.on('worker', (worker: Worker) => {
    const owner = worker.threadId + 1;
    worker.once('exit', () => {
      for (let slot = 0; slot < usedSlots(); slot++) {
        Atomics.compareExchange(words(), wordOf(slot, Entry.Owner), owner, 0);
      }
    });
  });
  return memory;
}

let view: Int32Array | undefined =
  addon === undefined ? new Int32Array(inheritMemory()) : undefined;
const words = (): Int32Array => (view ??= new Int32Array(addon!.processMemory()));

export const usedSlots = (): number => Atomics.load(words(), USED);

export function directoryId(): number {
  Atomics.compareExchange(words(), ID, 0, Math.ceil(Math.random() * 2 ** 30));
  return Atomics.load(words(), ID);
}

export function generationOf(slot: number): number {
  return Atomics.load(words(), wordOf(slot, Entry.Generation));
}

/** Returns this thread's slot, which is freed when the thread ends. */
export function claimSlot(): number {
  const all = words();
  for (let slot = 0; slot < MAX_THREADS; slot++) {
    const owner = wordOf(slot, Entry.Owner);
    // A negative owner keeps publishers away until the last thread's names have been cleared.
    if (Atomics.compareExchange(all, owner, 0, -1) !== 0) continue;
    addon?.clearAtThreadEnd(owner);
    const filter = FILTERS + slot * FILTER_WORDS;
    if (Atomics.add(all, wordOf(slot, Entry.Generation), 1) > 0) {
      all.fill(0, filter, filter + FILTER_WORDS);
    }
    Atomics.store(all, wordOf(slot, Entry.Backlog), 0);
    Atomics.store(all, owner, threadId + 1);
    for (let used; (used = usedSlots()) <= slot;)
      Atomics.compareExchange(all, USED, used, slot + 1);
    return slot;
  }
  throw new IllegalStateError(`At most ${MAX_THREADS} threads can use topics at once`);
}

/** Changes a thread's backlog, and returns what it was before. */
export function addBacklog(slot: number, weight: number): number {
  return Atomics.add(words(), wordOf(slot, Entry.Backlog), weight);
}

/** The FNV-1a hash of a name. */
export function hashOf(name: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return hash >> 1;
}

/** A name has one bit for each of these odd numbers, which scatter its hash. */
const MULTIPLIERS = [0x9e3779b1, 0x85ebca6b, 0xc2b2ae35];
const bitOf = (hash: number, multiplier: number): number => Math.imul(hash, multiplier) >>> 13;

/** Whether the thread in `slot` is alive, and may have subscribers for the name with this hash. */
export function mayWant(slot: number, hash: number): boolean {
  const all = words();
  for (const multiplier of MULTIPLIERS) {
    const bit = bitOf(hash, multiplier);
    const word = Atomics.load(all, FILTERS + slot * FILTER_WORDS + (bit >> 5));
    if ((word & (1 << bit)) === 0) return false;
  }
  return Atomics.load(all, wordOf(slot, Entry.Owner)) > 0;
}

/** How many of this thread's names have each bit. A count that has reached the top stays there. */
let bitCounts: Uint8Array | undefined;
const MAX_COUNT = 255;

/** Adds a name to the filter of this thread's `slot`, or takes it out again. */
export function setWanted(slot: number, hash: number, isWanted: boolean): void {
  const counts = (bitCounts ??= new Uint8Array(FILTER_BITS));
  for (const multiplier of MULTIPLIERS) {
    const bit = bitOf(hash, multiplier);
    if (counts[bit] === MAX_COUNT) continue;
    const index = FILTERS + slot * FILTER_WORDS + (bit >> 5);
    counts[bit] += isWanted ? 1 : -1;
    if (counts[bit] > 0) Atomics.or(words(), index, 1 << bit);
    else Atomics.and(words(), index, ~(1 << bit));
  }
}
