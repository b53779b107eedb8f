import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Channel, InetAddress } from '../channel';
import { launch } from '../transport/bootstrap';
import { checked } from '../transport/errors';
import { initialize } from '../transport/initializer';
import { native } from '../transport/epoll/tables';
import { startError } from './errors';
import { type Member, TcpMember, UdpMember } from './members';
import type { Service } from './options';
import { loadServiceModule, type ServiceModule } from './service-module';
import type { BindPlan, Place, Shard } from './shard';

/** While closing, how many milliseconds pass between looks at what is left. */
const DRAIN_INTERVAL = 2;
/** How many turns of the event loop a channel's last bytes get. Each write through TLS takes one. */
const LAST_TURNS = 16;

/** Serves sockets on the thread that made it. */
export class LocalShard implements Shard {
  /** Set once `setup` has succeeded. */
  private module: ServiceModule | undefined;
  private readonly members: Member[] = [];

  constructor(private readonly service: Service) {}

  async prepare(): Promise<void> {
    const { initializer, data } = this.service;
    if (typeof initializer === 'function') {
      this.module = { initializer };
      return;
    }
    let step = `Loading ${initializer}`;
    try {
      const module = await loadServiceModule(initializer);
      step = `setup() of ${initializer}`;
      await module.setup?.(data);
      this.module = module;
    } catch (error) {
      throw startError(step, error);
    }
  }

  async open({ index, counters }: Place): Promise<void> {
    const { protocol, data } = this.service;
    const context = Object.freeze({ index, data });
    const { initializer } = this.module!;
    const member = new (protocol === 'udp' ? UdpMember : TcpMember)(this.service, (channel) =>
      initializer(channel as never, context),
    );
    const { channel } = member;
    channel.counters = counters;
    this.members.push(member);
    try {
      await initialize(channel, member.initializer);
    } catch (thrown) {
      const error = startError('The initializer', thrown);
      channel.closeNow(error);
      throw error;
    }
  }

  async bind({ host, port, role, spreadOver }: BindPlan): Promise<InetAddress> {
    const { channel } = this.members.at(-1)!;
    channel.setOption('reusePort', role === 'join');
    await launch(channel, undefined, () => channel.bind({ host, port }));

    const { socket } = channel;
    if (socket === undefined) throw channel.closedChannelError();
    if (role === 'first') socket.set('SO_REUSEPORT', true);
    // The program belongs to the group, which exists once there are two.
    if (role === 'join' && spreadOver !== undefined) {
      checked(native.balanceRandomly(socket.fd, spreadOver), 'setsockopt', 'for random balance');
    }
    return channel.localAddress as InetAddress;
  }

  refresh(): Promise<void> {
    for (const { channel } of this.members) channel.stats();
    return Promise.resolve();
  }

  reference(isReferenced: boolean): void {
    for (const { channel } of this.members) {
      if (isReferenced) channel.ref();
      else channel.unref();
    }
  }

  async stop(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    // A handler may be the caller, and must have returned before the next event.
    await nextTurn();
    try {
      for (const member of this.members) member.beginClose();
      let busy = this.members;
      while ((busy = busy.filter((member) => !member.isDrained())).length > 0) {
        if (performance.now() >= deadline) break;
        await sleep(DRAIN_INTERVAL);
      }
    } finally {
      await closeAll(this.members.flatMap((member) => [...member.remaining(), member.channel]));
    }
    // The handlers are removed a turn after the close, and may need the module until then.
    await nextTurn();
    while (this.members.some(({ isFinishing }) => isFinishing) && performance.now() < deadline) {
      await sleep(DRAIN_INTERVAL);
    }
    await this.module?.teardown?.();
  }
}

/** Handlers hear of the close, so they can send a trailer, but can put it off only by `LAST_TURNS`. */
async function closeAll(channels: Channel[]): Promise<void> {
  for (const channel of channels) {
    if (channel.isOpen) channel.scope.runInAsyncScope(() => void channel.close());
  }
  for (let turns = 0; turns < LAST_TURNS && channels.some(({ isOpen }) => isOpen); turns++) {
    await nextTurn();
  }
  for (const channel of channels) channel.closeNow();
}
