export {
  Bootstrap,
  type BootstrapOptions,
  type ConnectOptions,
  ServerBootstrap,
  type ServerBootstrapOptions,
} from './bootstrap';
export type { DatagramStats, ListenerStats } from './counters';
export { DatagramChannel } from './datagram/datagram-channel';
export { ConnectTimeoutError } from './errors';
export type { InheritedSocket } from './inherited';
export type { ChannelInitializer } from './initializer';
export type { MembershipOptions } from './backend';
export { ServerSocketChannel } from './stream/server-socket-channel';
export { SocketChannel } from './stream/socket-channel';
