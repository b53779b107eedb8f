import type { Channel, StreamOptions } from '../../channel';
import type { ChannelCore, Settings } from '../../channel/internal';
import { streamSettings } from '../settings';
import { NetworkChannel } from '../network-channel';
import type { PeerCredentials, TcpInfo } from './connection-facts';
import { StreamTransport } from './stream-transport';

const makeTransport = (core: ChannelCore): StreamTransport => new StreamTransport(core);

/**
 * A TCP connection, or a Unix stream socket if its address is a path. It reads `ByteBuf`s, and
 * writes a `ByteBuf` without a copy, or a copy of a `Uint8Array` or a string.
 */
export class SocketChannel extends NetworkChannel {
  /** Keeps the compiler from taking another kind of channel for this one. */
  declare private readonly isSocketChannel: true;

  constructor(options?: StreamOptions);
  /** @internal */
  constructor(options: undefined, settings: Settings, listener: Channel);
  constructor(options: StreamOptions = {}, settings?: Settings, listener?: Channel) {
    super(settings ?? streamSettings(options), makeTransport, listener);
  }

  /**
   * Closes at once with a TCP reset, so that the peer gets `ECONNRESET`. No handler sends a farewell,
   * queued writes fail, and the kernel drops what it has yet to send. A Unix socket has no reset,
   * and closes as with `abort()`.
   */
  reset(): void {
    (this.core.transport as StreamTransport).reset();
  }

  /**
   * The kernel's present figures for this TCP connection. Throws if the channel is not connected, is
   * a Unix socket, or is on the portable transport.
   */
  tcpInfo(): TcpInfo {
    return (this.core.transport as StreamTransport).connected('tcpInfo', 'TCP').tcpInfo();
  }

  /**
   * Who is at the other end of this Unix socket, according to the kernel. Throws if the channel is
   * not connected, is a TCP connection, or is on the portable transport.
   */
  peerCredentials(): PeerCredentials {
    const transport = this.core.transport as StreamTransport;
    return transport.connected('peerCredentials', 'Unix').peerCredentials();
  }
}
