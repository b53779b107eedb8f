// This thread's epoll set. It exists while the thread has a socket, and no longer.
import type { AsyncResource } from 'node:async_hooks';
import { flushes } from '../../../channel/internal';
import { environmentFlag, Queue, throwLater } from '../../../common';
import { checked } from '../../errors';
import { readBatch } from './stream-batch';
import { native, Ready } from './tables';

export interface Registration {
  readonly fd: number;
  /** Detects a stale event for a closed socket whose descriptor has been reused. */
  readonly generation: number;
  /** The async context of `onReady`. */
  readonly scope: AsyncResource;
  onReady(events: number): void;
  /** Called before `onReady`, so that a stream can join the batched read. Runs no handler. */
  joinBatch(events: number): void;
}

/** The open sockets, indexed by descriptor. */
const sockets: (Registration | undefined)[] = [];
let users = 0;
let keepingAlive = 0;

const steps = new Queue<() => void>();

const { callAgain, ready } = native;

/** The socket of a row of `ready`, unless it has been closed since. */
function socketAt(row: number): Registration | undefined {
  const socket = sockets[ready[row * Ready.Words + Ready.Descriptor]];
  return socket?.generation === ready[row * Ready.Words + Ready.Generation] ? socket : undefined;
}

const eventsAt = (row: number): number => ready[row * Ready.Words + Ready.Events];

function serve(row: number): void {
  const socket = socketAt(row);
  try {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on its socket.
    socket?.scope.runInAsyncScope(socket.onReady, socket, eventsAt(row));
  } catch (error) {
    // Pipelines catch what handlers throw. Any other error must not abort the rest of the batch.
    throwLater(error);
  }
}

function serveAll(count: number): void {
  for (let row = 0, end = 0; row < count;) {
    for (; end < count && readBatch.hasRoom; end++) socketAt(end)?.joinBatch(eventsAt(end));
    readBatch.read();
    for (; row < end; row++) {
      const hasMore = row + 1 < count;
      if (hasMore) flushes.beginMessage();
      serve(row);
      if (!hasMore) return;
      flushes.endMessage();
      flushes.sendIfDue();
    }
  }
}

/**
 * Runs `step` as a separate callback, after pending ticks and promise jobs but before any other
 * I/O, and outside any async context. Call this only while a socket's event is being handled.
 */
export function afterTicks(step: () => void): void {
  steps.push(step);
}

/** Called once Node has run the ticks and promise jobs of the previous callback. */
function takeStep(): void {
  const step = steps.shift();
  if (step === undefined) return flushes.endJobs();
  callAgain[0] = 1;
  flushes.sendIfDue();
  step();
}

function dispatch(count: number): void {
  if (count === 0) return takeStep();
  flushes.beginWakeUp();
  if (count === 1) serve(0);
  else serveAll(count);
  if (flushes.endWakeUp(steps.length > 0)) callAgain[0] = 1;
}

/** Keeps the epoll set open until the matching `leave`. */
export function enter(): void {
  if (users === 0) {
    const mayUseRing = environmentFlag('millrace', 'MILLRACE_IO_URING') ?? true;
    checked(native.start(dispatch, mayUseRing ? 1 : 0), 'epoll_create1');
    native.keepAlive(0);
  }
  users++;
}

export function leave(): void {
  if (--users > 0) return;
  native.stop();
  sockets.length = 0;
}

export function register(socket: Registration): void {
  // No holes: V8 would turn a sparse array into a dictionary.
  while (sockets.length < socket.fd) sockets.push(undefined);
  sockets[socket.fd] = socket;
}

export function unregister(socket: Registration): void {
  sockets[socket.fd] = undefined;
}

/** Adds or removes one socket in the count of those that keep the process alive. */
export function keepAlive(keep: boolean): void {
  keepingAlive += keep ? 1 : -1;
  if (keepingAlive === (keep ? 1 : 0)) native.keepAlive(keep ? 1 : 0);
}
