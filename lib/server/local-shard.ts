import type { InetAddress } from '../channel';
import { realClock, type Timer, untilNextTurn } from '../common';
import {
  balanceByFlow,
  balanceRandomly,
  bindPort,
  countIn,
  initialize,
  launch,
  offerConnection,
  shareSeats,
  takeInWaiting,
  ticketOf,
} from '../transport/internal';
import { noteAllocation } from './allocation';
import { startCompiler } from './compilers';
import { startError } from './errors';
import { type Member, TcpMember, UdpMember } from './members';
import type { Service } from './options';
import { loadServiceModule, type ServiceModule } from './service-module';
import type { BindPlan, Bound, Offer, Place, Shard } from './shard';

/** Serves sockets on the thread that made it. */
export class LocalShard implements Shard {
  /** Set once `setup` has succeeded. */
  private module: ServiceModule | undefined;
  private readonly members: Member[] = [];
  /** That of each member. */
  private readonly places: Place[] = [];
  private isRandom = false;
  /** Resolves, once the members have been told to close, to the promises of their drains. */
  private closeBegun: Promise<Promise<void>[]> | undefined;
  private onStop: (() => void) | undefined;

  constructor(private readonly service: Service) {}

  async prepare(): Promise<void> {
    const { initializer, compiler, data } = this.service;
    if (typeof initializer === 'function') {
      this.module = { initializer };
      return;
    }
    let step = `Loading ${initializer}`;
    try {
      if (compiler) await startCompiler(compiler);
      const module = await loadServiceModule(initializer);
      step = `setup() of ${initializer}`;
      await module.setup?.(data);
      this.module = module;
    } catch (error) {
      throw startError(step, error);
    }
  }

  async open(place: Place): Promise<void> {
    const { index, counters, losses, seats } = place;
    const { protocol, data } = this.service;
    const context = Object.freeze({ index, data });
    const { initializer } = this.module!;
    const member = new (protocol === 'udp' ? UdpMember : TcpMember)(
      this.service,
      losses,
      (channel) => initializer(channel as never, context),
    );
    const { channel } = member;
    countIn(channel, counters);
    if (seats !== undefined) shareSeats(channel, seats);
    this.members.push(member);
    this.places.push(place);
    try {
      await initialize(channel, member.initializer);
    } catch (thrown) {
      const error = startError('The initializer', thrown);
      channel.abort(error);
      throw error;
    }
  }

  async bind({ address, claim, spreadOver }: BindPlan): Promise<Bound> {
    const { channel } = this.members.at(-1)!;
    await launch(channel, undefined, () => bindPort(channel, address, claim));
    this.isRandom = spreadOver !== undefined;
    // The balance belongs to the port's group of sockets, which exists once there are two. A server
    // that was killed may have left its own there.
    if (claim === 'join') {
      if (spreadOver === undefined) balanceByFlow(channel);
      else balanceRandomly(channel, spreadOver);
    }
    return { address: channel.localAddress as InetAddress, ticket: ticketOf(channel) };
  }

  async untilClosed(): Promise<void> {
    await this.members.at(-1)!.channel.closeFuture;
  }

  offer({ index, connection }: Offer): Promise<boolean> {
    const member = this.members[this.places.findIndex((place) => place.index === index)];
    return offerConnection(member.channel, connection);
  }

  refresh(): Promise<void> {
    this.members.forEach((member, i) => {
      member.channel.stats();
      noteAllocation(this.places[i].allocation, member.allocators());
    });
    return Promise.resolve();
  }

  reference(isReferenced: boolean): void {
    for (const { channel } of this.members) {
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
      for (const { channel } of this.members) await takeInWaiting(channel, isOverdue);
      if (this.isRandom) for (const { channel } of this.members) balanceByFlow(channel);
      return this.members.map((member) => member.drain());
    }));
  }

  async stop(timeout: number): Promise<void> {
    const { members } = this;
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
      await Promise.all(members.map((member) => member.cutOff()));
    }
    await Promise.race([Promise.all(members.map((member) => member.whenFinished())), deadline]);
    timer?.cancel();
    for (const member of members) member.countLosses();
    await this.module?.teardown?.();
  }
}
