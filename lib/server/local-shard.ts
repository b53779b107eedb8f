import type { DatagramPacket } from '../channel';
import { realClock, type Timer, untilNextTurn } from '../common';
import { settleTopics } from '../topic/internal';
import { ServerSocketChannel } from '../transport';
import {
  bindPort,
  initialize,
  launch,
  openPortOf,
  type SessionUsage,
  takeInWaiting,
  transportOf,
} from '../transport/internal';
import { noteAllocation } from './allocation';
import { startCompiler } from './compilers';
import { startError } from './errors';
import type { Endpoint, Initializer } from './endpoint';
import type { Service } from './options';
import { loadServiceModule, type ServiceModule } from './service-module';
import { SessionEndpoint } from './session-endpoint';
import type { BindPlan, Bound, Offer, Place, Shard } from './shard';
import type { StatsReader } from './stats';
import { TcpEndpoint } from './tcp-endpoint';
import { UdpEndpoint } from './udp-endpoint';

/** Serves sockets on the thread that made it. */
export class LocalShard implements Shard {
  /** Set once `setup` has succeeded. */
  private module: ServiceModule | undefined;
  private readonly endpoints: Endpoint[] = [];
  /** That of each endpoint. */
  private readonly places: Place[] = [];
  private readonly sessionUsage: SessionUsage = { sessions: 0, waitingBytes: 0 };
  private isRandom = false;
  /** Resolves, once the endpoints have been told to close, to the promises of their drains. */
  private closeBegun: Promise<Promise<void>[]> | undefined;
  private onStop: (() => void) | undefined;

  constructor(
    private readonly service: Service,
    private readonly stats: StatsReader,
  ) {}

  async prepare(): Promise<void> {
    const { initializer, compiler, data, sessions } = this.service;
    if (typeof initializer === 'function') {
      this.module = { initializer };
      return;
    }
    let step = `Loading ${initializer}`;
    try {
      if (compiler) await startCompiler(compiler);
      const module = await loadServiceModule(initializer, sessions !== undefined);
      step = `setup() of ${initializer}`;
      await module.setup?.(data, Object.freeze({ stats: this.stats }));
      this.module = module;
    } catch (error) {
      throw startError(step, error);
    }
  }

  async open(place: Place): Promise<void> {
    const { index, counters, losses, connectionCount } = place;
    const { data } = this.service;
    // `stats` is not enumerable, so that the context can be cloned.
    const context = Object.freeze(
      Object.defineProperty({ index, data }, 'stats', { value: this.stats }),
    );
    const endpoint = this.newEndpoint(losses, context as never);
    const { channel } = endpoint;
    transportOf(channel).counters = counters;
    if (channel instanceof ServerSocketChannel)
      transportOf(channel).connectionCount = connectionCount;
    this.endpoints.push(endpoint);
    this.places.push(place);
    try {
      await initialize(channel, endpoint.initializer);
    } catch (thrown) {
      const error = startError('The initializer', thrown);
      channel.abort(error);
      throw error;
    }
  }

  private newEndpoint(losses: Float64Array, context: never): Endpoint {
    const { service } = this;
    const module = this.module!;
    const { initializer } = module;
    const setUp: Initializer = (channel) => initializer(channel as never, context);
    if (service.protocol === 'tcp') return new TcpEndpoint(service, losses, setUp);
    if (service.sessions === undefined) return new UdpEndpoint(service, losses, setUp);
    const accept = service.sessions.accept ?? module.accept;
    const ask = accept && ((packet: DatagramPacket): unknown => accept(packet, context));
    return new SessionEndpoint(service, losses, setUp, ask, this.sessionUsage);
  }

  async bind({ address, mode, spreadOver }: BindPlan): Promise<Bound> {
    const { channel } = this.endpoints.at(-1)!;
    await launch(channel, undefined, () => bindPort(channel, address, mode));
    this.isRandom = spreadOver !== undefined;
    // The balance belongs to the port's group of sockets, which exists once there are two. A server
    // that was killed may have left its own there.
    const port = openPortOf(channel);
    if (mode === 'join') port.balance?.(spreadOver ?? 0);
    return { address: channel.localAddress!, handle: port.handle?.() };
  }

  async untilClosed(): Promise<void> {
    await this.endpoints.at(-1)!.channel.closeFuture;
  }

  offer({ index, connection }: Offer): Promise<boolean> {
    const endpoint = this.endpoints[this.places.findIndex((place) => place.index === index)];
    return endpoint.channel.socket?.port?.offer?.(connection) ?? Promise.resolve(false);
  }

  refresh(): Promise<void> {
    this.endpoints.forEach((endpoint, i) => {
      endpoint.channel.stats();
      noteAllocation(this.places[i].allocation, endpoint.allocators());
    });
    return Promise.resolve();
  }

  reference(isReferenced: boolean): void {
    for (const { channel } of this.endpoints) {
      if (isReferenced) channel.ref();
      else channel.unref();
    }
  }

  retire(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.onStop = resolve;
      this.beginClose()
        .then((drains) => Promise.all(drains))
        .then(() => resolve(), reject);
    });
  }

  private beginClose(isOverdue = (): boolean => false): Promise<Promise<void>[]> {
    // A handler may be the caller, and must have returned before the next event.
    return (this.closeBegun ??= untilNextTurn().then(async () => {
      for (const { channel } of this.endpoints) await takeInWaiting(channel, isOverdue);
      if (this.isRandom)
        for (const { channel } of this.endpoints) channel.socket?.port?.balance?.(0);
      // What was published before the close must reach the subscribers before their end.
      settleTopics();
      return this.endpoints.map((endpoint) => endpoint.drain());
    }));
  }

  async stop(timeout: number): Promise<void> {
    const { endpoints } = this;
    let isOverdue = timeout === 0;
    let timer: Timer | undefined;
    const deadline = new Promise<void>((resolve) => {
      if (isOverdue) return resolve();
      timer = realClock.after(timeout, () => resolve(void (isOverdue = true)), {
        keepsAlive: true,
      });
    });
    this.onStop?.();
    try {
      await Promise.race([Promise.all(await this.beginClose(() => isOverdue)), deadline]);
    } finally {
      // The handlers may need the module until they have been removed.
      await Promise.all(endpoints.map((endpoint) => endpoint.cutOff()));
    }
    await Promise.race([
      Promise.all(endpoints.map((endpoint) => endpoint.whenFinished())),
      deadline,
    ]);
    timer?.cancel();
    for (const endpoint of endpoints) endpoint.countLosses();
    await this.module?.teardown?.();
  }
}
