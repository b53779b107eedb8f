import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import { type AddressInfo, isIP } from 'node:net';
import {
  type BareDatagrams,
  bareSockets,
  type BareOwner,
  checked,
  type IpAddress,
  systemError,
} from '../../transport/internal';
import { parseFor, toAddressInfo } from './addresses';
import type { Options } from './arguments';
import { argumentError, bufferSizeError, EBADF, EINVAL, errnoOf } from './errors';
import { Inbox } from './inbox';
import { Outbox } from './outbox';

const BUFFER_OPTIONS = { recv: 'SO_RCVBUF', send: 'SO_SNDBUF' };

/**
 * The descriptor under a socket, and what libuv would do with it. It is opened by the first bind,
 * and until then its options give EBADF. Methods that return a number return 0 or -errno.
 */
export class Handle implements BareOwner {
  readonly scope = new AsyncResource('millrace.dgram');
  readonly outbox = new Outbox();
  readonly isIPv6: boolean;
  private socket: BareDatagrams | undefined = undefined;
  private inbox: Inbox | undefined = undefined;
  private isBound = false;
  private isShared = false;
  private isReferenced = true;

  constructor(
    private readonly emitter: EventEmitter,
    private readonly options: Options,
  ) {
    this.isIPv6 = options.type === 'udp6';
  }

  /** `undefined` unless `text` is an IP address of this socket's family. */
  parse(text: string, port: number): IpAddress | undefined {
    const { inbox } = this;
    if (inbox !== undefined && text === inbox.senderText) return inbox.sender?.withPort(port);
    return parseFor(this.isIPv6, text, port);
  }

  bind(ip: string, port: number, flags: Partial<Options> = this.options): number {
    const address = this.parse(ip, port);
    if (address === undefined || (flags.ipv6Only && !this.isIPv6)) return EINVAL;
    return errnoOf(() => {
      const socket = (this.socket ??= bareSockets!.open(this.isIPv6, this));
      if (flags.reuseAddr) socket.set('SO_REUSEADDR', true);
      if (flags.reusePort) socket.set('SO_REUSEPORT', true);
      if (flags.ipv6Only) socket.set('IPV6_V6ONLY', true);
      socket.bind(address);
      this.isBound = true;
    });
  }

  /** Uses a duplicate of `fd` from now on. */
  share(fd: number, family: string): number {
    return errnoOf(() => {
      const shared = bareSockets!.open(family === 'IPv6', this, fd);
      this.socket?.close();
      this.socket = shared;
      this.isBound = this.isShared = true;
    });
  }

  /** It must be bound. */
  start(): void {
    const socket = (this.outbox.socket = this.socket!);
    this.inbox = new Inbox(socket, this.emitter, this.options.receiveBlockList);
    socket.start();
    socket.reference(this.isReferenced);
  }

  onWritable(): void {
    this.outbox.onWritable();
  }

  onReadable(): void {
    if (this.isShared) this.inbox!.onSharedReadable();
    else this.inbox!.onReadable();
  }

  reference(isReferenced: boolean): void {
    this.isReferenced = isReferenced;
    if (this.inbox !== undefined) this.socket!.reference(isReferenced);
  }

  close(): void {
    this.outbox.close();
    this.socket?.close();
  }

  connect(ip: string, port: number): number {
    const peer = this.parse(ip, port);
    return peer === undefined ? EINVAL : this.change((socket) => socket.tryConnect(peer));
  }

  disconnect(): number {
    return this.change((socket) => socket.tryConnect(undefined));
  }

  localAddress(): AddressInfo {
    if (this.socket === undefined) throw systemError(EBADF, 'getsockname');
    return this.describe(this.socket.localAddress() as IpAddress);
  }

  /** It must be connected. */
  remoteAddress(): AddressInfo {
    return this.describe(this.socket!.peerAddress() as IpAddress);
  }

  private describe(address: IpAddress): AddressInfo {
    return toAddressInfo(this.socket!.isIPv6, address);
  }

  /** Flushes first, so that earlier sends leave with the old settings. */
  private change(action: (socket: BareDatagrams) => number): number {
    if (this.socket === undefined) return EBADF;
    this.outbox.flush();
    return action(this.socket);
  }

  setOption(forIPv4: string, forIPv6: string, value: number): number {
    return this.change((socket) => socket.trySet(this.isIPv6 ? forIPv6 : forIPv4, value));
  }

  setBroadcast(isAllowed: boolean): number {
    // Node lets a program enable broadcast just after the send, so enabling it must not flush.
    if (!isAllowed) this.outbox.flush();
    if (this.socket === undefined) return EBADF;
    return this.socket.trySet('SO_BROADCAST', Number(isAllowed));
  }

  /** Sets the size, or with 0 returns it. */
  bufferSize(direction: 'recv' | 'send', size: number): number {
    if (typeof size !== 'number' || size >>> 0 !== size) {
      throw argumentError('ERR_SOCKET_BAD_BUFFER_SIZE', 'The size', 'a positive integer', size);
    }
    const option = BUFFER_OPTIONS[direction];
    let result: number;
    if (size >= 2 ** 31) result = EINVAL;
    else if (this.socket === undefined) result = EBADF;
    else if (size === 0) result = this.socket.tryGet(option);
    else result = this.socket.trySet(option, size);
    if (result < 0) throw bufferSizeError(result, `uv_${direction}_buffer_size`);
    return result;
  }

  setMulticastInterface(text: string): number {
    const address = parseFor(text.includes(':'), text, 0);
    if (address === undefined) return EINVAL;
    return this.change((socket) =>
      text.includes(':')
        ? socket.trySet('IPV6_MULTICAST_IF', address.scope)
        : socket.setIPv4MulticastInterface(address),
    );
  }

  /** Throws a system error that names `call`. */
  setMembership(call: string, group: string, via?: string, source?: string): void {
    const version = isIP(group);
    const fits = (text?: string): boolean => text === undefined || isIP(text) === version;
    if (version === 0 || !fits(via) || !fits(source)) throw systemError(EINVAL, call);
    // Node binds the socket implicitly here, but does not start receiving.
    if (!this.isBound) checked(this.bind(this.wildcard, 0, { reuseAddr: true }), call);
    const parse = (text?: string): IpAddress | undefined =>
      text === undefined ? undefined : parseFor(version === 6, text, 0);
    const [address, device] = [parse(group)!, parse(via)];
    // An IPv6 interface is named by its zone alone.
    const link = version === 6 ? (device ?? address).scope : (device ?? 0);
    const join = call.startsWith('add');
    checked(this.socket!.setMembership(join, address, link, parse(source)), call);
  }

  get wildcard(): string {
    return this.isIPv6 ? '::' : '0.0.0.0';
  }

  get loopback(): string {
    return this.isIPv6 ? '::1' : '127.0.0.1';
  }
}
