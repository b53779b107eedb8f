// Exports for the rest of the library. They are not public API.

export { fromText, UNKNOWN, UNNAMED } from './addresses';
export { portable } from './backend';
export { bindSocket } from './binding';
export { NodeListener } from './listener-socket';
export { QueuedSocket } from './queued-socket';
