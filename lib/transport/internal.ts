// What this folder lends to the rest of the library. None of it is public by being here.

export { IpAddress, parseAddress } from './address';
export { launch } from './bootstrap';
export { type BareDatagrams, type BareOwner, bareSockets } from './chosen-backend';
export { Counter, datagramStats, listenerStats } from './counters';
export { checked, EAGAIN, systemError } from './errors';
export { initialize } from './initializer';
export { borrowsPort, isClusterWorker, silence } from './loan';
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
  type PortClaim,
  refuseInput,
  shareSeats,
  type SocketTicket,
  takeInWaiting,
  ticketOf,
  waitingConnections,
} from './port-sharing';
export { childSettings, datagramSettings, listenerSettings } from './settings';
export { freeSeats, newSeats, type Seats } from './stream/seats';
