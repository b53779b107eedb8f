// One socket of a server, for each protocol: how it is made, and how it winds down.
import { type ByteBufAllocator, PooledByteBufAllocator } from '../buffer';
import { type Channel, ServerClosingEvent } from '../channel';
import { isAsync } from '../common';
import { DatagramChannel, ServerSocketChannel, type SocketChannel } from '../transport';
import {
  acceptWaiting,
  childSettings,
  drainDatagrams,
  leftUndone,
  listenerSettings,
  refuseInput,
  waitingConnections,
} from '../transport/internal';
import { addLosses } from './losses';
import { type Entry, Roster } from './roster';
import type { Service } from './options';

type Initializer = (channel: Channel) => unknown;

export interface Member {
  readonly channel: DatagramChannel | ServerSocketChannel;
  /** What to run on `channel` before it is bound. */
  readonly initializer: Initializer | undefined;
  /** Those that its channels use. */
  allocators(): Iterable<ByteBufAllocator>;
  /** Takes no new work from now on. */
  beginClose(): void;
  /** Carries on with the work that is left. Returns whether it is done. */
  isDrained(): boolean;
  /** Whether user's code that the close of its channels lets go on is still running. */
  readonly isFinishing: boolean;
  /** Returns the channels that the caller must now close. */
  endDrain(): Channel[];
  /** Is called once, when they have closed. */
  countLosses(): void;
}

function announceClose(channel: Channel): void {
  if (!channel.isOpen) return;
  channel.core.scope.runInAsyncScope(() => {
    channel.pipeline.fireUserEventTriggered(ServerClosingEvent.INSTANCE);
  });
}

function countLossesOf(channel: Channel, losses: Float64Array): void {
  const left = leftUndone(channel);
  addLosses(losses, {
    undeliveredMessages: left.waitingMessages,
    unfinishedCalls: left.runningCalls,
    // After an error, such as the peer's reset, no close could have sent them.
    unsentWrites: channel.core.closeCause === undefined ? left.unsentWrites : 0,
    unreadDatagrams: left.unreadDatagrams,
  });
}

export class UdpMember implements Member {
  readonly channel: DatagramChannel;
  readonly initializer: Initializer;
  private isInitializing = false;
  private wasServing = false;

  constructor(
    { options }: Service,
    private readonly losses: Float64Array,
    initializer: Initializer,
  ) {
    this.channel = new DatagramChannel(options);
    this.initializer = (channel) => {
      const result = initializer(channel);
      if (!isAsync(result)) return;
      this.isInitializing = true;
      return Promise.resolve(result).finally(() => (this.isInitializing = false));
    };
  }

  /** An initializer that outlasts the bind is in a `for await`, which only the close ends. */
  get isFinishing(): boolean {
    return this.isInitializing && this.channel.localAddress !== undefined;
  }

  allocators(): Iterable<ByteBufAllocator> {
    return [this.channel.alloc];
  }

  beginClose(): void {
    this.wasServing = this.channel.isActive;
    if (!this.wasServing) return;
    // Under steady load the socket would never be empty. If this fails, the deadline ends it.
    refuseInput(this.channel);
    announceClose(this.channel);
  }

  isDrained(): boolean {
    const { channel } = this;
    if (!channel.isOpen) return channel.core.input.unfinished === 0;
    return drainDatagrams(channel);
  }

  endDrain(): Channel[] {
    return [this.channel];
  }

  countLosses(): void {
    const { channel, losses } = this;
    if (this.wasServing) countLossesOf(channel, losses);
    else addLosses(losses, { unfinishedCalls: leftUndone(channel).runningCalls });
    if (this.isFinishing) addLosses(losses, { unfinishedCalls: 1 });
  }
}

export class TcpMember implements Member {
  readonly channel: ServerSocketChannel;
  readonly initializer = undefined;
  /** Connections close during the drain, which waits for their initializers too. */
  readonly isFinishing = false;
  private readonly connections = new Roster<Channel>();
  /** Those whose async initializer is running, perhaps in a `for await` over the connection. */
  private readonly starting = new Set<Channel>();
  /** Those that have yet to hear of the close. Until one is active it may lack its handlers. */
  private unannounced: Channel[] = [];
  /** Closed, with handlers that were still running and may need what `teardown` frees. */
  private lingering: Channel[] = [];
  private sweepAt = 1;
  /** Those that were open when the close began. */
  private readonly atClose = new Set<Channel>();
  /** How many initializers have not settled. `starting` lags a turn behind. */
  private initializers = 0;
  private readonly allocator: ByteBufAllocator;

  constructor(
    { options, childOptions }: Service,
    private readonly losses: Float64Array,
    initializer: Initializer,
  ) {
    this.allocator = childOptions.allocator ?? PooledByteBufAllocator.DEFAULT;
    const admit = (connection: SocketChannel): unknown => {
      const entry = this.connections.add(connection);
      // After channelInactive, in which a decoder may yet start a handler.
      connection.closeFuture.addListener(() => connection.core.defer(() => this.forget(entry)));
      const result = initializer(connection);
      return isAsync(result) ? this.awaitStart(connection, result) : undefined;
    };
    this.channel = new ServerSocketChannel(
      listenerSettings(options),
      childSettings(childOptions),
      admit,
    );
  }

  allocators(): Iterable<ByteBufAllocator> {
    const allocators = new Set([this.allocator]);
    for (const { alloc } of this.connections.values) allocators.add(alloc);
    return allocators;
  }

  beginClose(): void {
    acceptWaiting(this.channel);
    addLosses(this.losses, { cutConnections: waitingConnections(this.channel) });
    this.channel.abort();
    this.unannounced = this.remaining();
    for (const connection of this.unannounced) this.atClose.add(connection);
    this.announce();
  }

  isDrained(): boolean {
    this.announce();
    this.sweep();
    return this.connections.size + this.starting.size + this.lingering.length === 0;
  }

  endDrain(): Channel[] {
    const remaining = this.remaining();
    addLosses(this.losses, { cutConnections: remaining.length });
    return [...remaining, this.channel];
  }

  countLosses(): void {
    const { atClose, losses } = this;
    let unfinishedCalls = this.initializers;
    for (const connection of this.lingering) {
      if (!atClose.has(connection)) unfinishedCalls += leftUndone(connection).runningCalls;
    }
    addLosses(losses, { unfinishedCalls });
    for (const connection of atClose) countLossesOf(connection, losses);
    atClose.clear();
  }

  private remaining(): Channel[] {
    return this.connections.values.filter((connection) => connection.isOpen);
  }

  private async awaitStart(connection: Channel, initialized: PromiseLike<unknown>): Promise<void> {
    this.starting.add(connection);
    this.initializers++;
    try {
      await initialized;
    } finally {
      this.initializers--;
      connection.core.defer(() => this.starting.delete(connection));
    }
  }

  private announce(): void {
    for (const connection of this.unannounced.splice(0)) {
      if (connection.isActive) announceClose(connection);
      else if (connection.isOpen) this.unannounced.push(connection);
    }
  }

  private forget(entry: Entry<Channel>): void {
    const connection = this.connections.remove(entry);
    if (connection.core.input.unfinished > 0) this.lingering.push(connection);
    if (this.lingering.length >= this.sweepAt) this.sweep();
  }

  private sweep(): void {
    this.lingering = this.lingering.filter((connection) => connection.core.input.unfinished > 0);
    this.sweepAt = 2 * this.lingering.length + 1;
  }
}
