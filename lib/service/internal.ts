// What this folder lends to the rest of the library. None of it is public by being here.
export { startChain } from './chain';
export { ChainPeer, type PeerWatcher } from './peer';
