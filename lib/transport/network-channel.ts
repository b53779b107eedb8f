import { Channel } from '../channel';
import type { BackendSocket } from './backend';
import type { SocketTransport } from './socket-transport';

/** A channel over a socket. */
export abstract class NetworkChannel extends Channel {
  /** `undefined` until it is bound or connected, and after the close. @internal */
  get socket(): BackendSocket | undefined {
    return (this.core.transport as unknown as SocketTransport<BackendSocket>).socket;
  }
}
