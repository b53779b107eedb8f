import type { Channel, StreamOptions } from '../../channel';
import type { ChannelCore, Settings } from '../../channel/internal';
import { streamSettings } from '../settings';
import { NetworkChannel } from '../network-channel';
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
}
