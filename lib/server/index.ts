export { ServerStartError, WorkerExitError } from './errors';
export type { LossStats } from './losses';
export type {
  CloseOptions,
  InitializerContext,
  ServerContext,
  ServerInitializer,
  ServerOptions,
  SetupContext,
  TcpServerOptions,
  UdpServerOptions,
  UnixServerOptions,
} from './options';
export {
  bindTcp,
  bindUdp,
  type Server,
  type TcpServer,
  type UdpServer,
  type UnixServer,
} from './server';
export type { SocketStats } from './stats';
