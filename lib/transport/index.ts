export {
  Bootstrap,
  type BootstrapOptions,
  type ConnectOptions,
  ServerBootstrap,
  type ServerBootstrapOptions,
} from './bootstrap/bootstrap';
export type { DatagramStats, ListenerStats, UdpSessionStats } from './counters';
export { DatagramChannel } from './datagram/datagram-channel';
export { ConnectTimeoutError } from './errors';
export type { InheritedSocket } from './sharing/inherited';
export type { ChannelInitializer } from './bootstrap/initializer';
export type { MembershipOptions } from './backend/backend';
export { UdpSessionChannel } from './session/session-channel';
export { ServerSocketChannel } from './stream/server-socket-channel';
export { SocketChannel } from './stream/socket-channel';
