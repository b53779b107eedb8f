// This thread's epoll set. It exists while the thread has a socket, and no longer.
import { environmentFlag } from '../../common/environment';
import { Queue } from '../../common/queue';
import { checked } from '../errors';
import { runEvent, type SocketOwner } from './socket-owner';
import { batch } from './stream-batch';
import { native, Ready } from './tables';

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

const steps = new Queue<() => void>();

const { callAgain, ready } = native;

/** The owner of a row of `ready`, unless its socket has been closed since. */
function ownerAt(row: number): SocketOwner | undefined {
  const socket = sockets[ready[row * Ready.Words + Ready.Descriptor]];
  return socket?.generation === ready[row * Ready.Words + Ready.Generation]
    ? socket.owner
    : undefined;
}

const eventsAt = (row: number): number => ready[row * Ready.Words + Ready.Events];

function serve(row: number): void {
  const owner = ownerAt(row);
  // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on its owner.
  if (owner !== undefined) runEvent(owner, owner.onReady, eventsAt(row));
}

/**
 * For use while a socket's event is served. `step` runs before any other I/O, as a callback of its
 * own: after the ticks and promise jobs of what came before it, and in no async context.
 */
export function afterTicks(step: () => void): void {
  steps.push(step);
  callAgain[0] = 1;
}

function takeStep(): void {
  const step = steps.shift();
  if (steps.length > 0) callAgain[0] = 1;
  step?.();
}

function dispatch(count: number): void {
  if (count === 1) return serve(0);
  if (count === 0) return takeStep();
  for (let row = 0, end = 0; row < count;) {
    batch.begin();
    for (; end < count && batch.hasRoom; end++) ownerAt(end)?.joinBatch?.(eventsAt(end));
    batch.read();
    for (; row < end; row++) {
      serve(row);
      batch.writeIfDue();
    }
    batch.end();
  }
}

/** Keeps the set in being until the matching `leave`. */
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

/** Counts one socket in, or out of, those that keep the process alive. */
export function keepAlive(keep: boolean): void {
  keepingAlive += keep ? 1 : -1;
  if (keepingAlive === (keep ? 1 : 0)) native.keepAlive(keep ? 1 : 0);
}
