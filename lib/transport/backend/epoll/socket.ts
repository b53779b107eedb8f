import { AsyncResource } from 'node:async_hooks';
import type { Resolved } from '../../address';
import { checked } from '../../errors';
import { readAddress, writeAddress } from './address-rows';
import * as loop from './event-loop';
import { type Family, native, Poll } from './tables';

let generations = 0;

/** A descriptor in this thread's loop. Its methods throw system errors. */
export class Socket implements loop.Registration {
  /** -1 once closed, so that a late call cannot reach a new socket with the same descriptor. */
  fd: number;
  readonly family: Family;
  readonly generation = (generations = (generations + 1) & 0x3fffffff);
  /** The epoll events that the socket is watched for. */
  watched = 0;
  private isReferenced = false;
  private keepsAlive = false;

  /** Takes ownership of `fd`. The caller must have called `loop.enter()`. */
  constructor(fd: number, family: Family) {
    this.fd = fd;
    this.family = family;
    loop.register(this);
  }

  // Subclasses that watch for events override these three.
  get scope(): AsyncResource {
    return new AsyncResource('MILLRACE_SOCKET');
  }
  onReady(_events: number): void {}
  joinBatch(_events: number): void {}

  /** Closes the socket if `setUp` throws. */
  prepare(setUp: () => void): this {
    try {
      setUp();
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** A Unix socket's file is removed when the socket closes or the thread ends. */
  bind(address: Resolved): void {
    writeAddress(native.addresses, 0, address);
    checked(native.bind(this.fd), 'bind', address);
  }

  /** Returns 0 or -errno. Without an address it disconnects. */
  tryConnect(address: Resolved | undefined): number {
    writeAddress(native.addresses, 0, address);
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

export type SocketClass<S, Owner> = new (fd: number, family: Family, owner: Owner) => S;

export function openDescriptor(family: Family, isStream: boolean): number {
  return enterWith('socket', () => native.open(family, isStream ? 1 : 0));
}

/** Duplicates a non-blocking socket. The caller still owns `original`. */
export function duplicateDescriptor(original: number, family: Family): number {
  return enterWith('fcntl', () => native.duplicate(original, family));
}

/** Enters the loop, which must exist to create a descriptor, and leaves it after a failure. */
function enterWith(syscall: string, makeDescriptor: () => number): number {
  loop.enter();
  const fd = makeDescriptor();
  if (fd < 0) loop.leave();
  return checked(fd, syscall);
}
