import type { ChannelOptions } from '../../../channel';
import type { Resolved } from '../../address';
import type { Accepted, ListenerSocket, Port, SocketOwner, StreamSocket } from '../backend';
import { checked, EAGAIN, PASSING_ACCEPT_ERRORS, systemError } from '../../errors';
import { readAddress } from './address-rows';
import { ChannelSocket } from './channel-socket';
import { enter } from './event-loop';
import { EpollPort } from './shared-port';
import { applyOption, applyOptions, kernelOptionsOf } from './socket-options';
import { EpollStream } from './stream-socket';
import { Family, native } from './tables';

/** The queue length for `fastOpen: true`. */
const FAST_OPEN_QUEUE = 256;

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

  refuse(): void {
    native.close(this.fd);
  }
}

export class EpollListener extends ChannelSocket implements ListenerSocket {
  /** The options that each connection has to be given. */
  forEach: ChannelOptions = {};

  get port(): Port {
    return new EpollPort(this, true);
  }

  /** Must be called before `listen`. */
  setUp(forChildren: ChannelOptions): void {
    const { fastOpen } = this.owner.core.settings;
    if (fastOpen && this.family !== Family.Unix) {
      this.set('TCP_FASTOPEN', fastOpen === true ? FAST_OPEN_QUEUE : fastOpen);
    }
    this.setChildOptions(forChildren);
  }

  /** Connections inherit `TCP_NODELAY`, which saves each a system call. */
  protected setChildOptions(options: ChannelOptions): void {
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

  override getOption(name: keyof ChannelOptions): unknown {
    if (name !== 'fastOpen' || this.family === Family.Unix) return super.getOption(name);
    return this.get('TCP_FASTOPEN') || false;
  }

  accept(): Accepted | Error | 'lost' | undefined {
    const fd = native.accept(this.fd);
    if (fd >= 0) return new Connection(fd, this);
    if (fd === EAGAIN) return undefined;
    return PASSING_ACCEPT_ERRORS.includes(fd) ? 'lost' : systemError(fd, 'accept');
  }
}
