import { readAddress, type Resolved } from '../address/addresses';
import { checked } from '../errors';
import * as loop from './event-loop';
import type { SocketOwner } from './socket-owner';
import { type Family, native, Poll } from './tables';

let generations = 0;

/** A descriptor in this thread's loop. Its methods throw system errors. */
export class Socket implements loop.Registration {
  /** -1 once closed, so that a late call cannot reach the socket that has the number by then. */
  fd: number;
  readonly family: Family;
  readonly generation = (generations = (generations + 1) & 0x3fffffff);
  owner: SocketOwner;
  /** The events that it is watched for. */
  watched = 0;
  private isReferenced = false;
  private keepsAlive = false;

  private constructor(fd: number, family: Family, owner: SocketOwner) {
    this.fd = fd;
    this.family = family;
    this.owner = owner;
    loop.register(this);
  }

  static open(family: Family, isStream: boolean, owner: SocketOwner): Socket {
    const fd = enterWith('socket', () => native.open(family, isStream ? 1 : 0));
    return new Socket(fd, family, owner);
  }

  /** Shares a non-blocking socket that somebody else has opened. `original` stays theirs. */
  static duplicate(original: number, family: Family, owner: SocketOwner): Socket {
    const fd = enterWith('fcntl', () => native.duplicate(original, family));
    return new Socket(fd, family, owner);
  }

  /** The next connection and its peer, or -errno. */
  accept(): [connection: Socket, peer: Resolved] | number {
    const fd = native.accept(this.fd);
    if (fd < 0) return fd;
    loop.enter();
    return [new Socket(fd, this.family, this.owner), readAddress(native.addresses, 0)];
  }

  /** The file that this makes for a Unix socket goes with the close, or with the thread. */
  bind(address: Resolved): void {
    address.write(native.addresses, 0);
    checked(native.bind(this.fd), 'bind', address);
  }

  /** Returns 0 or -errno. Without an address it disconnects. */
  connect(address: Resolved | undefined): number {
    if (address === undefined) native.addresses[0] = 0;
    else address.write(native.addresses, 0);
    return native.connect(this.fd);
  }

  localAddress(): Resolved {
    checked(native.localAddress(this.fd), 'getsockname');
    return readAddress(native.addresses, 0);
  }

  /** `undefined` if the connection has been lost. */
  peerAddress(): Resolved | undefined {
    return native.peerAddress(this.fd) < 0 ? undefined : readAddress(native.addresses, 0);
  }

  set(option: string, value: number | boolean): void {
    checked(native.setOption(this.fd, option, Number(value)), 'setsockopt', option);
  }

  get(option: string): number {
    return checked(native.getOption(this.fd, option), 'getsockopt', option);
  }

  watch(events: number): void {
    if (events === this.watched) return;
    checked(native.watch(this.fd, events, this.generation), 'epoll_ctl');
    this.watched = events;
    this.reference(this.isReferenced);
  }

  /** As in Node, a connect or a write under way keeps the process alive even without a reference. */
  reference(isReferenced: boolean): void {
    this.isReferenced = isReferenced;
    const keep = isReferenced || (this.watched & Poll.Out) !== 0;
    if (keep !== this.keepsAlive) loop.keepAlive((this.keepsAlive = keep));
  }

  close(): void {
    if (this.fd < 0) return;
    this.watched = 0;
    this.reference(false);
    loop.unregister(this);
    native.close(this.fd);
    this.fd = -1;
    loop.leave();
  }
}

/** The loop must exist before it can make a descriptor, and must not outlast a failure to. */
function enterWith(syscall: string, makeDescriptor: () => number): number {
  loop.enter();
  const fd = makeDescriptor();
  if (fd < 0) loop.leave();
  return checked(fd, syscall);
}
