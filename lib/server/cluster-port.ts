import type { InetAddress } from '../channel';
import { Queue } from '../common';
import { DatagramChannel, ServerSocketChannel } from '../transport';
import {
  bindPort,
  childSettings,
  divertConnections,
  type Handover,
  launch,
  listenerSettings,
  type SocketHandle,
  handleOf,
} from '../transport/internal';
import { addLosses } from './losses';
import type { Service } from './options';
import type { Place, Shard } from './shard';

interface Taker extends Place {
  readonly shard: Shard | undefined;
  isBound: boolean;
}

interface Arrival {
  readonly connection: Handover;
  readonly release: () => void;
}

/**
 * A cluster's port, for a server with threads or several sockets. A worker can borrow it only once,
 * and only on its main thread. So a channel that reads nothing does that: the server's UDP channels
 * all read its socket, and its TCP connections go to the listeners in turn.
 */
export class ClusterPort {
  private readonly channel: DatagramChannel | ServerSocketChannel;
  /** While no listener is bound. The backlog bounds them, with those that are on offer. */
  private readonly waiting = new Queue<Arrival>();
  private turn = 0;

  constructor(
    { protocol, options }: Service,
    private readonly slots: readonly Taker[],
  ) {
    this.channel =
      protocol === 'udp'
        ? new DatagramChannel({ ...options, autoRead: false })
        : new ServerSocketChannel(listenerSettings(options), childSettings({}), () => {});
  }

  get address(): InetAddress {
    return this.channel.localAddress as InetAddress;
  }

  /** Resolves to what the server's channels claim. */
  async bind(
    host: string | undefined,
    port: number,
    onClusterDisconnect: () => void,
  ): Promise<SocketHandle> {
    const { channel } = this;
    if (!channel.isActive) {
      await launch(channel, undefined, () =>
        bindPort(channel, { host, port }, onClusterDisconnect),
      );
      divertConnections(channel, (connection, release) => this.offer({ connection, release }));
    }
    return handleOf(channel)!;
  }

  /** For when a listener has been bound, or the port has closed. */
  offerWaiting(): void {
    for (let left = this.waiting.length; left > 0; left--) this.offer(this.waiting.shift()!);
  }

  close(): void {
    this.channel.abort();
    this.offerWaiting();
  }

  private offer(arrival: Arrival): void {
    const serving = this.slots.filter(({ isBound }) => isBound);
    const slot = serving[this.turn++ % serving.length] as Taker | undefined;
    const cut = ({ losses }: Place): void => {
      addLosses(losses, { cutConnections: 1 });
      arrival.release();
    };
    if (slot === undefined) {
      return this.channel.isOpen ? void this.waiting.push(arrival) : cut(this.slots[0]);
    }
    slot.shard!.offer({ index: slot.index, connection: arrival.connection }).then(
      (isTaken) => {
        if (isTaken) return arrival.release();
        slot.isBound = false;
        this.offer(arrival);
      },
      // Its worker has died, perhaps of this very connection.
      () => cut(slot),
    );
  }
}
