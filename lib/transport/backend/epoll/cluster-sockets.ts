// Sockets on a port that a cluster's primary has bound. Node's sockets obtain the port or its
// connections and keep them open. All I/O goes through duplicate descriptors in our event loop.
import type { Socket as NodeDatagrams } from 'node:dgram';
import type { Socket as NodeConnection } from 'node:net';
import { toError, UnsupportedOperationError } from '../../../common';
import { IpAddress, type Resolved } from '../../address';
import {
  type Accepted,
  type Done,
  type Handover,
  isFailure,
  type ListenerSocket,
  type Port,
  type SocketOwner,
  type SocketHandle,
  type StreamSocket,
} from '../backend';
import { type ClusterBinding, stopReading } from '../../sharing/cluster-binding';
import { bindSocket, fromText, NodeListener, QueuedSocket, UNKNOWN, UNNAMED } from '../portable';
import { familyOf } from './address-rows';
import { EpollDatagrams } from './datagram-socket';
import { createHandle, duplicate } from './shared-port';
import { applyOptions, applyUnboundOptions, kernelOptionsOf, readOption } from './socket-options';
import { EpollStream } from './stream-socket';
import { Poll } from './tables';

/** Node does not document a connection's descriptor. It is -1 once the connection is closed. */
function descriptorOf(socket: NodeConnection): number | undefined {
  if (socket.destroyed) return -1;
  const fd = (socket as { _handle?: { fd?: unknown } })._handle?.fd;
  return typeof fd === 'number' ? fd : undefined;
}

const noDescriptor = (): Error =>
  new UnsupportedOperationError(
    `A cluster's connection cannot be taken over, because Node ${process.version} has no ` +
      'socket._handle.fd. Bind with exclusive or reusePort, or set MILLRACE_TRANSPORT=portable',
  );

function takeOver(handle: SocketHandle, owner: SocketOwner): StreamSocket {
  const socket = duplicate(handle, EpollStream, owner);
  return socket.prepare(() => applyOptions(socket, kernelOptionsOf(owner.core.settings)));
}

/** Gets connections from the primary, or from a shared socket under `cluster.SCHED_NONE`. */
export class ClusterListener extends NodeListener {
  private take: ((connection: Handover, release: () => void) => void) | undefined = undefined;

  override listen(local: Resolved, cluster: ClusterBinding, done: Done<ListenerSocket>): void {
    // This limits only unaccepted connections. Above the limit, the primary tries another worker.
    this.server.maxConnections = this.owner.core.settings.backlog!;
    super.listen(local, cluster, done);
  }

  handle(): SocketHandle {
    return createHandle(-1, familyOf(this.localAddress()), true, true);
  }

  divert(take: (connection: Handover, release: () => void) => void): void {
    this.take = take;
    for (let left = this.queue.length; left > 0; left--) this.arrive(this.queue.shift()!);
  }

  protected override arrive(socket: NodeConnection | Error): void {
    if (!isFailure(socket) && descriptorOf(socket) === undefined) {
      socket.destroy();
      return this.arriveUnlessWaiting(noDescriptor());
    }
    if (this.take === undefined || isFailure(socket)) return super.arrive(socket);
    const { remoteAddress: host, remotePort: port } = socket;
    this.take({ handle: this.handleOf(socket), host, port }, () => socket.destroy());
  }

  protected override serve(socket: NodeConnection, owner: SocketOwner): StreamSocket {
    try {
      return takeOver(this.handleOf(socket), owner);
    } finally {
      socket.destroy();
    }
  }

  private handleOf(socket: NodeConnection): SocketHandle {
    return createHandle(descriptorOf(socket) ?? -1, familyOf(this.localAddress()), true);
  }
}

interface Offer extends Handover {
  settle(isTaken: boolean): void;
}

/** A listener without a socket. The server offers it the connections of a `ClusterListener`. */
export class OfferedListener extends QueuedSocket<Offer> implements ListenerSocket, Port {
  readonly isBusy = false;

  constructor(
    owner: SocketOwner,
    private readonly local: Resolved,
  ) {
    super(owner);
  }

  get port(): Port {
    return this;
  }

  offer(connection: Handover): Promise<boolean> {
    return new Promise((settle) => {
      this.queue.push({ ...connection, settle });
      this.updateInterest();
    });
  }

  accept(): Accepted | undefined {
    const offer = this.queue.shift() as Offer | undefined;
    if (offer === undefined) return undefined;
    // The promise's callbacks run in a later job, after `open`.
    offer.settle(true);
    const peer =
      this.local.family === 'Unix' ? UNNAMED : (fromText(offer.host, offer.port) ?? UNKNOWN);
    return { peer, open: (owner) => takeOver(offer.handle, owner), refuse() {} };
  }

  localAddress(): Resolved {
    return this.local;
  }

  peerAddress(): undefined {}
  setOption(): void {}
  override getOption(): undefined {}
  reference(): void {}

  /** No connection is lost: the server offers the waiting ones to another listener. */
  close(): void {
    this.isClosed = true;
    while (this.queue.length > 0) (this.queue.shift() as Offer).settle(false);
  }
}

/** A UDP socket that other processes read too, so its pending datagrams must not be dropped. */
export class SharedDatagrams extends EpollDatagrams {
  private holder: NodeDatagrams | undefined = undefined;
  private isRefusing = false;
  private isSecondReader = false;

  static bindInCluster(
    owner: SocketOwner,
    local: IpAddress,
    cluster: ClusterBinding,
    done: Done<SharedDatagrams>,
  ): void {
    bindSocket(local, owner.core.settings, cluster, (holder) => {
      if (isFailure(holder)) return done(holder);
      let socket: SharedDatagrams;
      try {
        socket = SharedDatagrams.from(
          createHandle(stopReading(holder), familyOf(local), false),
          owner,
        );
      } catch (error) {
        holder.close();
        return done(toError(error));
      }
      socket.holder = holder.unref();
      done(socket);
    });
  }

  static from(handle: SocketHandle, owner: SocketOwner): SharedDatagrams {
    const socket = duplicate(handle, SharedDatagrams, owner);
    socket.isSecondReader = handle.isSecondReader === true;
    return socket.prepare(() => socket.setUp());
  }

  setUp(): void {
    const { settings } = this.owner.core;
    // Another process may have enabled GRO, which must stay on while joined datagrams are queued.
    this.hadGro = readOption(this, 'gro') === true;
    applyUnboundOptions(this, this.hadGro ? { ...settings, gro: undefined } : settings);
    this.askForDestinations(this.localAddress());
  }

  override dropCount(): number | undefined {
    return this.isSecondReader ? undefined : super.dropCount();
  }

  override get port(): Port {
    return {
      handle: () => createHandle(this.fd, this.family, false, true),
      refuseInput: () => {
        this.isRefusing = true;
        this.watch(this.watched);
      },
    };
  }

  override watch(events: number): void {
    super.watch(this.isRefusing ? events & ~Poll.In : events);
  }

  override receive(local: Resolved, onlyOne: boolean): ReturnType<EpollDatagrams['receive']> {
    return this.isRefusing ? undefined : super.receive(local, onlyOne);
  }

  override close(): void {
    super.close();
    this.holder?.close();
    this.holder = undefined;
  }
}
