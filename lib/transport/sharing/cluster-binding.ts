// Under node:cluster the primary binds a port and shares it with the workers' Node sockets. The
// cluster closes those sockets when a worker disconnects.
import type { Cluster } from 'node:cluster';
import type { Socket } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import { isMainThread } from 'node:worker_threads';
import type { ChannelOptions } from '../../channel';
import type { ChannelCore } from '../../channel/internal';
import { IllegalStateError, UnsupportedOperationError } from '../../common';
import type { Resolved } from '../address';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded late, as Node does.
const cluster = (): Cluster => require('node:cluster') as Cluster;

export function isClusterWorker(): boolean {
  return isMainThread && process.send !== undefined && cluster().isWorker;
}

/** Whether a socket with these options gets its port from a cluster's primary. */
export function usesClusterPort({ exclusive, reusePort }: ChannelOptions): boolean {
  return !exclusive && !reusePort && isClusterWorker();
}

const disconnected = (): Error =>
  new IllegalStateError(
    "The cluster's worker has disconnected, so it cannot share a port. " +
      'For a port of its own, give the option "exclusive"',
  );

/** The bindings of the open channels. */
let openBindings: Set<ClusterBinding> | undefined;

/** One channel's use of the primary's port. */
export class ClusterBinding {
  private isDisconnected = false;

  private constructor(
    private readonly core: ChannelCore,
    private readonly onDisconnect: () => void,
  ) {}

  /** `undefined` if the channel should bind by itself. `onDisconnect` must close the channel. */
  static create(
    core: ChannelCore,
    local: Resolved,
    onDisconnect: () => void,
  ): ClusterBinding | undefined {
    // Node's cluster would take an abstract name for a relative path.
    if ((local.family === 'Unix' && local.path.startsWith('\0')) || !usesClusterPort(core.settings))
      return undefined;
    const worker = cluster().worker!;
    if (worker.exitedAfterDisconnect || !worker.isConnected()) throw disconnected();
    // This covers the bindings that the primary has not answered yet.
    if (openBindings === undefined)
      worker.once('disconnect', () => openBindings!.forEach((each) => each.disconnect()));
    const binding = new ClusterBinding(core, onDisconnect);
    (openBindings ??= new Set()).add(binding);
    core.channel.closeFuture.addListener(() => openBindings!.delete(binding));
    return binding;
  }

  /**
   * At a disconnect, the cluster calls the socket's `close` with a callback, and waits for that
   * callback. This intercepts the call, so that the channel can finish its work. The channel then
   * calls `close` without a callback.
   */
  interceptClose(socket: EventEmitter & { close(closed?: () => void): unknown }): void {
    const close = socket.close.bind(socket);
    socket.close = (closed) => {
      if (closed === undefined) return close();
      socket.once('close', closed);
      return this.disconnect();
    };
  }

  private disconnect(): void {
    const { core } = this;
    if (this.isDisconnected) return;
    this.isDisconnected = true;
    core.scope.runInAsyncScope(
      core.isActive ? this.onDisconnect : () => core.close(disconnected()),
    );
  }
}

interface DgramState {
  readonly handle?: { readonly fd: number; recvStop(): void };
}

/** Node has no public API to get a socket's descriptor, or to stop it reading. */
function nodeHandleOf(socket: Socket): DgramState['handle'] {
  const key = Object.getOwnPropertySymbols(socket).find((s) => s.description === 'state symbol');
  return key && (Reflect.get(socket, key) as DgramState | undefined)?.handle;
}

/** Stops a Node socket from reading. Returns false if the runtime does not allow it. */
export function tryStopReading(socket: Socket): boolean {
  const handle = nodeHandleOf(socket);
  if (typeof handle?.recvStop !== 'function') return false;
  handle.recvStop();
  return true;
}

/** Stops a Node socket from reading, and returns the descriptor, which the socket still owns. */
export function stopReading(socket: Socket): number {
  const handle = nodeHandleOf(socket);
  if (typeof handle?.recvStop !== 'function' || typeof handle.fd !== 'number') {
    throw new UnsupportedOperationError(
      `A socket cannot be shared on Node ${process.version}, which hides its descriptor. ` +
        'Bind with exclusive or reusePort, or use node:dgram',
    );
  }
  handle.recvStop();
  return handle.fd;
}
