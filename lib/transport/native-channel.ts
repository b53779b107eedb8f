import type { LookupFunction } from 'node:net';
import type { Address, ChannelOptions, ChannelPromise, SocketAddress } from '../channel';
import { Channel, type Settings } from '../channel/channel';
import { CLOSED, publish, publishError } from '../channel/diagnostics';
import { IllegalStateError, toError } from '../common/errors';
import { familyOf, HostName, parseAddress, type Resolved, toPlain } from './address/addresses';
import { IpAddress } from './address/ip-address';
import { choose, resolve, systemLookup } from './address/resolver';
import { bindToFreePort, redeem, type SocketTicket } from './epoll/port-claim';
import { Socket } from './epoll/socket';
import { applyOption, applyOptions, BIND_OPTIONS, readOption } from './epoll/socket-options';
import { Poll } from './epoll/tables';

/** How many system calls one flush may make before other channels have their turn. */
export const MAX_WRITE_ATTEMPTS = 16;
/** The same for the reads of one wake-up. */
export const MAX_READS = 16;

/** What the channels over a socket have in common. The socket is made when its family is known. */
export abstract class NativeChannel extends Channel {
  /** @internal */
  socket: Socket | undefined = undefined;
  /** @internal */
  lookup: LookupFunction = systemLookup;
  /** The local address for `connect` to bind first. @internal */
  connectFrom: Address | undefined = undefined;
  /** How `bind` comes by its port, if not as the options say. See `PortClaim`. @internal */
  claim: 'first' | SocketTicket | undefined = undefined;
  /** Whether a flush has stopped until the socket is writable. @internal */
  protected isAwaitingRoom = false;
  /** @internal */
  protected local: SocketAddress | undefined = undefined;
  /** @internal */
  protected remote: SocketAddress | undefined = undefined;
  /** The promise of a bind or connect under way. */
  private opening: ChannelPromise | undefined = undefined;
  private isReferenced = true;
  private processHolds = 0;
  private isWakeUpDue = false;

  /** Where it is bound. It can still be read after the close. */
  get localAddress(): SocketAddress | undefined {
    return this.local;
  }

  /** What it is connected to. It can still be read after the close. */
  get remoteAddress(): SocketAddress | undefined {
    return this.remote;
  }

  override ref(): this {
    this.isReferenced = true;
    this.updateReference();
    return this;
  }

  override unref(): this {
    this.isReferenced = false;
    this.updateReference();
    return this;
  }

  /** @internal */
  override holdProcess(holds: boolean): void {
    this.processHolds += holds ? 1 : -1;
    this.updateReference();
  }

  private updateReference(): void {
    this.socket?.reference(this.isReferenced || this.processHolds > 0);
  }

  /** Reads what has arrived. It is called only while `wantsInput`. @internal */
  protected abstract readInput(): void;

  /** @internal */
  protected get wantsInput(): boolean {
    return this.reads.mayStart;
  }

  /** Whether it has taken input from the kernel that the pipeline has not had yet. @internal */
  protected get holdsInput(): boolean {
    return false;
  }

  /** @internal */
  onReady(events: number): void {
    // A peer that has gone may have left an answer, and the write that fails would close first.
    const isTroubled = (events & Poll.Trouble) !== 0;
    if (isTroubled && this.wantsInput) this.readInput();
    if (this.isAwaitingRoom && events & (Poll.Out | Poll.Trouble)) {
      this.isAwaitingRoom = false;
      this.sendFlushed();
    }
    if (!isTroubled && events & Poll.In && this.wantsInput) this.readInput();
    this.watchFor(this.interest);
  }

  /**
   * Only adds events. One that is no longer wanted is dropped when it next occurs, which saves two
   * system calls wherever reading stops and starts again in between.
   * @internal
   */
  updateInterest(): void {
    if (this.socket !== undefined) this.watchFor(this.socket.watched | this.interest);
    if (this.holdsInput && !this.isWakeUpDue && this.wantsInput) this.wakeUpSoon();
  }

  /** The kernel cannot wake us for what it has handed over already. */
  private wakeUpSoon(): void {
    this.isWakeUpDue = true;
    this.defer(() => {
      if (this.holdsInput && this.wantsInput) this.readInput();
      this.isWakeUpDue = false;
      this.updateInterest();
    });
  }

  /** Whether a flush has something to send, and may go on. @internal */
  protected get canSend(): boolean {
    return this.writes.flushed > 0 && !this.isAwaitingRoom && this.isServed;
  }

  /** @internal */
  protected awaitRoom(): void {
    this.isAwaitingRoom = true;
    this.updateInterest();
  }

  private get interest(): number {
    return (this.wantsInput ? Poll.In : 0) | (this.isAwaitingRoom ? Poll.Out : 0);
  }

  private watchFor(events: number): void {
    try {
      this.socket?.watch(events);
    } catch (error) {
      this.abort(error);
    }
  }

  /** Reports an error that the channel cannot outlive, and closes it. @internal */
  protected abort(error: unknown): void {
    const cause = toError(error);
    this.report(cause);
    this.closeNow(cause);
  }

  // Binding and connecting.

  /** Starts a bind or a connect, which `succeed` or `fail` must end. @internal */
  protected begin(promise: ChannelPromise, needsNewSocket: boolean): void {
    if (!this.isOpen) throw this.closedChannelError();
    if (this.opening) throw new IllegalStateError('The channel is binding or connecting already');
    if (needsNewSocket && this.socket) {
      throw new IllegalStateError('The channel is bound or connected already');
    }
    this.opening = promise;
  }

  /** @internal */
  protected succeed(): void {
    const promise = this.opening;
    this.opening = undefined;
    this.activate(promise);
  }

  /** @internal */
  protected fail(thrown: unknown): void {
    const error = toError(thrown);
    const promise = this.opening;
    this.opening = undefined;
    publishError(this, error);
    promise?.tryFailure(error);
  }

  /** Runs a step of a bind or connect, which fails if it throws. Does nothing after a close. @internal */
  protected attempt(step: () => void): void {
    try {
      if (this.isOpen) this.scope.runInAsyncScope(step);
    } catch (error) {
      this.fail(error);
    }
  }

  /** Attempts `step` with one address: at once, unless a name has to be looked up. @internal */
  protected withAddress(
    address: Address,
    defaultHost: string,
    step: (address: Resolved) => void,
    family?: 'IPv4' | 'IPv6',
  ): void {
    this.attempt(() => {
      const parsed = parseAddress(address, defaultHost);
      if (!(parsed instanceof HostName)) return step(parsed);
      resolve(parsed, this.lookup).then(
        (addresses) => this.attempt(() => step(choose(addresses, family))),
        (error) => this.fail(error),
      );
    });
  }

  /**
   * Gives the channel a socket that `prepare` binds or connects, and then `next` is called. With no
   * host it is for every address, of both families if the machine has IPv6.
   * @internal
   */
  protected openAt(
    address: Address,
    prepare: (socket: Socket, address: Resolved) => void,
    next: () => void,
  ): void {
    const family = this.settings.ipv6Only ? 'IPv6' : 'IPv4';
    const step = (resolved: Resolved): void => {
      try {
        this.adopt(this.claimPort(resolved, prepare));
      } catch (error) {
        const lacksIPv6 = (error as NodeJS.ErrnoException).code === 'EAFNOSUPPORT';
        const isAnyHost = address.host === undefined && address.port !== undefined;
        if (!lacksIPv6 || !isAnyHost || this.settings.ipv6Only) throw error;
        this.adopt(this.claimPort(IpAddress.parse('0.0.0.0', address.port)!, prepare));
      }
      next();
    };
    this.withAddress(address, '::', step, family);
  }

  private claimPort(local: Resolved, bind: (socket: Socket, address: Resolved) => void): Socket {
    const { claim, settings, isStream } = this;
    if (typeof claim === 'object') return this.inherit(claim);
    // With one of these set, the kernel may pick a stranger's UDP port, and split its traffic.
    const mayCollide = !isStream && (settings.reusePort || settings.reuseAddress);
    const isAnyPort = local instanceof IpAddress && local.port === 0;
    if (claim !== 'first' && !(mayCollide && isAnyPort)) return this.openSocket(local, bind);
    return this.openSocket(local, (socket) =>
      bindToFreePort(socket, isStream, settings, local, (free) => bind(socket, free)),
    );
  }

  private inherit(ticket: SocketTicket): Socket {
    const socket = redeem(ticket, this);
    if (socket === undefined) throw new IllegalStateError('The socket to take over is closed');
    try {
      for (const name of Object.keys(this.settings) as (keyof ChannelOptions)[]) {
        if (!BIND_OPTIONS.includes(name)) applyOption(socket, name, this.settings);
      }
      return socket;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  /** A socket with the channel's options, which is closed again if `prepare` throws. @internal */
  openSocket(address: Resolved, prepare: (socket: Socket, address: Resolved) => void): Socket {
    const socket = Socket.open(familyOf(address), this.isStream, this);
    try {
      applyOptions(socket, this.settings);
      prepare(socket, address);
      return socket;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  /** @internal */
  protected abstract get isStream(): boolean;

  /** @internal */
  protected adopt(socket: Socket): void {
    this.socket = socket;
    socket.owner = this;
    this.updateReference();
    this.local = toPlain(socket.localAddress());
  }

  /** The socket that options go to, which may not be the channel's own yet. @internal */
  protected get configurable(): Socket | undefined {
    return this.socket;
  }

  /** @internal */
  protected override applyOption(name: keyof ChannelOptions, settings: Settings): void {
    const socket = this.configurable;
    if (socket === undefined) return;
    if (BIND_OPTIONS.includes(name)) {
      throw new IllegalStateError(`The option "${name}" can be set only before binding`);
    }
    applyOption(socket, name, settings);
  }

  /** @internal */
  protected override readOption(name: keyof ChannelOptions): unknown {
    return (this.socket && readOption(this.socket, name)) ?? super.readOption(name);
  }

  /** @internal */
  override closeNow(cause?: Error, promise?: ChannelPromise): void {
    const { isOpen, opening } = this;
    this.opening = undefined;
    super.closeNow(cause, promise);
    if (!isOpen) return;
    opening?.tryFailure(cause ?? this.closedChannelError());
    if (cause !== undefined) publishError(this, cause);
    publish(CLOSED, this);
  }

  /** @internal */
  protected doClose(): void {
    this.socket?.close();
    this.socket = undefined;
  }
}
