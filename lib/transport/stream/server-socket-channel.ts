import { type ChannelKind, LISTENER_RULES, type Settings, TAIL } from '../../channel/internal';
import { startChain } from '../../service/internal';
import { type ListenerStats, listenerStats } from '../counters';
import type { ChannelInitializer } from '../bootstrap/initializer';
import { NetworkChannel } from '../network-channel';
import { ListenerTransport } from './listener-transport';
import type { SocketChannel } from './socket-channel';

const KIND: ChannelKind = {
  capabilities: Object.freeze({ stream: false, datagrams: false, socket: true }),
  rules: LISTENER_RULES,
  tail: {
    ...TAIL,
    channelRead: ({ core }, message) => (core.transport as ListenerTransport).startChild(message),
  },
  startChain,
};

/**
 * A listening socket, from a {@link ServerBootstrap}. Its pipeline reads each new connection as a
 * `SocketChannel`, and those that reach the end are initialized. A handler that does not pass one
 * on must close it. Closing the listener leaves its connections open.
 *
 * - When `accept` fails, usually because the process has run out of file descriptors, the error
 *   goes to the listener's `exceptionCaught`. Accepting then pauses for a second.
 * - A socket file that has been replaced by another file is not removed at the close. To check for
 *   that, a listener keeps a second file descriptor open, for the file's directory.
 */
export class ServerSocketChannel extends NetworkChannel {
  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(
    settings: Settings,
    forChildren: Settings,
    initializer: ChannelInitializer<SocketChannel>,
  );
  constructor(
    settings: Settings,
    forChildren: Settings,
    initializer: ChannelInitializer<SocketChannel>,
  ) {
    super(KIND, settings, (core) => new ListenerTransport(core, forChildren, initializer));
  }

  /** The counts so far. They can still be read after the close. */
  stats(): ListenerStats {
    const { transport, settings } = this.core;
    const hasLimit = settings.maxConnections !== undefined;
    return listenerStats((transport as ListenerTransport).counters, hasLimit);
  }
}
