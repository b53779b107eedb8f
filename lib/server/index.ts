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
  UdpSessionServerOptions,
  UnixServerOptions,
} from './options';
export {
  bindTcp,
  bindUdp,
  bindUdpSessions,
  type Server,
  type TcpServer,
  type UdpServer,
  type UdpSessionServer,
  type UnixServer,
} from './server';
export type { SocketStats } from './stats';
