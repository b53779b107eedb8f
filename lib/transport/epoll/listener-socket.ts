import type { ChannelOptions } from '../../channel';
import type { Resolved } from '../address';
import type { Accepted, ListenerSocket, SharedPort, SocketOwner, StreamSocket } from '../backend';
import { checked, EAGAIN, PASSING_ACCEPT_ERRORS, systemError } from '../errors';
import { readAddress } from './address-rows';
import { ChannelSocket } from './channel-socket';
import { enter } from './event-loop';
import { EpollPort } from './port-claim';
import { applyOption, applyOptions, kernelOptionsOf } from './socket-options';
import { EpollStream } from './stream-socket';
import { native } from './tables';

class Connection implements Accepted {
  readonly peer = readAddress(native.addresses, 0);

  constructor(
    private readonly fd: number,
    private readonly listener: EpollListener,
  ) {}

  open(owner: SocketOwner): StreamSocket {
    const { family, forEach } = this.listener;
    enter();
    const socket = new EpollStream(this.fd, family, owner);
    return socket.prepare(() => applyOptions(socket, forEach));
  }
}

export class EpollListener extends ChannelSocket implements ListenerSocket {
  /** The options that each connection has to be given. */
  forEach: ChannelOptions = {};

  get port(): SharedPort {
    return new EpollPort(this, true);
  }

  /** Comes before `listen`. Connections inherit `TCP_NODELAY`, which saves each a system call. */
  setChildOptions(options: ChannelOptions): void {
    const { noDelay, ...others } = options;
    if (noDelay) applyOption(this, 'noDelay', options);
    this.forEach = kernelOptionsOf(noDelay ? others : options);
  }

  listen(backlog: number, local?: Resolved): void {
    checked(native.listen(this.fd, backlog), 'listen', local);
  }

  override setOption(name: keyof ChannelOptions, settings: ChannelOptions): void {
    if (name === 'backlog') this.listen(settings.backlog!);
    else super.setOption(name, settings);
  }

  accept(): Accepted | Error | 'lost' | undefined {
    const fd = native.accept(this.fd);
    if (fd >= 0) return new Connection(fd, this);
    if (fd === EAGAIN) return undefined;
    return PASSING_ACCEPT_ERRORS.includes(fd) ? 'lost' : systemError(fd, 'accept');
  }
}
