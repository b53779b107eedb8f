import type { Address, ChannelFuture, ChannelPromise } from '../../channel';
import {
  BOUND,
  type ChannelCore,
  CONNECTED,
  publish,
  Reads,
  type transports,
} from '../../channel/internal';
import { checkInteger, IllegalStateError } from '../../common';
import { IpAddress, type Resolved } from '../address';
import type { BindMode, DatagramSocket, MembershipOptions } from '../backend/backend';
import { backend } from '../backend/current';
import { Counter } from '../counters';
import type { Description } from '../sharing/inherited';
import { ClusterBinding } from '../sharing/cluster-binding';
import { SocketTransport } from '../socket-transport';
import type { DatagramWrite } from '../backend/writes';
import { DatagramInbox } from './inbox';
import { DatagramOutbox } from './outbox';

/** A datagram channel's transport. It binds and connects, and has an inbox and an outbox. */
export class DatagramTransport
  extends SocketTransport<DatagramSocket>
  implements transports.DatagramTransport
{
  bindMode: BindMode = undefined;
  /** A server's callback for the cluster's disconnect. Without one, the channel closes. */
  onClusterDisconnect: (() => void) | undefined = undefined;
  /** The local address, in the kernel's form. */
  own: Resolved | undefined = undefined;
  /** Whether the socket is bound to a wildcard, so that each datagram has its own local address. */
  isOnWildcard = false;
  /** How many datagrams were unread at the close. They are counted only after `refuseInput`. */
  unreadAtClose: number | undefined = undefined;
  private isInherited = false;
  /** Exists while a graceful end waits for the datagrams in the kernel. */
  private draining: { readonly until: number; readonly done: () => void } | undefined = undefined;
  private readonly inbox = new DatagramInbox(this);
  private readonly outbox = new DatagramOutbox(this);

  constructor(core: ChannelCore) {
    super(core, new Float64Array(Counter.Count));
  }

  /** The family to pick among the addresses of a name. */
  get preferredFamily(): 'IPv4' | 'IPv6' {
    const isOnIPv6 = this.own?.family === 'IPv6' && !this.isOnWildcard;
    return this.core.settings.ipv6Only || isOnIPv6 ? 'IPv6' : 'IPv4';
  }

  bind(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    const inherit = (socket: Description): void => {
      const done = this.adopting(() => this.bound(() => this.succeed()));
      this.isInherited = true;
      backend.adopter.datagrams(this, socket, done);
    };
    if (this.withInherited(address, 'datagrams', inherit)) return;
    const modeAt = (local: Resolved): BindMode => {
      if (this.bindMode !== undefined || local.family === 'Unix') return this.bindMode;
      // Clients bind port 0. On a shared port their replies would go to other workers.
      if (local.port === 0 && this.onClusterDisconnect === undefined) return undefined;
      const onClusterDisconnect =
        this.onClusterDisconnect ?? ((): void => void this.core.channel.close());
      return (this.bindMode = ClusterBinding.create(this.core, local, onClusterDisconnect));
    };
    this.bindThen(address, modeAt, () => this.succeed());
  }

  private bindThen(
    address: Address,
    modeAt: (local: Resolved) => BindMode,
    next: () => void,
  ): void {
    this.openAt(
      address,
      (local, done) => backend.bindDatagrams(this, local, modeAt(local), done),
      () => this.bound(next),
    );
  }

  private bound(next: () => void): void {
    this.noteAddresses();
    publish(BOUND, this.core.channel);
    next();
  }

  connect(address: Address, promise: ChannelPromise): void {
    this.begin(promise, false);
    const start = (): void =>
      this.withAddress(address, 'localhost', this.preferredFamily, (peer) => this.dial(peer));
    if (this.socket !== undefined || this.connectFrom === undefined) start();
    else this.bindThen(this.connectFrom, () => undefined, start);
  }

  private dial(peer: Resolved): void {
    // The kernel would accept port 0, and leave the socket without a peer.
    if (peer instanceof IpAddress) checkInteger('port', peer.port, 1, 65535);
    const connected = (error: Error | void): void => {
      this.noteAddresses();
      if (error) throw error;
      publish(CONNECTED, this.core.channel);
      this.succeed();
    };
    if (this.socket === undefined) backend.connectDatagrams(this, peer, this.adopting(connected));
    else this.socket.connect(peer, (error) => this.attempt(() => connected(error)));
  }

  disconnect(promise: ChannelPromise): void {
    if (this.socket !== undefined && this.remote !== undefined) {
      this.socket.disconnect();
      this.noteAddresses();
    }
    promise.trySuccess();
  }

  private noteAddresses(): void {
    const own = (this.local = this.own = this.socket!.localAddress());
    this.remote = this.socket!.peerAddress();
    this.isOnWildcard = own instanceof IpAddress && own.isWildcard;
  }

  setMembership(join: boolean, group: string, options: MembershipOptions): ChannelFuture {
    const { core, socket } = this;
    const promise = core.channel.newPromise();
    try {
      if (!core.isOpen) throw core.closedError;
      if (socket === undefined) throw new IllegalStateError('The channel is not bound');
      const hasPast = this.isInherited || typeof this.bindMode === 'object';
      if (join && hasPast) leaveInherited(socket, group, options);
      socket.setMembership(join, group, options);
      return promise.setSuccess();
    } catch (error) {
      return promise.setFailure(error);
    }
  }

  override close(): void {
    this.countDrops();
    this.clearInbox();
    if (this.unreadAtClose !== undefined)
      this.unreadAtClose += this.socket!.port!.discardInput?.() ?? 0;
    super.close();
  }

  private clearInbox(): void {
    const discarded = this.inbox.clear();
    if (this.unreadAtClose !== undefined) this.unreadAtClose += discarded;
  }

  override updateInterest(): void {
    const { core, inbox } = this;
    super.updateInterest();
    // The end would wait for these datagrams. Deferred, because a pause may end within this turn.
    if (inbox.size > 0 && core.isEnding) core.defer(() => inbox.isAbandoned && this.clearInbox());
  }

  /** Asks the kernel to drop new datagrams. The close then counts the datagrams left unread. */
  refuseInput(): void {
    if (this.socket === undefined) return;
    this.socket.port!.refuseInput!();
    this.unreadAtClose = 0;
  }

  /** Delivers the datagrams that wait in the kernel, and then ends the channel gracefully. */
  drainAndEnd(): void {
    const { core } = this;
    core.work.expectedInputs++;
    core.shutdown.end(Reads.Await);
    core.shutdown.limits.waive();
    this.drain(Infinity, () => {
      core.work.expectedInputs--;
      core.work.signal();
    });
  }

  /** Calls `done` when a read finds the socket empty, or `limit` more datagrams have been delivered. */
  drain(limit: number, done: () => void): void {
    this.draining = { until: this.counters[Counter.Received] + limit, done };
    this.updateInterest();
  }

  countDrops(): void {
    const { counters } = this;
    const total = this.socket?.dropCount();
    if (total === undefined) return;
    counters[Counter.KernelDrops] += (total - counters[Counter.DropsSeen]) >>> 0;
    counters[Counter.DropsSeen] = total;
  }

  protected override get holdsInput(): boolean {
    // Only a read can tell that the socket is empty.
    return this.inbox.size > 0 || this.draining !== undefined;
  }

  onReadable(): void {
    const isEmpty = this.inbox.read();
    const { draining } = this;
    if (draining === undefined) return;
    if (!isEmpty && this.counters[Counter.Received] < draining.until) return;
    this.draining = undefined;
    draining.done();
  }

  prepareWrite(message: unknown, promise: ChannelPromise): DatagramWrite {
    return this.outbox.prepare(message, promise);
  }

  writeRefused(): void {
    this.counters[Counter.SendErrors]++;
  }

  send(): void {
    this.outbox.send();
  }
}

/** The socket's last channel may have joined the group, and the kernel refuses a second join. */
function leaveInherited(socket: DatagramSocket, group: string, options: MembershipOptions): void {
  try {
    socket.setMembership(false, group, options);
  } catch {
    // The socket was not in the group. The join will report any other error.
  }
}
