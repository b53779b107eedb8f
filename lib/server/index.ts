export { ServerStartError, WorkerExitError } from './errors';
export type { LossStats } from './losses';
export type {
  CloseOptions,
  InitializerContext,
  ServerInitializer,
  ServerOptions,
  TcpServerOptions,
  UdpServerOptions,
} from './options';
export {
  bindTcp,
  bindUdp,
  type Server,
  type SocketStats,
  type TcpServer,
  type UdpServer,
} from './server';
