import { type ByteBufAllocator, PooledByteBufAllocator } from '../buffer';
import type { ChannelFuture } from '../channel';
import { ServerSocketChannel } from '../transport';
import { childSettings, listenerSettings, transportOf } from '../transport/internal';
import { Connections } from './connections';
import { announceClose, type Endpoint, type Initializer, whenRetired } from './endpoint';
import { addLosses } from './losses';
import type { Service } from './options';

/** One listener of a server, with the connections that it has accepted. */
export class TcpEndpoint implements Endpoint {
  readonly channel: ServerSocketChannel;
  readonly initializer = undefined;
  private readonly connections: Connections;
  private readonly allocator: ByteBufAllocator;

  constructor(
    { options, childOptions }: Service,
    private readonly losses: Float64Array,
    initializer: Initializer,
  ) {
    const connections = (this.connections = new Connections(losses, initializer));
    this.allocator = childOptions.allocator ?? PooledByteBufAllocator.DEFAULT;
    const noteClose = ({ channel }: ChannelFuture): void => connections.noteClose(channel);
    this.channel = new ServerSocketChannel(
      listenerSettings(options),
      childSettings(childOptions),
      (connection) => {
        connection.closeFuture.listen(noteClose);
        return connections.admit(connection);
      },
    );
  }

  allocators(): Iterable<ByteBufAllocator> {
    return new Set([this.allocator, ...this.connections.open().map(({ alloc }) => alloc)]);
  }

  drain(): Promise<void> {
    transportOf(this.channel).drain();
    addLosses(this.losses, { cutConnections: this.channel.socket?.port?.waiting?.() ?? 0 });
    this.channel.abort();
    return this.connections.drain(announceClose);
  }

  async cutOff(): Promise<void> {
    this.channel.abort();
    await Promise.all([whenRetired(this.channel), this.connections.cutOff()]);
  }

  /** The drain has waited for the connections' handlers already. */
  whenFinished(): Promise<void> {
    return Promise.resolve();
  }

  countLosses(): void {
    this.connections.countLosses();
  }
}
