// What this folder lends to the rest of the library. None of it is public by being here.

export { epoll } from './backend';
export { BareDatagrams, type BareOwner } from './bare-datagrams';
