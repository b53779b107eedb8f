import type { BindOptions } from 'node:dgram';
import dns from 'node:dns';
import { errorMonitor, type EventEmitter } from 'node:events';
import { nextTick } from '../../common';
import { isClusterWorker, checked, systemError } from '../../transport/internal';
import { isListed } from './addresses';
import type { Lookup, Options } from './arguments';
import { addressError, blocked, EINVAL, stateError } from './errors';
import { Handle } from './handle';
import { obtainSharedSocket } from './shared-socket';
import type { SendCompletion } from './outbox';

type Progress = 'no' | 'under way' | 'yes';

/** A call that waits for the bind. It is told whether that succeeded. */
type Waiter = (isBound: boolean) => void;

/** The state machine of a socket. Callers have already validated the arguments. */
export class Lifecycle {
  readonly handle: Handle;
  isOpen = true;
  bound: Progress = 'no';
  connected: Progress = 'no';
  private waiters: Waiter[] | undefined = undefined;
  private holder: { close(): void } | undefined = undefined;

  constructor(
    private readonly emitter: EventEmitter,
    private readonly options: Options,
  ) {
    this.handle = new Handle(emitter, options);
  }

  /** The handle, unless the socket has been closed. */
  running(): Handle {
    if (this.isOpen) return this.handle;
    throw stateError('ERR_SOCKET_DGRAM_NOT_RUNNING');
  }

  private lookUp(host: string | undefined, done: Parameters<Lookup>[2]): void {
    const lookup = this.options.lookup ?? (dns.lookup as Lookup);
    lookup(host || this.handle.loopback, this.handle.isIPv6 ? 6 : 4, done);
  }

  // Binding.

  checkUnbound(): void {
    this.running();
    if (this.bound !== 'no') throw stateError('ERR_SOCKET_ALREADY_BOUND');
  }

  bind(host: string | undefined, port: number, isExclusive: boolean): void {
    this.bound = 'under way';
    this.lookUp(host || this.handle.wildcard, (error, ip) => {
      if (!this.isOpen) return;
      if (error) return this.failBind(error);
      if (!isExclusive && !this.options.reusePort && isClusterWorker()) {
        return this.bindShared({ address: ip, port });
      }
      const result = this.handle.bind(ip, port);
      if (result < 0) return this.failBind(addressError(result, 'bind', ip, port));
      this.start();
      this.emitter.emit('listening');
    });
  }

  bindShared(source: BindOptions): void {
    this.bound = 'under way';
    obtainSharedSocket(this.options, source, {
      onError: (error) => this.isOpen && this.failBind(error),
      onObtained: (holder, fd) => {
        const result = this.isOpen ? this.handle.share(fd, holder.address().family) : 0;
        if (!this.isOpen || result < 0) {
          holder.close();
          return result < 0 && this.failBind(systemError(result, 'open'));
        }
        // A worker that disconnects closes the sockets that it shares.
        this.holder = holder.once('close', () => {
          this.holder = undefined;
          if (this.isOpen) (this.emitter as typeof holder).close();
        });
        this.start();
        return this.emitter.emit('listening');
      },
    });
  }

  bindNow(ip: string, port: number): void {
    const result = this.handle.bind(ip, port);
    if (result < 0) throw addressError(result, 'bind', ip, port);
    this.start();
    nextTick(() => this.isOpen && this.emitter.emit('listening'));
  }

  private start(): void {
    const { recvBufferSize, sendBufferSize } = this.options;
    this.handle.start();
    this.bound = 'yes';
    if (recvBufferSize) this.handle.bufferSize('recv', recvBufferSize);
    if (sendBufferSize) this.handle.bufferSize('send', sendBufferSize);
  }

  private failBind(error: Error): void {
    this.bound = 'no';
    this.emitter.emit('error', error);
  }

  /** Calls `waiter` at the next `'listening'` or `'error'`, in order with their other listeners. */
  onBindResult(waiter: Waiter): void {
    const { emitter } = this;
    const finish = (isBound: boolean): void => {
      emitter.off('listening', succeed).off(errorMonitor, fail);
      waiter(isBound);
    };
    const succeed = (): void => finish(true);
    const fail = (): void => finish(false);
    emitter.on('listening', succeed).on(errorMonitor, fail);
  }

  private afterBind(waiter: Waiter): void {
    if (this.waiters !== undefined) return void this.waiters.push(waiter);
    const waiters = (this.waiters = [waiter]);
    this.onBindResult((isBound) => {
      this.waiters = undefined;
      for (const each of waiters) each(isBound);
    });
  }

  // Connecting.

  /** The bind must have begun. */
  connect(host: string, port: number, callback?: (error?: Error) => void): void {
    if (this.bound !== 'yes') {
      return this.afterBind((isBound) => {
        if (isBound) this.connect(host, port, callback);
        else this.connected = 'no';
      });
    }
    const { emitter } = this;
    if (callback) emitter.once('connect', callback);
    this.lookUp(host, (lookupError, ip) => {
      if (!this.isOpen) return;
      const error = lookupError ?? this.tryConnect(ip, port, host);
      this.connected = error ? 'no' : 'yes';
      nextTick(() => {
        if (!error) return emitter.emit('connect');
        if (!callback) return emitter.emit('error', error);
        emitter.off('connect', callback);
        return callback(error);
      });
    });
  }

  connectNow(ip: string, port: number): void {
    const error = this.tryConnect(ip, port, ip);
    if (error) throw error;
    this.connected = 'yes';
    nextTick(() => this.isOpen && this.emitter.emit('connect'));
  }

  private tryConnect(ip: string, port: number, host: string): Error | undefined {
    if (isListed(this.options.sendBlockList, ip)) return blocked(ip);
    const result = this.handle.connect(ip, port);
    return result < 0 ? addressError(result, 'connect', host, port) : undefined;
  }

  disconnect(): void {
    checked(this.running().disconnect(), 'connect');
    this.connected = 'no';
  }

  // Sending.

  /** The bind must have begun. */
  send(
    bytes: Uint8Array,
    host: string | undefined,
    port: number,
    completion?: SendCompletion,
  ): void {
    // An IP address needs no lookup, but a custom `lookup` function expects to be called anyway.
    if (this.bound === 'yes' && this.options.lookup === undefined) {
      const ip = host || this.handle.loopback;
      const recipient = this.handle.parse(ip, port);
      if (recipient !== undefined && !isListed(this.options.sendBlockList, ip)) {
        return this.handle.outbox.add(bytes, recipient, completion);
      }
    }
    this.sendLater(bytes, host, port, completion);
  }

  private sendLater(
    given: Uint8Array,
    host: string | undefined,
    port: number,
    completion?: SendCompletion,
  ): void {
    const { outbox } = this.handle;
    if (!outbox.reserve(given.length, completion)) return;
    const bytes = given.length === 0 ? given : Buffer.from(given);
    if (this.bound !== 'yes') {
      return this.afterBind((isBound) => {
        outbox.unreserve(bytes.length);
        if (isBound && this.isOpen) this.send(bytes, host, port, completion);
      });
    }
    this.lookUp(host, (error, ip) => {
      outbox.unreserve(bytes.length);
      if (error && completion) return completion.settle(error);
      if (error) return nextTick(() => this.emitter.emit('error', error));
      if (!this.isOpen) return;
      const recipient = this.handle.parse(ip, port);
      if (recipient === undefined) outbox.refuse(EINVAL, completion);
      else if (isListed(this.options.sendBlockList, ip)) outbox.refuse(blocked(ip), completion);
      else outbox.add(bytes, recipient, completion);
    });
  }

  // Closing.

  close(): void {
    if (this.waiters !== undefined) {
      // Calls that wait for the bind run first. If the bind fails, an error listener may also
      // close.
      const close = (): unknown => this.isOpen && this.close();
      return void this.waiters.push((isBound) => (isBound ? close() : nextTick(close)));
    }
    this.running().close();
    this.isOpen = false;
    try {
      this.holder?.close();
    } catch {
      // The cluster has closed it in this same tick.
    }
    nextTick(() => this.emitter.emit('close'));
  }
}
