import { type ByteBufAllocator, PooledByteBufAllocator } from '../buffer';
import type { Channel } from '../channel';
import { isAsync } from '../common';
import { ServerSocketChannel, type SocketChannel } from '../transport';
import { childSettings, leftUndone, listenerSettings, transportOf } from '../transport/internal';
import {
  announceClose,
  countLossesOf,
  type Endpoint,
  type Initializer,
  whenRetired,
} from './endpoint';
import { addLosses } from './losses';
import type { Service } from './options';

/** One listener of a server, with the connections that it has accepted. */
export class TcpEndpoint implements Endpoint {
  readonly channel: ServerSocketChannel;
  readonly initializer = undefined;
  /** The connections that are open, or whose initializer or handlers are still running. */
  private readonly connections = new Set<Channel>();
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
      this.connections.add(connection);
      connection.closeFuture.listen(() => this.forget(connection));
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
    transportOf(this.channel).drain();
    addLosses(this.losses, { cutConnections: this.channel.socket?.port?.waiting?.() ?? 0 });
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
    for (const connection of this.connections) {
      if (!atClose?.has(connection)) unfinishedCalls += leftUndone(connection).runningCalls;
    }
    addLosses(losses, { unfinishedCalls });
    for (const connection of atClose ?? []) countLossesOf(connection, losses);
    atClose?.clear();
  }

  private remaining(): Channel[] {
    return [...this.connections].filter((connection) => connection.isOpen);
  }

  private follow(connection: Channel, initialized: Promise<unknown>): Promise<unknown> {
    const done = (): boolean => this.initializing.delete(connection);
    this.initializing.set(connection, initialized.then(done, done));
    return initialized;
  }

  /** A connection has closed. Its running code may need what `teardown` frees. */
  private forget(connection: Channel): void {
    const { core } = connection;
    if (core.wasCutOff) addLosses(this.losses, { cutConnections: 1 });
    // After channelInactive, in which a decoder may yet start a handler.
    core.defer(() => this.removeWhenFinished(connection));
  }

  private removeWhenFinished(connection: Channel): void {
    const running = this.initializing.get(connection) ?? connection.core.work.whenCallsSettle();
    if (running !== undefined) return void running.then(() => this.removeWhenFinished(connection));
    this.connections.delete(connection);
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
