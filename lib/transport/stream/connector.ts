import type { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { setTimeout } from 'node:timers';
import type { Address } from '../../channel';
import { toError } from '../../common/errors';
import { HostName, parseAddress, type Resolved } from '../address/addresses';
import { ConnectTimeoutError, EINPROGRESS, systemError } from '../errors';
import type { SocketOwner } from '../epoll/socket-owner';
import { IpAddress } from '../address/ip-address';
import type { NativeChannel } from '../native-channel';
import { resolve } from '../address/resolver';
import type { Socket } from '../epoll/socket';
import { Poll } from '../epoll/tables';

/** An address gets its share of the time that is left, and at least this many milliseconds. */
const MIN_SHARE = 2000;

type Outcome = [socket: Socket, peer: Resolved] | Error;

/** One connect of a stream: it tries each address of the name in turn, within one deadline. */
export class Connector implements SocketOwner {
  private candidates: Resolved[] = [];
  /** The local addresses to choose from: none if the kernel is to choose. */
  private sources: Resolved[] = [];
  private readonly errors: Error[] = [];
  private attempt: { socket: Socket; peer: Resolved } | undefined;
  private deadline = Infinity;
  private overallTimer: NodeJS.Timeout | undefined;
  private attemptTimer: NodeJS.Timeout | undefined;
  private isOver = false;

  /** `done` is called once, unless `cancel` comes first. It then owns the socket. */
  constructor(
    private readonly channel: NativeChannel,
    private readonly done: (outcome: Outcome) => void,
  ) {}

  get scope(): AsyncResource {
    return this.channel.scope;
  }

  /** The socket of the attempt under way. */
  get socket(): Socket | undefined {
    return this.attempt?.socket;
  }

  /** Throws, before it has started anything, if an address is malformed. */
  start(address: Address, from: Address | undefined, timeout: number): void {
    const peer = parseAddress(address, 'localhost');
    const source = from === undefined ? undefined : parseAddress(from, '::');
    if (timeout > 0) {
      this.deadline = performance.now() + timeout;
      const expire = (): void => this.finish(new ConnectTimeoutError(address, timeout));
      this.overallTimer = setTimeout(expire, timeout);
    }
    const dial = (): void => this.lookUp(peer, (candidates) => this.tryEach(candidates));
    if (source === undefined) return dial();
    this.lookUp(source, (sources) => {
      this.sources = sources;
      // A port without a host suits a peer of either family.
      if (source instanceof IpAddress && from!.host === undefined) {
        sources.push(IpAddress.parse('0.0.0.0', source.port)!);
      }
      dial();
    });
  }

  cancel(): void {
    this.isOver = true;
    clearTimeout(this.overallTimer);
    this.endAttempt()?.close();
  }

  /** Writable does not mean connected. */
  onReady(): void {
    const { socket, peer } = this.attempt!;
    const errno = socket.get('SO_ERROR');
    if (errno !== 0) return this.tryNext(systemError(-errno, 'connect', peer));
    socket.watch(0);
    this.endAttempt();
    this.finish([socket, peer]);
  }

  private lookUp(address: Resolved | HostName, next: (addresses: Resolved[]) => void): void {
    if (!(address instanceof HostName)) return next([address]);
    resolve(address, this.channel.lookup).then(
      (addresses) => this.isOver || next(addresses),
      (error) => this.finish(toError(error)),
    );
  }

  private tryEach(candidates: Resolved[]): void {
    this.candidates = candidates;
    this.tryNext();
  }

  private tryNext(failure?: Error): void {
    this.endAttempt()?.close();
    if (failure !== undefined) this.errors.push(failure);
    for (let peer; (peer = this.candidates.shift()) !== undefined;) {
      try {
        return this.begin(peer);
      } catch (error) {
        this.errors.push(toError(error));
      }
    }
    this.finish(combine(this.errors));
  }

  private begin(peer: Resolved): void {
    const socket = this.channel.openSocket(peer, (opened) => {
      const local = this.sources.find(({ family }) => family === peer.family) ?? this.sources.at(0);
      if (local !== undefined) opened.bind(local);
      const result = opened.connect(peer);
      // A Unix socket's EAGAIN is a refusal, for a full backlog.
      if (result < 0 && result !== EINPROGRESS) throw systemError(result, 'connect', peer);
      opened.owner = this;
      opened.watch(Poll.Out);
    });
    this.attempt = { socket, peer };
    if (this.candidates.length === 0 || this.deadline === Infinity) return;
    const left = this.deadline - performance.now();
    const share = Math.ceil(Math.max(MIN_SHARE, left / (this.candidates.length + 1)));
    this.attemptTimer = setTimeout(() => this.tryNext(new ConnectTimeoutError(peer, share)), share);
  }

  private endAttempt(): Socket | undefined {
    const { socket } = this;
    this.attempt = undefined;
    clearTimeout(this.attemptTimer);
    return socket;
  }

  private finish(outcome: Outcome): void {
    if (this.isOver) return;
    this.cancel();
    this.scope.runInAsyncScope(this.done, undefined, outcome);
  }
}

/** Several failures become an `AggregateError` that also has the properties of the first. */
function combine(errors: Error[]): Error {
  if (errors.length === 1) return errors[0];
  const message = errors.map((error) => error.message).join('; ');
  return Object.assign(new AggregateError(errors, message), errors[0]);
}
