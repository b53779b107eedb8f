import { release } from '../../buffer';
import { type Address, type ChannelPromise, UnsupportedMessageError } from '../../channel';
import {
  BOUND,
  type ChannelCore,
  publish,
  type Settings,
  Stop,
  type Transport,
} from '../../channel/internal';
import { realClock, type Timer, UnsupportedOperationError } from '../../common';
import { IpAddress } from '../address';
import { type Accepted, type BindMode, isFailure, type ListenerSocket } from '../backend/backend';
import { backend } from '../backend/current';
import { Counter } from '../counters';
import { type ChannelInitializer, initialize } from '../bootstrap/initializer';
import type { Description } from '../sharing/inherited';
import { ClusterBinding } from '../sharing/cluster-binding';
import { MAX_READS, SocketTransport } from '../socket-transport';
import { type ConnectionCount, tryAddConnection } from './connection-limit';
import { SocketChannel } from './socket-channel';
import type { StreamTransport } from './stream-transport';

/** How many milliseconds accepting pauses after a lasting error, such as EMFILE. */
const ACCEPT_PAUSE = 1000;

/** A listener's transport. It accepts connections, and starts those that pass the last handler. */
export class ListenerTransport extends SocketTransport<ListenerSocket> implements Transport {
  bindMode: BindMode = undefined;
  /** Runs when the cluster's worker disconnects. Connections stay open, as with a `net.Server`. */
  onClusterDisconnect = (): void => {
    this.drain();
    this.core.channel.close();
  };
  /** Exists if `maxConnections` covers other listeners too. */
  connectionCount: ConnectionCount | undefined = undefined;
  private pause: Timer | undefined = undefined;
  /** Whether every connection has the listener's own local address. */
  private hasOneAddress = false;

  constructor(
    core: ChannelCore,
    private readonly forChildren: Settings,
    private readonly initializer: ChannelInitializer<SocketChannel>,
  ) {
    super(core, new Float64Array(Counter.Count));
    core.output.seal();
  }

  bind(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    const listening = (): void => {
      this.hasOneAddress = !(this.local instanceof IpAddress && this.local.isWildcard);
      publish(BOUND, this.core.channel);
      this.succeed();
    };
    const inherit = (socket: Description): void =>
      backend.adopter.listener(this, socket, this.forChildren, this.adopting(listening));
    if (this.withInherited(address, 'listener', inherit)) return;
    this.openAt(
      address,
      (local, done) => {
        const mode =
          this.bindMode ?? ClusterBinding.create(this.core, local, this.onClusterDisconnect);
        backend.listen(this, local, mode, this.forChildren, done);
      },
      listening,
    );
  }

  connect(): void {
    throw new UnsupportedOperationError('A listener cannot connect');
  }

  prepareWrite(message: unknown): never {
    throw new UnsupportedMessageError(message, 'nothing, being a listener');
  }

  writeRefused(): void {}

  send(): void {}

  override close(): void {
    this.pause?.cancel();
    super.close();
  }

  /** Accepts the connections that are waiting, which a close would reset. */
  drain(): void {
    if (this.socket?.port?.outlivesClose) return;
    let rounds = Math.ceil(this.core.settings.backlog! / MAX_READS) + 1;
    while (this.wantsInput && rounds-- > 0 && !this.onReadable());
  }

  /** Accepts a batch of connections. Returns true if the backlog is empty or accepting failed. */
  onReadable(): boolean {
    const { input, pipeline } = this.core;
    let result: ReturnType<ListenerSocket['accept']>;
    let tries = 0;
    let isAnswered = false;
    input.isRequested = false;
    input.turn.begin();
    do {
      result = this.socket!.accept();
      if (result === undefined || isFailure(result)) break;
      if (result !== 'lost' && this.admit(result)) isAnswered = true;
    } while (++tries < MAX_READS && input.mayContinue);
    pipeline.fireChannelReadComplete();
    // A read() asks for a connection, so keep reading if none reached the pipeline.
    if (!isAnswered) input.request();
    if (isFailure(result)) this.pauseAfter(result);
    return result === undefined || isFailure(result);
  }

  /** Creates the connection's channel. Returns whether it was passed to the pipeline. */
  private admit(accepted: Accepted): boolean {
    const { core, counters, connectionCount } = this;
    const limit = core.settings.maxConnections;
    if (limit !== undefined && !this.countWithin(limit)) {
      counters[Counter.Refused]++;
      accepted.refuse();
      return false;
    }
    const child = new SocketChannel(undefined, this.forChildren, core.channel);
    const transport = child.core.transport as StreamTransport;
    transport.connectionCount = connectionCount;
    try {
      const local = this.hasOneAddress ? this.localAddress : undefined;
      transport.accept(accepted, local, counters);
    } catch (error) {
      transport.close();
      counters[Counter.AcceptErrors]++;
      core.report(error);
      return false;
    }
    counters[Counter.Accepted]++;
    core.pipeline.fireChannelRead(child);
    return true;
  }

  /** Returns whether one more connection fits. If so, its close must decrease the shared count. */
  private countWithin(limit: number): boolean {
    return this.connectionCount
      ? tryAddConnection(this.connectionCount, limit)
      : this.counters[Counter.Connections] < limit;
  }

  /** Pauses accepting, because the connection stays in the backlog and would fail again at once. */
  private pauseAfter(error: Error): void {
    const { core } = this;
    this.counters[Counter.AcceptErrors]++;
    core.input.changeStop(Stop.None, Stop.Pause);
    core.input.isRequested = true;
    const resume = (): void => core.input.changeStop(Stop.Pause, Stop.None);
    if (core.isOpen) this.pause = realClock.after(ACCEPT_PAUSE, resume);
    core.report(error);
  }

  /** Takes a message that has passed the last handler. */
  startChild(message: unknown): void {
    if (!(message instanceof SocketChannel)) return void release(message);
    if (message.isOpen) start(message, this.initializer);
  }
}

function start(child: SocketChannel, initializer: ChannelInitializer<SocketChannel>): void {
  const transport = child.core.transport as StreamTransport;
  try {
    const pending = initialize(child, initializer);
    if (pending === undefined) return transport.start();
    pending.then(
      () => transport.start(),
      (error) => transport.onFailure(error),
    );
  } catch (error) {
    transport.onFailure(error);
  }
}
