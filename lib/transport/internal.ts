// What this folder lends to the rest of the library. None of it is public by being here.
import { openDoor } from '../common/door';

export { IpAddress, parseAddress } from './address';
export { launch } from './bootstrap';
export { Counter, datagramStats, listenerStats } from './counters';
export { BareDatagrams, type BareOwner } from './epoll';
export { checked, EAGAIN, systemError } from './errors';
export { initialize } from './initializer';
export {
  acceptWaiting,
  balanceByFlow,
  balanceRandomly,
  bindPort,
  countIn,
  drainDatagrams,
  KeptSocket,
  leftUndone,
  type PortClaim,
  refuseInput,
  type SocketTicket,
  ticketOf,
  waitingConnections,
} from './port-sharing';
export { childSettings, datagramSettings, listenerSettings } from './settings';

openDoor(module);
