import { addon } from '../../addon';
import type { Backend } from './backend';
import type * as Epoll from './epoll';
import { portable } from './portable';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- It calls the addon as it loads.
const native = addon && (require('./epoll') as typeof Epoll);

/** The sockets that this thread's channels run on. */
export const backend: Backend = native?.epoll ?? portable;

/** The sockets under `millrace/dgram`, which is Node's own where there are none. */
export const bareSockets = native?.BareDatagrams;
export type BareDatagrams = Epoll.BareDatagrams;
export type BareOwner = Epoll.BareOwner;
