import { Channel } from '../channel';
import type { BackendSocket } from './backend/backend';
import type { SocketTransport } from './socket-transport';

const transportOf = ({ core }: Channel): SocketTransport<BackendSocket> =>
  core.transport as unknown as SocketTransport<BackendSocket>;

/** A channel over a socket. */
export abstract class NetworkChannel extends Channel {
  /** `undefined` before the bind or connect, and after the close. @internal */
  get socket(): BackendSocket | undefined {
    return transportOf(this).socket;
  }

  /** @internal */
  override ref(): this {
    transportOf(this).reference(true);
    return this;
  }

  /** @internal */
  override unref(): this {
    transportOf(this).reference(false);
    return this;
  }
}
