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
  /** Takes no new work from now on. Resolves when the work that it has is done. */
  drain(): Promise<void>;
  /** Closes the channels that are still open. Resolves when their handlers have been removed. */
  cutOff(): Promise<void>;
  /** Resolves when the user's code that the close of its channels has let go on has ended. */
  whenFinished(): Promise<unknown>;
  /** Is called once, when its channels have closed. */
  countLosses(): void;
}

/** Resolves when the channel has closed, and its handlers have been removed. */
function whenRetired({ core }: Channel): Promise<void> {
  return new Promise((resolve) => core.closeFuture.listen(() => core.defer(resolve)));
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
  /** Exists while an async initializer is running. */
  private initializing: Promise<unknown> | undefined = undefined;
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
      const done = (): void => (this.initializing = undefined);
      this.initializing = Promise.resolve(result).then(done, done);
      return result;
    };
  }

  /** An initializer that outlasts the bind is in a `for await`, which only the close ends. */
  private get loop(): Promise<unknown> | undefined {
    return this.channel.localAddress && this.initializing;
  }

  allocators(): Iterable<ByteBufAllocator> {
    return [this.channel.alloc];
  }

  async drain(): Promise<void> {
    const { channel } = this;
    this.wasServing = channel.isActive;
    if (this.wasServing) {
      // Under steady load the socket would never be empty. If this fails, the deadline ends it.
      refuseInput(channel);
      announceClose(channel);
      drainDatagrams(channel);
      await whenRetired(channel);
    }
    await channel.core.work.whenCallsSettle();
  }

  cutOff(): Promise<void> {
    this.channel.core.shutdown.expire();
    return whenRetired(this.channel);
  }

  async whenFinished(): Promise<void> {
    await this.loop;
  }

  countLosses(): void {
    const { channel, losses } = this;
    if (this.wasServing) countLossesOf(channel, losses);
    else addLosses(losses, { unfinishedCalls: leftUndone(channel).runningCalls });
    if (this.loop) addLosses(losses, { unfinishedCalls: 1 });
  }
}

export class TcpMember implements Member {
  readonly channel: ServerSocketChannel;
  readonly initializer = undefined;
  /** The connections that are open, or whose initializer or handlers are still running. */
  private readonly connections = new Roster<Channel>();
  /** Those that were open when the close began. */
  private atClose: Set<Channel> | undefined = undefined;
  /** The async initializers that are running, perhaps in a `for await` over their connection. */
  private readonly initializing = new Map<Channel, Promise<unknown>>();
  private onDrained: (() => void) | undefined = undefined;
  private readonly allocator: ByteBufAllocator;

  constructor(
    { options, childOptions }: Service,
    private readonly losses: Float64Array,
    initializer: Initializer,
  ) {
    this.allocator = childOptions.allocator ?? PooledByteBufAllocator.DEFAULT;
    const admit = (connection: SocketChannel): unknown => {
      const entry = this.connections.add(connection);
      connection.closeFuture.listen(() => this.forget(entry));
      const result = initializer(connection);
      return isAsync(result) ? this.follow(connection, Promise.resolve(result)) : undefined;
    };
    this.channel = new ServerSocketChannel(
      listenerSettings(options),
      childSettings(childOptions),
      admit,
    );
  }

  allocators(): Iterable<ByteBufAllocator> {
    const allocators = new Set([this.allocator]);
    for (const { alloc } of this.remaining()) allocators.add(alloc);
    return allocators;
  }

  drain(): Promise<void> {
    acceptWaiting(this.channel);
    addLosses(this.losses, { cutConnections: waitingConnections(this.channel) });
    this.channel.abort();
    this.atClose = new Set(this.remaining());
    // Until a connection is active it may lack its handlers.
    for (const connection of this.atClose) whenActive(connection, () => announceClose(connection));
    if (this.connections.size === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onDrained = resolve));
  }

  async cutOff(): Promise<void> {
    const remaining = this.remaining();
    this.channel.abort();
    for (const { core } of remaining) core.shutdown.expire();
    await Promise.all([this.channel, ...remaining].map(whenRetired));
  }

  /** The drain has waited for the connections' handlers already. */
  whenFinished(): Promise<void> {
    return Promise.resolve();
  }

  countLosses(): void {
    const { atClose, losses } = this;
    let unfinishedCalls = this.initializing.size;
    for (const connection of this.connections.values) {
      if (!atClose?.has(connection)) unfinishedCalls += leftUndone(connection).runningCalls;
    }
    addLosses(losses, { unfinishedCalls });
    for (const connection of atClose ?? []) countLossesOf(connection, losses);
    atClose?.clear();
  }

  private remaining(): Channel[] {
    return this.connections.values.filter((connection) => connection.isOpen);
  }

  private follow(connection: Channel, initialized: Promise<unknown>): Promise<unknown> {
    const done = (): boolean => this.initializing.delete(connection);
    this.initializing.set(connection, initialized.then(done, done));
    return initialized;
  }

  /** A connection has closed. Its running code may need what `teardown` frees. */
  private forget(entry: Entry<Channel>): void {
    const { core } = entry.value;
    if (core.wasCutOff) addLosses(this.losses, { cutConnections: 1 });
    // After channelInactive, in which a decoder may yet start a handler.
    core.defer(() => this.removeWhenFinished(entry));
  }

  private removeWhenFinished(entry: Entry<Channel>): void {
    const running = this.initializing.get(entry.value) ?? entry.value.core.work.whenCallsSettle();
    if (running !== undefined) return void running.then(() => this.removeWhenFinished(entry));
    this.connections.remove(entry);
    if (this.connections.size === 0) this.onDrained?.();
  }
}

function whenActive(connection: Channel, task: () => void): void {
  if (connection.isActive) return task();
  connection.pipeline.addFirst({
    channelActive(ctx) {
      ctx.fireChannelActive().pipeline.remove(this);
      task();
    },
  });
}
