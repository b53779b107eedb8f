import type { Backend } from './backend';
import { epoll } from './epoll';

/** The sockets that this thread's channels run on. */
export const backend: Backend = epoll;
