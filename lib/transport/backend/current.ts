import { addon } from '../../addon';
import type { Backend } from './backend';
import type * as Epoll from './epoll';
import { portable } from './portable';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- It calls the addon as it loads.
const native = addon && (require('./epoll') as typeof Epoll);

/** The back end that this thread's channels use. */
export const backend: Backend = native?.epoll ?? portable;

/** The sockets for `millrace/dgram`. Without the addon, that module uses `node:dgram`. */
export const bareSockets = native?.BareDatagrams;
export type BareDatagrams = Epoll.BareDatagrams;
export type BareOwner = Epoll.BareOwner;
