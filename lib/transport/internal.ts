// What this folder lends to the rest of the library. None of it is public by being here.

export { IpAddress, parseAddress } from './address';
export { launch } from './bootstrap/bootstrap';
export { type BareDatagrams, type BareOwner, bareSockets } from './backend/current';
export { Counter, datagramStats, listenerStats } from './counters';
export { checked, EAGAIN, systemError } from './errors';
export { initialize } from './bootstrap/initializer';
export { usesClusterPort, isClusterWorker, stopReading } from './sharing/cluster-binding';
export {
  acceptWaiting,
  balanceByFlow,
  balanceRandomly,
  bindPort,
  canSharePorts,
  countIn,
  divertConnections,
  drainDatagrams,
  type Handover,
  type HeldSocket,
  holdInherited,
  KeptSocket,
  leftUndone,
  offerConnection,
  type ServerBindMode,
  refuseInput,
  shareConnectionCount,
  type SocketHandle,
  takeInWaiting,
  handleOf,
  waitingConnections,
} from './sharing/port-sharing';
export { childSettings, datagramSettings, listenerSettings } from './bootstrap/settings';
export {
  removeConnections,
  newConnectionCount,
  type ConnectionCount,
} from './stream/connection-limit';
