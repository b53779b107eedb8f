import type { LookupFunction } from 'node:net';
import type { Address } from '../../channel';
import { now, realClock, type Timer, toError } from '../../common';
import { HostName, IpAddress, parseAddress, resolve, type Resolved } from '../address';
import type { SocketOwner, StreamSocket } from '../backend/backend';
import { backend } from '../backend/current';
import { ConnectTimeoutError } from '../errors';

const KEEPING_ALIVE = { keepsAlive: true };
/** An address gets its share of the time that is left, and at least this many milliseconds. */
const MIN_SHARE = 2000;

type Outcome = [socket: StreamSocket, peer: Resolved] | Error;

/** Connects a stream by trying each of the host's addresses in turn, within one deadline. */
export class Connector {
  private candidates: Resolved[] = [];
  /** The local addresses to choose from: none if the kernel is to choose. */
  private sources: Resolved[] = [];
  private readonly errors: Error[] = [];
  /** The socket of the attempt under way. */
  socket: StreamSocket | undefined;
  private deadline = Infinity;
  private overallTimer: Timer | undefined;
  private attemptTimer: Timer | undefined;
  private isOver = false;

  /** `done` is called once, unless `cancel` comes first, and takes ownership of the socket. */
  constructor(
    private readonly owner: SocketOwner,
    private readonly lookup: LookupFunction,
    private readonly done: (outcome: Outcome) => void,
  ) {}

  /** Throws, before it has started anything, if an address is malformed. */
  start(address: Address, from: Address | undefined, timeout: number): void {
    const peer = parseAddress(address, 'localhost');
    const source = from === undefined ? undefined : parseAddress(from, '::');
    if (timeout > 0) {
      this.deadline = now() + timeout;
      const expire = (): void => this.finish(new ConnectTimeoutError(address, timeout));
      this.overallTimer = realClock.after(timeout, expire, KEEPING_ALIVE);
    }
    const dial = (): void =>
      this.lookUp(peer, (candidates) => {
        this.candidates = candidates;
        this.tryNext();
      });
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
    this.overallTimer?.cancel();
    this.endAttempt()?.close();
  }

  private lookUp(address: Resolved | HostName, next: (addresses: Resolved[]) => void): void {
    if (!(address instanceof HostName)) return next([address]);
    resolve(address, this.lookup).then(
      (addresses) => this.isOver || next(addresses),
      (error) => this.finish(toError(error)),
    );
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
    const local = this.sources.find(({ family }) => family === peer.family) ?? this.sources.at(0);
    this.socket = backend.connect(this.owner, peer, local, (error) => {
      if (error) this.tryNext(error);
      else this.finish([this.endAttempt()!, peer]);
    });
    if (this.candidates.length === 0 || this.deadline === Infinity) return;
    const left = this.deadline - now();
    const share = Math.ceil(Math.max(MIN_SHARE, left / (this.candidates.length + 1)));
    const expire = (): void => this.tryNext(new ConnectTimeoutError(peer, share));
    this.attemptTimer = realClock.after(share, expire, KEEPING_ALIVE);
  }

  private endAttempt(): StreamSocket | undefined {
    const { socket } = this;
    this.socket = undefined;
    this.attemptTimer?.cancel();
    return socket;
  }

  private finish(outcome: Outcome): void {
    if (this.isOver) return;
    this.cancel();
    this.owner.core.scope.runInAsyncScope(this.done, undefined, outcome);
  }
}

/** Several failures become an `AggregateError` that also has the properties of the first. */
function combine(errors: Error[]): Error {
  if (errors.length === 1) return errors[0];
  const message = errors.map((error) => error.message).join('; ');
  return Object.assign(new AggregateError(errors, message), errors[0]);
}
