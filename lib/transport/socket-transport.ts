import type { LookupFunction } from 'node:net';
import type { Address, ChannelOptions, ChannelPromise, SocketAddress } from '../channel';
import {
  type ChannelCore,
  CLOSED,
  publish,
  publishError,
  type Settings,
} from '../channel/internal';
import { IllegalStateError, toError } from '../common';
import {
  choose,
  HostName,
  IpAddress,
  parseAddress,
  resolve,
  type Resolved,
  systemLookup,
  toPlain,
} from './address';
import { type BackendSocket, type Done, isFailure, type SocketOwner } from './backend/backend';
import { backend } from './backend/current';
import { type Description, descriptorIn, type Role } from './sharing/inherited';
import { BIND_OPTIONS } from './bootstrap/settings';

/** How many system calls one flush may make before other channels have their turn. */
export const MAX_WRITE_ATTEMPTS = 16;
/** How many reads one wake-up may make before other channels have their turn. */
export const MAX_READS = 16;

/** An address that is converted to its public form on first use. */
type LazyAddress = Resolved | SocketAddress | undefined;

const plain = (address: LazyAddress): SocketAddress | undefined =>
  address === undefined || Object.isFrozen(address) ? address : toPlain(address as Resolved);

/**
 * The base of the socket transports: addresses, options, and the steps of a bind or connect. The
 * socket is created once its address family is known.
 */
export abstract class SocketTransport<Socket extends BackendSocket> implements SocketOwner {
  socket: Socket | undefined = undefined;
  lookup: LookupFunction = systemLookup;
  /** The local address for `connect` to bind first. */
  connectFrom: Address | undefined = undefined;
  protected local: LazyAddress = undefined;
  protected remote: LazyAddress = undefined;
  /** The promise of a bind or connect under way. */
  private opening: ChannelPromise | undefined = undefined;
  private isReferenced = true;
  private isWakeUpDue = false;

  constructor(
    readonly core: ChannelCore,
    public counters: Float64Array,
  ) {}

  get localAddress(): SocketAddress | undefined {
    return (this.local = plain(this.local));
  }

  get remoteAddress(): SocketAddress | undefined {
    return (this.remote = plain(this.remote));
  }

  reference(isReferenced: boolean): void {
    this.isReferenced = isReferenced;
    this.socket?.reference(isReferenced);
  }

  /** The socket that receives options. During a connect, that is the current attempt's socket. */
  protected get configurable(): Socket | undefined {
    return this.socket;
  }

  setOption(name: keyof ChannelOptions, settings: Settings): void {
    const socket = this.configurable;
    if (socket === undefined) return;
    if (BIND_OPTIONS.includes(name)) {
      throw new IllegalStateError(`The option "${name}" can be set only before binding`);
    }
    socket.setOption(name, settings);
  }

  getOption(name: keyof ChannelOptions): unknown {
    return this.socket?.getOption(name);
  }

  close(): void {
    this.socket?.close();
    this.socket = undefined;
  }

  closed(cause: Error | undefined): void {
    const { core, opening } = this;
    this.opening = undefined;
    opening?.tryFailure(cause ?? core.closedError);
    if (cause !== undefined) publishError(core.channel, cause);
    publish(CLOSED, core.channel);
  }

  // The socket's events.

  abstract onReadable(): void;

  onWritable(): void {
    this.core.output.send();
  }

  onFailure(error: unknown): void {
    const cause = toError(error);
    this.core.report(cause);
    this.core.close(cause);
  }

  get wantsInput(): boolean {
    return this.core.input.mayStart;
  }

  /** Whether input has been read from the kernel but not yet delivered to the pipeline. */
  protected get holdsInput(): boolean {
    return false;
  }

  updateInterest(): void {
    this.socket?.updateInterest();
    if (this.holdsInput && !this.isWakeUpDue && this.wantsInput) this.wakeUpSoon();
  }

  /** Schedules a read, because the kernel sends no event for input that has been read already. */
  private wakeUpSoon(): void {
    this.isWakeUpDue = true;
    this.core.defer(() => {
      if (this.holdsInput && this.wantsInput) this.onReadable();
      this.isWakeUpDue = false;
      this.updateInterest();
    });
  }

  // Binding and connecting.

  /** Starts a bind or a connect, which `succeed` or `fail` must end. */
  protected begin(promise: ChannelPromise, needsNewSocket: boolean): void {
    if (!this.core.isOpen) throw this.core.closedError;
    if (this.opening) throw new IllegalStateError('The channel is binding or connecting already');
    if (needsNewSocket && this.socket) {
      throw new IllegalStateError('The channel is bound or connected already');
    }
    this.opening = promise;
  }

  /** Completes the bind or connect, unless a diagnostics subscriber has closed the channel. */
  protected succeed(): void {
    const promise = this.opening;
    this.opening = undefined;
    if (this.core.isOpen) this.core.activate(promise);
  }

  protected fail(thrown: unknown): void {
    const error = toError(thrown);
    const promise = this.opening;
    this.opening = undefined;
    publishError(this.core.channel, error);
    promise?.tryFailure(error);
  }

  /** Runs a step of a bind or connect, which fails if the step throws. Skipped after a close. */
  protected attempt(step: () => void): void {
    try {
      if (this.core.isOpen) this.core.scope.runInAsyncScope(step);
    } catch (error) {
      this.fail(error);
    }
  }

  /** If `address` is `{ fd }`, attempts `step` with that socket and returns true. */
  protected withInherited(
    address: Address,
    role: Role,
    step: (socket: Description) => void,
  ): boolean {
    if ((address as { fd?: number } | undefined)?.fd === undefined) return false;
    this.attempt(() => step(backend.adopter.examine(descriptorIn(address)!, role)));
    return true;
  }

  /** Attempts `step` with one address: at once, unless a name has to be looked up. */
  protected withAddress(
    address: Address,
    defaultHost: string,
    family: 'IPv4' | 'IPv6',
    step: (address: Resolved) => void,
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

  /** Returns the callback for a back end's new socket, which adopts the socket and runs `next`. */
  protected adopting(next: () => void): Done<Socket> {
    return (outcome) => {
      if (isFailure(outcome)) return this.fail(outcome);
      if (!this.core.isOpen) return outcome.close();
      this.attempt(() => {
        this.adopt(outcome, outcome.localAddress());
        next();
      });
    };
  }

  /**
   * Creates the channel's socket with `open`, and then runs `next`. An address without a host means
   * every local address, of both families if the machine has IPv6.
   */
  protected openAt(
    address: Address,
    open: (local: Resolved, done: Done<Socket>) => void,
    next: () => void,
  ): void {
    const { ipv6Only } = this.core.settings;
    const done = this.adopting(next);
    const orIPv4: Done<Socket> = (outcome) => {
      const lacksIPv6 = (outcome as NodeJS.ErrnoException).code === 'EAFNOSUPPORT';
      const isAnyHost = address.host === undefined && address.port !== undefined;
      if (!lacksIPv6 || !isAnyHost || ipv6Only) done(outcome);
      else this.attempt(() => open(IpAddress.parse('0.0.0.0', address.port)!, done));
    };
    this.withAddress(address, '::', ipv6Only ? 'IPv6' : 'IPv4', (local) => open(local, orIPv4));
  }

  protected adopt(socket: Socket, local: LazyAddress): void {
    this.socket = socket;
    socket.reference(this.isReferenced);
    this.local = local;
  }
}
