// What this folder lends to the rest of the library. None of it is public by being here.

export { HostName, parseAddress, PathAddress, type Resolved, toPlain } from './addresses';
export { interfaceIndex, interfaceName, noSuchInterface } from './interfaces';
export { IpAddress, Origin } from './ip-address';
export { choose, resolve, SharedLookups, systemLookup } from './resolver';
