// Exports for the rest of the library. They are not public API.

export { epoll } from './backend';
export { BareDatagrams, type BareOwner } from './bare-datagrams';
