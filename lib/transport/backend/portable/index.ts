// What this folder lends to the rest of the library. None of it is public by being here.

export { fromText, UNKNOWN } from './addresses';
export { portable } from './backend';
export { bindSocket } from './binding';
export { NodeListener } from './listener-socket';
export { QueuedSocket } from './queued-socket';
