import type { Channel, PeerCredentials, StreamOptions, TcpInfo } from '../../channel';
import {
  type ChannelCore,
  type ChannelKind,
  type Settings,
  STREAM_RULES,
  TAIL,
} from '../../channel/internal';
import { startChain } from '../../service/internal';
import { streamSettings } from '../bootstrap/settings';
import { NetworkChannel } from '../network-channel';
import { StreamTransport } from './stream-transport';

const KIND: ChannelKind = {
  capabilities: Object.freeze({ stream: true, datagrams: false, socket: true }),
  rules: STREAM_RULES,
  tail: TAIL,
  startChain,
};

const makeTransport = (core: ChannelCore): StreamTransport => new StreamTransport(core);

/**
 * A TCP connection, or a Unix stream socket if its address is a path. It reads `ByteBuf`s, and
 * writes a `ByteBuf` without a copy, or a copy of a `Uint8Array` or a string.
 *
 * - When a read fails, the error goes to `exceptionCaught` after the data that was already read.
 *   The channel then closes, unless it has `allowHalfOpen`.
 * - When a write fails, what the peer had already sent is still delivered. That lasts 100 ms, or
 *   for as long as handlers keep taking input without writing. Then the channel closes, and every
 *   queued write fails with the same error.
 * - A channel that is not reading does not notice that the peer has finished. No bytes are lost.
 */
export class SocketChannel extends NetworkChannel {
  /** Keeps the compiler from taking another kind of channel for this one. */
  declare private readonly isSocketChannel: true;

  constructor(options?: StreamOptions);
  /** @internal */
  constructor(options: undefined, settings: Settings, listener: Channel);
  constructor(options: StreamOptions = {}, settings?: Settings, listener?: Channel) {
    super(KIND, settings ?? streamSettings(options), makeTransport, listener);
  }

  /** @internal */
  override tcpInfo(): TcpInfo {
    return (this.core.transport as StreamTransport).tcpInfo();
  }

  /** @internal */
  override peerCredentials(): PeerCredentials {
    return (this.core.transport as StreamTransport).peerCredentials();
  }
}
