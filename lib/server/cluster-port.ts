import type { Address, SocketAddress } from '../channel';
import { Queue } from '../common';
import { DatagramChannel, ServerSocketChannel } from '../transport';
import {
  bindPort,
  childSettings,
  type Handover,
  launch,
  listenerSettings,
  type SocketHandle,
  openPortOf,
} from '../transport/internal';
import { addLosses } from './losses';
import type { Service } from './options';
import type { Place, Shard } from './shard';

interface ListenerSlot extends Place {
  readonly shard: Shard | undefined;
  isBound: boolean;
}

interface PendingConnection {
  readonly connection: Handover;
  readonly release: () => void;
}

/**
 * Shares a cluster's port among a server's threads or sockets. A cluster worker can obtain the port
 * only once, and only on its main thread, so a channel that reads nothing holds it. The server's
 * UDP channels all read that socket, and TCP connections go to the listeners round-robin.
 */
export class ClusterPort {
  private readonly channel: DatagramChannel | ServerSocketChannel;
  /**
   * Connections that arrived while no listener was bound. The backlog limits these together with
   * those that are being offered.
   */
  private readonly waiting = new Queue<PendingConnection>();
  private turn = 0;

  constructor(
    { protocol, options }: Service,
    private readonly slots: readonly ListenerSlot[],
  ) {
    this.channel =
      protocol === 'udp'
        ? new DatagramChannel({ ...options, autoRead: false })
        : new ServerSocketChannel(listenerSettings(options), childSettings({}), () => {});
  }

  get address(): SocketAddress | undefined {
    return this.channel.localAddress;
  }

  /** Resolves to the handle with which the server's channels use the socket. */
  async bind(address: Address, onClusterDisconnect: () => void): Promise<SocketHandle> {
    const { channel } = this;
    if (!channel.isActive) {
      await launch(channel, undefined, () => bindPort(channel, address, onClusterDisconnect));
      openPortOf(channel).divert?.((connection, release) => this.offer({ connection, release }));
    }
    return openPortOf(channel).handle!();
  }

  /** Retries the waiting connections, after a listener has been bound or the port has closed. */
  offerWaiting(): void {
    for (let left = this.waiting.length; left > 0; left--) this.offer(this.waiting.shift()!);
  }

  close(): void {
    this.channel.abort();
    this.offerWaiting();
  }

  private offer(pending: PendingConnection): void {
    const serving = this.slots.filter(({ isBound }) => isBound);
    const slot = serving[this.turn++ % serving.length] as ListenerSlot | undefined;
    const cut = ({ losses }: Place): void => {
      addLosses(losses, { cutConnections: 1 });
      pending.release();
    };
    if (slot === undefined) {
      return this.channel.isOpen ? void this.waiting.push(pending) : cut(this.slots[0]);
    }
    slot.shard!.offer({ index: slot.index, connection: pending.connection }).then(
      (isTaken) => {
        if (isTaken) return pending.release();
        slot.isBound = false;
        this.offer(pending);
      },
      // The worker has died. This connection may be the cause, so it is not offered to another.
      () => cut(slot),
    );
  }
}
