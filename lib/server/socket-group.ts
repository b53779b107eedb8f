import type { Address, SocketAddress } from '../channel';
import { realClock, type Timer, toError, warn } from '../common';
import {
  canSharePorts,
  usesClusterPort,
  Counter,
  removeConnections,
  type HeldSocket,
  holdInherited,
  newConnectionCount,
  type ServerBindMode,
} from '../transport/internal';
import { allocationStats, newAllocation } from './allocation';
import { ClusterPort } from './cluster-port';
import { startError } from './errors';
import { LocalShard } from './local-shard';
import { addLosses, lossStats, newLosses } from './losses';
import type { Service } from './options';
import type { BindPlan, Place, Shard } from './shard';
import { SocketKeeper } from './socket-keeper';
import type { StatsReader } from './stats';
import { UnixListener } from './unix-listener';
import { WorkerShard } from './worker-shard';

/** The wait before a worker is replaced doubles between these, in milliseconds. */
const FIRST_BACK_OFF = 100;
const MAX_BACK_OFF = 10_000;

interface GroupPlan {
  readonly service: Service;
  readonly address: Address;
  /** An inherited socket, used instead of `address`. */
  readonly fd: number | undefined;
  readonly size: number;
  readonly isThreaded: boolean;
  readonly isRandom: boolean;
  readonly readCounters: (counters: Float64Array) => object;
  readonly onWorkerError: ((error: Error, index: number) => unknown) | undefined;
}

/** One socket's place in the group, which it keeps when its worker is replaced. */
interface Slot extends Place {
  shard: Shard | undefined;
  isBound: boolean;
  restarts: number;
  backOff: number;
  timer: Timer | undefined;
}

/** The sockets that share a port or a path, and the threads that serve them. */
export class SocketGroup {
  readonly slots: readonly Slot[];
  address: SocketAddress | undefined;
  /** Resolves when the cluster's worker disconnects, if the port is the cluster's. */
  readonly clusterDisconnected: Promise<void>;
  private onClusterDisconnect!: () => void;
  private readonly clusterPort: ClusterPort | undefined;
  private readonly unixListener: UnixListener | undefined;
  /** Binds go one at a time, since each depends on whether another socket has the port. */
  private lastBind: Promise<unknown> = Promise.resolve();
  private readonly keeper: SocketKeeper;
  /** The inherited socket, which outlives any worker. */
  private held: HeldSocket | undefined;
  private isStopping = false;
  private isReferenced = true;

  constructor(private readonly plan: GroupPlan) {
    // A TCP connection stays with its thread in any case.
    this.keeper = new SocketKeeper(
      plan.service.protocol === 'udp' && !plan.isRandom && plan.size > 1,
      plan.service.sessions !== undefined,
    );
    // Two cache lines each, so that threads do not contend for one.
    const stride = Math.ceil(Counter.Count / 16) * 128;
    const memory = new SharedArrayBuffer(stride * plan.size);
    const connectionCount =
      plan.service.options.maxConnections === undefined ? undefined : newConnectionCount();
    this.slots = Array.from({ length: plan.size }, (_, index) => ({
      index,
      counters: new Float64Array(memory, stride * index, Counter.Count),
      losses: newLosses(),
      allocation: newAllocation(),
      connectionCount,
      shard: undefined,
      isBound: false,
      restarts: 0,
      backOff: FIRST_BACK_OFF,
      timer: undefined,
    }));
    this.clusterDisconnected = new Promise((resolve) => (this.onClusterDisconnect = resolve));
    if (plan.fd !== undefined || (!plan.isThreaded && plan.size === 1)) return;
    const { path } = plan.address;
    // A cluster's primary does not share an abstract name.
    if (usesClusterPort(plan.service.options) && !path?.startsWith('\0')) {
      this.clusterPort = new ClusterPort(plan.service, this.slots);
    } else if (path !== undefined && canSharePorts) {
      this.unixListener = new UnixListener(plan.service);
    }
  }

  private get shards(): Shard[] {
    return [...new Set(this.slots.flatMap(({ shard }) => shard ?? []))];
  }

  /** Starts every socket, or else leaves nothing open. */
  async start(): Promise<void> {
    const { slots, plan } = this;
    if (plan.fd !== undefined) this.held = holdInherited(plan.fd, plan.service.protocol);
    try {
      const local = plan.isThreaded ? undefined : new LocalShard(plan.service, this.stats);
      for (const slot of slots) slot.shard = local ?? this.spawn();
      // Wait for all shards, so that every module that was set up is also torn down.
      const prepared = this.shards.map((shard, i) => this.withIndex(slots[i], shard.prepare()));
      await Promise.allSettled(prepared);
      await Promise.all(prepared);
      for (const slot of slots) await this.withIndex(slot, this.bind(slot));
    } catch (error) {
      this.held?.release(true);
      await this.stop(0).catch((failure) => {
        warn('MILLRACE_TEARDOWN_FAILED', 'A server that failed to start', toError(failure));
      });
      throw error;
    }
    for (const slot of slots) if (slot.shard instanceof WorkerShard) this.watch(slot, slot.shard);
  }

  readonly stats: StatsReader = async () => {
    await Promise.all(this.shards.map((shard) => shard.refresh()));
    return this.slots.map(({ counters, losses, allocation, restarts }) => ({
      ...this.plan.readCounters(counters),
      ...lossStats([losses]),
      ...allocationStats(allocation),
      restarts,
    }));
  };

  reference(isReferenced: boolean): void {
    this.isReferenced = isReferenced;
    for (const shard of this.shards) shard.reference(isReferenced);
    for (const { timer } of this.slots) timer?.keepAlive(isReferenced);
  }

  /** Takes no new work, and resolves when none is left, however long that takes, or at `stop`. */
  async retire(): Promise<void> {
    this.stopServing();
    await Promise.allSettled(this.shards.map((shard) => shard.retire()));
  }

  private stopServing(): void {
    this.isStopping = true;
    for (const { timer } of this.slots) timer?.cancel();
    this.clusterPort?.close();
    this.unixListener?.close();
    this.held?.release(false);
  }

  /** Rejects with the first failure, once everything is closed. */
  async stop(timeout: number): Promise<void> {
    this.stopServing();
    this.keeper.releaseAll(this.plan.isRandom);
    const stopped = this.shards.map((shard) => {
      const slot = this.slots.find((each) => each.shard === shard)!;
      // Without threads the error is the user's own object and concerns every socket, so it is not
      // annotated.
      return this.plan.isThreaded ? this.withIndex(slot, shard.stop(timeout)) : shard.stop(timeout);
    });
    await Promise.allSettled(stopped);
    for (const { counters, losses } of this.slots) {
      // A worker that died or was terminated has left its connections in the count.
      addLosses(losses, { cutConnections: counters[Counter.Connections] });
      counters[Counter.Connections] = 0;
    }
    await Promise.all(stopped);
  }

  private spawn(): WorkerShard {
    try {
      return new WorkerShard(this.plan.service, this.stats);
    } catch (error) {
      throw startError('Starting a worker thread', error);
    }
  }

  private async bind(slot: Slot): Promise<void> {
    if (this.isStopping) return;
    // Open before joining the queue of binds, since the user's initializer may take any time.
    const { index, counters, losses, allocation, connectionCount } = slot;
    const shard = slot.shard!;
    await shard.open({ index, counters, losses, allocation, connectionCount });
    const bound = this.lastBind.then(async () => {
      if (this.isStopping) return;
      const { clusterPort, unixListener, plan } = this;
      const shared = await (clusterPort?.bind(plan.address, this.onClusterDisconnect) ??
        unixListener?.bind(plan.address));
      if (this.isStopping) return;
      const how =
        plan.fd === undefined ? this.ownPort(slot, shared) : this.inherited(slot, plan.fd);
      if (typeof how.mode === 'string') counters[Counter.DropsSeen] = 0;
      const { address, handle } = await shard.bind(how);
      this.address ??= Object.freeze(address);
      slot.isBound = true;
      if (clusterPort !== undefined) return clusterPort.offerWaiting();
      if (
        !plan.isThreaded ||
        this.held !== undefined ||
        unixListener !== undefined ||
        this.isStopping
      )
        return;
      if (handle !== undefined) this.keeper.keep(slot, handle);
      // This rejects if the worker ends first. `watch` handles that case.
      shard.untilClosed().then(
        () => this.keeper.release(slot),
        () => {},
      );
    });
    this.lastBind = bound.catch(() => {});
    return bound;
  }

  private ownPort(slot: Slot, shared: ServerBindMode | undefined): BindPlan {
    const { host, port, path } = this.address ?? this.clusterPort?.address ?? this.plan.address;
    const spreadOver = this.plan.isRandom ? this.slots.length : undefined;
    const mode = shared ?? this.keeper.handOver(slot) ?? this.bindModeFor(port);
    return { address: path === undefined ? { host, port } : { path }, mode, spreadOver };
  }

  private inherited({ index }: Slot, fd: number): BindPlan {
    if (this.held === undefined) return { address: { fd }, mode: 'alone', spreadOver: undefined };
    const mode = { ...this.held.handle, isSecondReader: index > 0 };
    // With a handle the address is not used.
    return { address: { port: 0 }, mode, spreadOver: undefined };
  }

  /**
   * Chooses how to bind. With SO_REUSEPORT set, a bind could join another program's sockets, even
   * when it asks for port 0.
   */
  private bindModeFor(port: number | undefined): ServerBindMode {
    const { options } = this.plan.service;
    if (usesClusterPort(options)) return this.onClusterDisconnect;
    const { reusePort } = options;
    const hasPort = !this.keeper.isEmpty || this.slots.some(({ isBound }) => isBound);
    if (hasPort || (reusePort && port !== 0)) return 'join';
    return reusePort || this.slots.length > 1 ? 'first' : 'alone';
  }

  /** Adds the socket's index to an error of `work`. The error keeps its class and its code. */
  private async withIndex(slot: Slot, work: Promise<void>): Promise<void> {
    try {
      await work;
    } catch (thrown) {
      throw this.addIndex(slot, toError(thrown));
    }
  }

  private addIndex({ index }: Slot, error: Error): Error {
    if (!this.plan.isThreaded && this.slots.length === 1) return Object.assign(error, { index });
    const unit = this.plan.isThreaded ? 'worker' : 'socket';
    const message = `${error.message} (${unit} ${index}, of ${this.slots.length})`;
    const stack = error.stack?.replace(error.message, () => message);
    return Object.assign(error, { message, stack, index });
  }

  private watch(slot: Slot, shard: WorkerShard): void {
    const started = realClock.now();
    void shard.ended.then((error) => {
      slot.allocation.fill(0);
      if (realClock.now() - started > MAX_BACK_OFF) slot.backOff = FIRST_BACK_OFF;
      this.replaceLater(slot, error);
    });
  }

  private replaceLater(slot: Slot, error: Error): void {
    if (this.isStopping) {
      const hasDied = slot.shard instanceof WorkerShard && slot.shard.hasDied;
      if (hasDied) this.report(this.addIndex(slot, error), slot.index);
      return;
    }
    slot.shard = undefined;
    slot.isBound = false;
    if (slot.connectionCount !== undefined)
      removeConnections(slot.connectionCount, slot.counters[Counter.Connections]);
    slot.counters[Counter.Connections] = 0;
    this.keeper.vacate(slot);
    const keepsAlive = this.isReferenced;
    slot.timer = realClock.after(slot.backOff, () => void this.replace(slot), { keepsAlive });
    slot.backOff = Math.min(2 * slot.backOff, MAX_BACK_OFF);
    this.report(this.addIndex(slot, error), slot.index);
  }

  private async replace(slot: Slot): Promise<void> {
    try {
      const shard = (slot.shard = this.spawn());
      shard.reference(this.isReferenced);
      await shard.prepare();
      await this.bind(slot);
      if (slot.isBound) slot.restarts++;
      this.watch(slot, shard);
    } catch (error) {
      // Report the original error, and ignore any from stopping a half-started module.
      if (!this.isStopping) await slot.shard?.stop(0).catch(() => {});
      this.replaceLater(slot, toError(error));
    }
  }

  private report(error: Error, index: number): void {
    const { onWorkerError } = this.plan;
    if (!onWorkerError) {
      const outcome = this.isStopping ? 'died during the close' : 'will be replaced';
      return warn('MILLRACE_WORKER_FAILED', `A worker of a server ${outcome}`, error);
    }
    new Promise((resolve) => resolve(onWorkerError(error, index))).catch((thrown) => {
      warn('MILLRACE_HANDLER_FAILED', 'onWorkerError threw', toError(thrown));
    });
  }
}
