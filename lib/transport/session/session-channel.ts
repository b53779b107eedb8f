import { Channel, type InetAddress } from '../../channel';
import {
  type ChannelCore,
  type ChannelKind,
  COMMON_RULES,
  type Settings,
  TAIL,
} from '../../channel/internal';
import { startChain } from '../../service/internal';
import type { SessionTransport } from './session-transport';

const KIND: ChannelKind = {
  capabilities: Object.freeze({ stream: false, datagrams: false, socket: true, session: true }),
  rules: COMMON_RULES,
  tail: TAIL,
  startChain,
};

/**
 * One sender of a server from `bindUdpSessions`. Each `ByteBuf` that it reads is a whole datagram,
 * and so is each `ByteBuf`, `Uint8Array` or string that is written to it. Its `parent` is the socket.
 */
export class UdpSessionChannel extends Channel {
  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(
    settings: Settings,
    makeTransport: (core: ChannelCore) => SessionTransport,
    socket: Channel,
  );
  constructor(
    settings: Settings,
    makeTransport: (core: ChannelCore) => SessionTransport,
    socket: Channel,
  ) {
    super(KIND, settings, makeTransport, socket);
  }

  /** The address that the sender's datagrams come to, and that replies leave from. */
  override get localAddress(): InetAddress {
    return super.localAddress as InetAddress;
  }

  /** The sender. */
  override get remoteAddress(): InetAddress {
    return super.remoteAddress as InetAddress;
  }

  /** How many of the sender's datagrams were dropped, because this session was busy or ending. */
  get droppedDatagrams(): number {
    return (this.core.transport as SessionTransport).dropped;
  }
}
