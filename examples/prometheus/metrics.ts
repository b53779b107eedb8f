// Figures of millrace as prom-client metrics. Each is read at the scrape, so traffic pays nothing.
import { subscribe } from 'node:diagnostics_channel';
import type { ByteBufAllocator, SimpleChannelPool, TcpServer, UdpServer } from 'millrace';
import { Counter, Gauge, type Registry } from 'prom-client';

/** A name that ends in `_total` is a counter, and any other a gauge. */
type Figures<Source> = Record<string, [help: string, read: (source: Source) => number]>;

type StatsOf<S extends TcpServer | UdpServer> = Awaited<ReturnType<S['stats']>>[number];

/** Registers each figure, with one series for each of the sources, told apart by `label`. */
function register<Source>(
  registry: Registry,
  label: string,
  sources: () => Iterable<[string | number, Source]> | Promise<Iterable<[number, Source]>>,
  figures: Figures<Source>,
): void {
  for (const [suffix, [help, read]] of Object.entries(figures)) {
    const metric: Counter | Gauge = new (suffix.endsWith('_total') ? Counter : Gauge)({
      name: `millrace_${suffix}`,
      help,
      labelNames: [label],
      registers: [registry],
      async collect() {
        const entries = await sources();
        // A counter cannot be set, so it is brought to the total from zero.
        metric.reset();
        for (const [key, source] of entries) metric.inc({ [label]: key }, read(source));
      },
    });
  }
}

export function watchUdp(registry: Registry, server: UdpServer): void {
  register<StatsOf<UdpServer>>(registry, 'socket', async () => (await server.stats()).entries(), {
    udp_received_total: ['Datagrams received.', (s) => s.received],
    udp_sent_total: ['Datagrams sent.', (s) => s.sent],
    udp_received_bytes_total: ['Bytes received.', (s) => s.receivedBytes],
    udp_sent_bytes_total: ['Bytes sent.', (s) => s.sentBytes],
    udp_kernel_drops_total: ['Packets that the kernel dropped.', (s) => s.kernelDrops],
    udp_truncated_total: ['Datagrams dropped for their length.', (s) => s.truncated],
    udp_send_errors_total: ['Datagrams that could not be sent.', (s) => s.sendErrors],
    udp_reserved_bytes: ["Memory held by its thread's allocator.", (s) => s.reservedBytes],
  });
}

export function watchTcp(registry: Registry, server: TcpServer): void {
  register<StatsOf<TcpServer>>(registry, 'socket', async () => (await server.stats()).entries(), {
    tcp_connections: ['Connections that are open.', (s) => s.connections],
    tcp_accepted_total: ['Connections accepted.', (s) => s.accepted],
    tcp_accept_errors_total: ['Failures to accept.', (s) => s.acceptErrors],
    tcp_received_bytes_total: ['Bytes received.', (s) => s.receivedBytes],
    tcp_sent_bytes_total: ['Bytes sent.', (s) => s.sentBytes],
    tcp_reserved_bytes: ["Memory held by its thread's allocator.", (s) => s.reservedBytes],
  });
}

export function watchAllocators(registry: Registry, named: Record<string, ByteBufAllocator>): void {
  register<ByteBufAllocator>(registry, 'allocator', () => Object.entries(named), {
    allocator_active_buffers: ['Buffers not yet released.', (a) => a.metrics().activeBuffers],
    allocator_used_bytes: ['Memory set aside for those.', (a) => a.metrics().usedBytes],
    allocator_reserved_bytes: ['Memory held, in use or not.', (a) => a.metrics().reservedBytes],
  });
}

type Pool = Pick<
  SimpleChannelPool,
  'acquiredChannelCount' | 'idleChannelCount' | 'pendingAcquireCount'
>;

export function watchPools(registry: Registry, named: Record<string, Pool>): void {
  register<Pool>(registry, 'pool', () => Object.entries(named), {
    pool_acquired_channels: ['Channels that are lent.', (p) => p.acquiredChannelCount],
    pool_idle_channels: ['Channels that wait to be lent.', (p) => p.idleChannelCount],
    pool_pending_acquires: ['Acquires that wait for a channel.', (p) => p.pendingAcquireCount],
  });
}

/** Counts the `diagnostics_channel` events of this thread. */
export function watchEvents(registry: Registry): void {
  const events = new Counter({
    name: 'millrace_events_total',
    help: 'Binds, connects, closes, errors and leak reports.',
    labelNames: ['event'],
    registers: [registry],
  });
  for (const event of ['bind', 'connect', 'close', 'error', 'leak']) {
    events.inc({ event }, 0);
    subscribe(`millrace:${event}`, () => events.inc({ event }));
  }
}
