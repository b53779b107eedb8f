// The overloads and argument checks of node:dgram's Socket methods. lib/dgram.ts has their types.
import type { BindOptions, Socket as NodeSocket } from 'node:dgram';
import { channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import type { AddressInfo } from 'node:net';
import { onAbort } from '../../common';
import { checked } from '../../transport/internal';
import {
  checkLiteral,
  checkNumber,
  checkString,
  toOptions,
  toPayload,
  toPort,
  toRange,
} from './arguments';
import { coded, EINVAL, stateError, wrongType } from './errors';
import { Lifecycle } from './lifecycle';
import { type SendCallback, SendCompletion } from './outbox';

/** A symbol, so that no name of a subclass can collide with it. */
const STATE = Symbol('state');
const created = channel('udp.socket');

function initialize(socket: Socket, type: unknown, listener: unknown): void {
  const options = toOptions(type);
  const state = new Lifecycle(socket, options);
  Object.defineProperty(socket, STATE, { value: state });
  socket.type = options.type;
  if (typeof listener === 'function') socket.on('message', listener as () => void);

  const { signal } = options;
  const abort = (): unknown => state.isOpen && socket.close();
  if (signal?.aborted) abort();
  else if (signal !== undefined) socket.once('close', onAbort(signal, abort));
  if (created.hasSubscribers) created.publish({ socket });
}

/** Binds through the public method, which a subclass may have overridden. */
function bindImplicitly(socket: Socket): void {
  if (socket[STATE].bound === 'no') socket.bind({ port: 0, exclusive: true }, null);
}

function checkConnected({ connected }: Lifecycle): void {
  if (connected !== 'yes') throw stateError('ERR_SOCKET_DGRAM_NOT_CONNECTED');
}

function checkDisconnected({ connected }: Lifecycle): void {
  if (connected !== 'no') throw stateError('ERR_SOCKET_DGRAM_IS_CONNECTED');
}

function toCompletion(callback: unknown, host?: string, port?: number): SendCompletion | undefined {
  if (typeof callback !== 'function') return undefined;
  return new SendCompletion(callback as SendCallback, host, port);
}

/** `(message[, offset, length][, callback])` */
function sendToPeer(state: Lifecycle, message: unknown, ...rest: unknown[]): void {
  const [offset, length, port, address] = rest;
  const hasRange = typeof length === 'number';
  const range = hasRange ? toRange(message, offset, length) : undefined;
  if (address || (port && !(hasRange && typeof port === 'function'))) checkDisconnected(state);
  const bytes = range ?? toPayload(message);
  checkString('address', address ?? '');
  state.running().outbox.add(bytes, undefined, toCompletion(hasRange ? port : offset));
}

function setMembership(
  socket: Socket,
  call: string,
  group: unknown,
  via: unknown,
  source?: string,
): void {
  const handle = socket[STATE].running();
  if (source === undefined && !group) {
    throw coded(TypeError, 'ERR_MISSING_ARGS', 'multicastAddress must be given');
  }
  const text = (value: unknown): string => String(value);
  handle.setMembership(
    call,
    text(group),
    via === undefined || via === null ? undefined : text(via),
    source,
  );
}

function setSourceMembership(
  socket: Socket,
  call: string,
  source: unknown,
  group: unknown,
  via: unknown,
): void {
  socket[STATE].running();
  const from = checkString('sourceAddress', source);
  setMembership(socket, call, checkString('groupAddress', group), via, from);
}

class Socket extends EventEmitter implements NodeSocket {
  declare readonly [STATE]: Lifecycle;
  declare type: string;

  constructor(type: unknown, listener?: unknown) {
    super();
    initialize(this, type, listener);
  }

  /** `([port][, address][, callback])` or `(options[, callback])` */
  bind(...args: unknown[]): this {
    const state = this[STATE];
    state.checkUnbound();
    const [port, address] = args.map((each) => (typeof each === 'function' ? undefined : each));
    const options = (typeof port === 'object' && port ? port : { port, address }) as BindOptions;
    const { fd = -1 } = options;
    const exists = (Number.isInteger(fd) && fd > 0 && fd < 2 ** 31) || 'recvStart' in options;
    const number = exists ? 0 : toPort(options.port || 0, 0);
    if (options.address) checkString('address', options.address);

    const callback = args.at(-1);
    if (typeof callback === 'function') {
      state.onBindResult((isBound) => isBound && void callback.call(this));
    }
    if (exists) state.bindShared(options);
    else state.bind(options.address, number, Boolean(options.exclusive));
    return this;
  }

  bindSync(options: BindOptions = {}): AddressInfo {
    const state = this[STATE];
    const { wildcard } = state.running();
    if (typeof options !== 'object' || options === null || Array.isArray(options)) {
      throw wrongType('options', 'an object', options);
    }
    state.checkUnbound();
    const port = toPort(options.port ?? 0, 0);
    state.bindNow(checkLiteral('options.address', options.address || wildcard), port);
    return this.address();
  }

  connect(port: unknown, address: unknown = '', callback?: unknown): void {
    const state = this[STATE];
    const number = toPort(port, 1);
    if (typeof address === 'function') [address, callback] = ['', address];
    const host = checkString('address', address);
    if (callback && typeof callback !== 'function')
      throw wrongType('callback', 'a function', callback);
    checkDisconnected(state);
    state.running();
    state.connected = 'under way';
    bindImplicitly(this);
    state.connect(host, number, callback as (() => void) | undefined);
  }

  connectSync(port: unknown, address?: unknown): void {
    const state = this[STATE];
    const { loopback } = state.running();
    const number = toPort(port, 1);
    checkDisconnected(state);
    const ip = checkLiteral('address', (address ?? '') === '' ? loopback : address);
    if (state.bound !== 'yes') this.bindSync();
    state.connectNow(ip, number);
  }

  disconnect(): void {
    checkConnected(this[STATE]);
    this[STATE].disconnect();
  }

  /** `(message[, offset, length], port[, address][, callback])`, unless it is connected. */
  send(message: unknown, a?: unknown, b?: unknown, c?: unknown, d?: unknown, e?: unknown): void {
    const state = this[STATE];
    if (state.connected === 'yes') return sendToPeer(state, message, a, b, c, d);

    const hasRange = d || (c && typeof c !== 'function');
    const bytes = hasRange ? toRange(message, a, b) : toPayload(message);
    const port = toPort(hasRange ? c : a, 1);
    let address = hasRange ? d : b;
    let callback = hasRange ? e : c;
    if (typeof address === 'function') {
      callback = address;
      address = undefined;
    }
    const host =
      address === undefined || address === null ? undefined : checkString('address', address);
    state.running();
    bindImplicitly(this);
    state.send(bytes, host, port, toCompletion(callback, host, port));
  }

  sendto(message: unknown, ...rest: unknown[]): void {
    ['offset', 'length', 'port'].forEach((name, i) => checkNumber(name, rest[i]));
    checkString('address', rest[3]);
    this.send(message, ...rest);
  }

  close(callback?: unknown): this {
    if (typeof callback === 'function') this.on('close', callback as () => void);
    this[STATE].close();
    return this;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this[STATE].isOpen) await new Promise((resolve) => this.close(resolve));
  }

  ref(): this {
    if (this[STATE].isOpen) this[STATE].handle.reference(true);
    return this;
  }

  unref(): this {
    if (this[STATE].isOpen) this[STATE].handle.reference(false);
    return this;
  }

  address(): AddressInfo {
    return this[STATE].running().localAddress();
  }

  remoteAddress(): AddressInfo {
    const handle = this[STATE].running();
    checkConnected(this[STATE]);
    return handle.remoteAddress();
  }

  setBroadcast(flag: unknown): void {
    checked(this[STATE].running().setBroadcast(Boolean(flag)), 'setBroadcast');
  }

  setTTL(ttl: number): number {
    const hops = checkNumber('ttl', ttl) | 0;
    const handle = this[STATE].running();
    const isValid = hops >= 1 && hops <= 255;
    checked(isValid ? handle.setOption('IP_TTL', 'IPV6_UNICAST_HOPS', hops) : EINVAL, 'setTTL');
    return ttl;
  }

  setMulticastTTL(ttl: number): number {
    const hops = checkNumber('ttl', ttl) | 0;
    const handle = this[STATE].running();
    const isValid = hops >= 0 && hops <= 255;
    const result = isValid
      ? handle.setOption('IP_MULTICAST_TTL', 'IPV6_MULTICAST_HOPS', hops)
      : EINVAL;
    checked(result, 'setMulticastTTL');
    return ttl;
  }

  setMulticastLoopback(flag: boolean): boolean {
    const handle = this[STATE].running();
    const result = handle.setOption('IP_MULTICAST_LOOP', 'IPV6_MULTICAST_LOOP', flag ? 1 : 0);
    checked(result, 'setMulticastLoopback');
    return flag;
  }

  setMulticastInterface(address: unknown): void {
    const handle = this[STATE].running();
    const result = handle.setMulticastInterface(checkString('multicastInterface', address));
    checked(result, 'setMulticastInterface');
  }

  addMembership(group: unknown, via?: unknown): void {
    setMembership(this, 'addMembership', group, via);
  }

  dropMembership(group: unknown, via?: unknown): void {
    setMembership(this, 'dropMembership', group, via);
  }

  addSourceSpecificMembership(source: unknown, group: unknown, via?: unknown): void {
    setSourceMembership(this, 'addSourceSpecificMembership', source, group, via);
  }

  dropSourceSpecificMembership(source: unknown, group: unknown, via?: unknown): void {
    setSourceMembership(this, 'dropSourceSpecificMembership', source, group, via);
  }

  setRecvBufferSize(size: number): void {
    this[STATE].running().bufferSize('recv', size);
  }

  setSendBufferSize(size: number): void {
    this[STATE].running().bufferSize('send', size);
  }

  getRecvBufferSize(): number {
    return this[STATE].running().bufferSize('recv', 0);
  }

  getSendBufferSize(): number {
    return this[STATE].running().bufferSize('send', 0);
  }

  // As in Node, these count what the kernel had no room for.

  getSendQueueSize(): number {
    return this[STATE].running().outbox.backlogBytes;
  }

  getSendQueueCount(): number {
    return this[STATE].running().outbox.backlogCount;
  }
}

/**
 * The Socket class. Like Node's, it also works with `util.inherits` and `Socket.call(this, type)`.
 */
export const CallableSocket: unknown = new Proxy(Socket, {
  apply(_, socket: Socket, [type, listener]: unknown[]): void {
    Reflect.apply(EventEmitter, socket, []);
    initialize(socket, type, listener);
  },
});
Object.defineProperty(Socket.prototype, 'constructor', { value: CallableSocket });
