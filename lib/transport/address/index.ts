// Exports for the rest of the library. They are not public API.

export { HostName, parseAddress, PathAddress, type Resolved, toPlain } from './addresses';
export { interfaceIndex, interfaceName, noSuchInterface } from './interfaces';
export { IpAddress, Origin } from './ip-address';
export { choose, resolve, SharedLookups, systemLookup } from './resolver';
