// This thread's epoll set. It exists while the thread has a socket, and no longer.
import type { AsyncResource } from 'node:async_hooks';
import { checked } from './errors';
import { native, Ready } from './tables';

/** Whoever acts on a socket's events. */
export interface SocketOwner {
  readonly scope: AsyncResource;
  onReady(events: number): void;
}

export interface Registration {
  readonly fd: number;
  /** Tells an event for a closed socket from one for a new socket with the same descriptor. */
  readonly generation: number;
  readonly owner: SocketOwner;
}

/** By descriptor. */
const sockets: (Registration | undefined)[] = [];
let users = 0;
let keepingAlive = 0;

function dispatch(count: number): void {
  const { ready } = native;
  for (let at = 0, end = count * Ready.Words; at < end; at += Ready.Words) {
    const socket = sockets[ready[at + Ready.Descriptor]];
    if (socket === undefined || socket.generation !== ready[at + Ready.Generation]) continue;
    const { owner } = socket;
    try {
      // eslint-disable-next-line @typescript-eslint/unbound-method -- The next argument binds it.
      owner.scope.runInAsyncScope(owner.onReady, owner, ready[at + Ready.Events]);
    } catch (error) {
      // Pipelines catch what handlers throw. Anything else must not cost the rest of the batch.
      process.nextTick(() => {
        throw error;
      });
    }
  }
}

/** Keeps the set in being until the matching `leave`. */
export function enter(): void {
  if (users === 0) {
    checked(native.start(dispatch), 'epoll_create1');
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

/** Counts one socket in, or out of, those that keep the process alive. */
export function keepAlive(keep: boolean): void {
  keepingAlive += keep ? 1 : -1;
  if (keepingAlive === (keep ? 1 : 0)) native.keepAlive(keep ? 1 : 0);
}
