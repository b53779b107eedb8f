// One socket of a server, for each protocol: how it is made, and how it winds down.
import type { Channel } from '../channel';
import { DatagramChannel, ServerSocketChannel, type SocketChannel } from '../transport';
import { checked } from '../transport/errors';
import { childSettings, listenerSettings } from '../transport/server-socket-channel';
import { native } from '../transport/tables';
import { ServerClosingEvent } from './events';
import type { Service } from './options';

type Initializer = (channel: Channel) => unknown;

export interface Member {
  readonly channel: DatagramChannel | ServerSocketChannel;
  /** What to run on `channel` before it is bound. */
  readonly initializer: Initializer | undefined;
  /** Takes no new work from now on. */
  beginClose(): void;
  /** Carries on with the work that is left. Returns whether it is done. */
  isDrained(): boolean;
  /** The channels that are still open. */
  remaining(): Channel[];
}

function announceClose(channel: Channel): void {
  channel.scope.runInAsyncScope(() => {
    channel.pipeline.fireUserEventTriggered(ServerClosingEvent.INSTANCE);
  });
}

export class UdpMember implements Member {
  readonly channel: DatagramChannel;

  constructor(
    { options }: Service,
    readonly initializer: Initializer,
  ) {
    this.channel = new DatagramChannel(options);
  }

  beginClose(): void {
    const { socket } = this.channel;
    if (socket === undefined) return;
    // Under steady load the socket would never be empty.
    checked(native.refuseInput(socket.fd), 'setsockopt');
    announceClose(this.channel);
  }

  isDrained(): boolean {
    const { channel } = this;
    return !channel.isOpen || channel.scope.runInAsyncScope(() => channel.drain());
  }

  remaining(): Channel[] {
    return this.channel.isOpen ? [this.channel] : [];
  }
}

export class TcpMember implements Member {
  readonly channel: ServerSocketChannel;
  readonly initializer = undefined;
  private readonly connections = new Set<Channel>();
  private runningHandlers: Channel[] = [];

  constructor({ options, childOptions }: Service, initializer: Initializer) {
    const forget = ({ channel }: { channel: Channel }): boolean => this.connections.delete(channel);
    const admit = (connection: SocketChannel): unknown => {
      this.connections.add(connection);
      connection.closeFuture.addListener(forget);
      return initializer(connection);
    };
    this.channel = new ServerSocketChannel(
      listenerSettings(options),
      childSettings(childOptions),
      admit,
    );
  }

  beginClose(): void {
    this.channel.drain();
    this.channel.closeNow();
    this.runningHandlers = this.remaining();
    for (const connection of this.runningHandlers) if (connection.isOpen) announceClose(connection);
  }

  /** A handler may go on after its connection has closed, and need what `teardown` frees. */
  isDrained(): boolean {
    if (this.connections.size > 0) return false;
    this.runningHandlers = this.runningHandlers.filter((channel) => channel.hasRunningHandlers);
    return this.runningHandlers.length === 0;
  }

  remaining(): Channel[] {
    return [...this.connections];
  }
}
