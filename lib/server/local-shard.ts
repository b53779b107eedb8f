import type { Channel, InetAddress } from '../channel';
import { realClock, sleep, untilNextTurn } from '../common';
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

/** While closing, how many milliseconds pass between looks at what is left. */
const DRAIN_INTERVAL = 2;
/** The same while retiring, which lasts as long as the connections do. */
const RETIRE_INTERVAL = 50;
/** How many turns of the event loop a channel's last bytes get. Each write through TLS takes one. */
const LAST_TURNS = 16;

/** Serves sockets on the thread that made it. */
export class LocalShard implements Shard {
  /** Set once `setup` has succeeded. */
  private module: ServiceModule | undefined;
  private readonly members: Member[] = [];
  /** That of each member. */
  private readonly places: Place[] = [];
  private isRandom = false;
  private closeBegun: Promise<void> | undefined;
  private isStopping = false;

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

  async retire(): Promise<void> {
    await this.beginClose();
    while (!this.isStopping && this.members.filter((member) => !member.isDrained()).length > 0) {
      await sleep(RETIRE_INTERVAL);
    }
  }

  private beginClose(isOverdue = (): boolean => false): Promise<void> {
    // A handler may be the caller, and must have returned before the next event.
    return (this.closeBegun ??= untilNextTurn().then(async () => {
      for (const { channel } of this.members) await takeInWaiting(channel, isOverdue);
      if (this.isRandom) for (const { channel } of this.members) balanceByFlow(channel);
      for (const member of this.members) member.beginClose();
    }));
  }

  async stop(timeout: number): Promise<void> {
    this.isStopping = true;
    const { members } = this;
    let isOverdue = timeout === 0;
    const deadline = realClock.after(timeout, () => (isOverdue = true));
    const waitWhile = async (isBusy: () => boolean): Promise<void> => {
      while (isBusy() && !isOverdue) await sleep(DRAIN_INTERVAL);
    };
    try {
      await this.beginClose(() => isOverdue);
      let busy = members;
      await waitWhile(() => (busy = busy.filter((member) => !member.isDrained())).length > 0);
    } finally {
      await closeAll(members.flatMap((member) => member.endDrain()));
    }
    // The handlers are removed a turn after the close, and may need the module until then.
    await untilNextTurn();
    await waitWhile(() => members.some(({ isFinishing }) => isFinishing));
    deadline.cancel();
    for (const member of members) member.countLosses();
    await this.module?.teardown?.();
  }
}

/** Handlers hear of the close, so they can send a trailer, but can put it off only by `LAST_TURNS`. */
async function closeAll(channels: Channel[]): Promise<void> {
  for (const channel of channels) {
    if (channel.isOpen) channel.core.scope.runInAsyncScope(() => void channel.close());
  }
  for (let turns = 0; turns < LAST_TURNS && channels.some(({ isOpen }) => isOpen); turns++) {
    await untilNextTurn();
  }
  for (const channel of channels) channel.abort();
}
