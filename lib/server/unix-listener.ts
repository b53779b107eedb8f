import type { Address } from '../channel';
import { ServerSocketChannel } from '../transport';
import {
  childSettings,
  launch,
  listenerSettings,
  openPortOf,
  type SocketHandle,
} from '../transport/internal';
import type { Service } from './options';

/**
 * Shares one Unix socket among a server's threads or sockets, since a path has no SO_REUSEPORT. A
 * channel that accepts nothing holds the socket, so that the socket and its file outlive any worker.
 */
export class UnixListener {
  private readonly channel: ServerSocketChannel;

  constructor({ options }: Service) {
    const settings = listenerSettings({ ...options, autoRead: false });
    this.channel = new ServerSocketChannel(settings, childSettings({}), () => {});
    // The listeners that serve the socket decide whether the process stays alive.
    this.channel.unref();
  }

  /** Resolves to the handle with which the server's listeners use the socket. */
  async bind(address: Address): Promise<SocketHandle> {
    const { channel } = this;
    if (!channel.isActive) await launch(channel, undefined, () => channel.bind(address));
    return openPortOf(channel).handle!();
  }

  /** Removes the file. The server's listeners can still accept the connections that are waiting. */
  close(): void {
    this.channel.abort();
  }
}
