// Exports for the rest of the library. They are not public API.

export { IpAddress, parseAddress } from './address';
export type { Handover, HeldSocket, SharedPort, SocketHandle } from './backend/backend';
export { launch } from './bootstrap/bootstrap';
export { type BareDatagrams, type BareOwner, bareSockets } from './backend/current';
export { Counter, datagramStats, listenerStats, sessionStats } from './counters';
export { checked, EAGAIN, systemError } from './errors';
export { initialize } from './bootstrap/initializer';
export { usesClusterPort, isClusterWorker, stopReading } from './sharing/cluster-binding';
export {
  bindPort,
  canSharePorts,
  holdInherited,
  keepSocket,
  leftUndone,
  openPortOf,
  type ServerBindMode,
  takeInWaiting,
  transportOf,
} from './sharing/port-sharing';
export { SessionTable } from './session/session-table';
export type { SessionUsage } from './session/session-transport';
export { childSettings, datagramSettings, listenerSettings } from './bootstrap/settings';
export {
  removeConnections,
  newConnectionCount,
  type ConnectionCount,
} from './stream/connection-limit';
