export {
  Bootstrap,
  type BootstrapOptions,
  type ConnectOptions,
  ServerBootstrap,
  type ServerBootstrapOptions,
} from './bootstrap';
export type { DatagramStats, ListenerStats } from './counters';
export { DatagramChannel } from './datagram-channel';
export { ConnectTimeoutError } from './errors';
export type { ChannelInitializer } from './initializer';
export type { MembershipOptions } from './multicast';
export { ServerSocketChannel } from './server-socket-channel';
export { SocketChannel } from './socket-channel';
