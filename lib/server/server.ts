import type { InetAddress, SocketAddress, UnixAddress } from '../channel';
import { checkOptions, milliseconds, toError, untilNextTurn, warn } from '../common';
import { settleTopics } from '../topic/internal';
import type { DatagramStats, ListenerStats, UdpSessionStats } from '../transport';
import {
  usesClusterPort,
  canSharePorts,
  childSettings,
  datagramSettings,
  datagramStats,
  listenerSettings,
  listenerStats,
  parseAddress,
  sessionStats,
} from '../transport/internal';
import { lossStats, warnOfLosses } from './losses';
import {
  type AnyServerOptions,
  checkCombination,
  checkSessions,
  type CloseOptions,
  moduleUrl,
  refusePath,
  type Service,
  type ServiceAccept,
  SESSION_RULES,
  socketCount,
  TCP_RULES,
  type TcpServerOptions,
  UDP_RULES,
  type UdpServerOptions,
  type UdpSessionServerOptions,
  type UnixServerOptions,
} from './options';
import { SocketGroup } from './socket-group';
import type { SocketStats } from './stats';

const CLOSE_TIMEOUT = 5000;
const IDLE_TIMEOUT = 60_000;
const MAX_SESSIONS = 65_536;

/** Sockets that serve one port or path, from {@link bindUdp}, {@link bindUdpSessions} or {@link bindTcp}. */
export class Server<Counts, Local extends SocketAddress = InetAddress> {
  /** Where it is bound, with the port that the system picked if it was asked for port 0. */
  readonly address: Local;
  readonly #group: SocketGroup;
  #closed: Promise<void> | undefined;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(group: SocketGroup);
  constructor(group: SocketGroup) {
    this.address = group.address as Local;
    this.#group = group;
  }

  /**
   * One entry for each socket. It still works after the close.
   *
   * A worker that is stuck delays `stats()` by about a second, and its `kernelDrops` is then out of
   * date.
   */
  async stats(): Promise<SocketStats<Counts>[]> {
    return (await this.#group.stats()) as SocketStats<Counts>[];
  }

  /**
   * Takes no new datagrams or connections, and waits up to `timeout` for those that it has. Then it
   * closes everything, and awaits `teardown`. What that loses is counted in `stats()`, and gets one
   * warning. A second call waits for the first.
   *
   * - `close()` rejects if a `teardown` fails, or if a worker is still busy 5 s after the timeout.
   *   Everything is closed by then.
   * - A handler that is added late, for example after a PROXY header, can miss
   *   `ServerClosingEvent`.
   * - A `for await` loop may still hold messages after its channel has closed. Await the loop in
   *   the initializer, so that the close waits for it.
   */
  async close(options: CloseOptions = {}): Promise<void> {
    const { timeout = CLOSE_TIMEOUT } = checkOptions('close', options, { timeout: milliseconds });
    await (this.#closed ??= this.#stop(timeout));
  }

  async #stop(timeout: number): Promise<void> {
    const losses = this.#group.slots.map((slot) => slot.losses);
    const known = lossStats(losses);
    settleTopics();
    try {
      await this.#group.stop(timeout);
    } finally {
      warnOfLosses(
        `The server on ${this.address.path ?? `port ${this.address.port}`} closed with work left`,
        lossStats(losses, known),
        `close() waits up to its timeout, here ${timeout} ms, and ServerClosingEvent tells handlers to finish`,
      );
      // Node prints a warning a tick later, and the caller may exit at once.
      await untilNextTurn();
    }
  }

  /** Lets the server keep the process alive, as it does by default. */
  ref(): this {
    this.#group.reference(true);
    return this;
  }

  /** Lets the process end although the server is open. */
  unref(): this {
    this.#group.reference(false);
    return this;
  }

  /** The same as `close()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** What {@link bindUdp} resolves to. */
export type UdpServer = Server<DatagramStats>;
/** What {@link bindUdpSessions} resolves to. */
export type UdpSessionServer = Server<UdpSessionStats>;
/** What {@link bindTcp} resolves to. */
export type TcpServer = Server<ListenerStats>;
/**
 * What {@link bindTcp} resolves to when it is given a `path`.
 *
 * The socket outlives a dead worker: new connections go to the other workers, or wait for the
 * replacement. On the portable transport, which has one worker, connecting fails until the
 * replacement has bound the path again.
 */
export type UnixServer = Server<ListenerStats, UnixAddress>;

async function start(
  owner: string,
  protocol: Service['protocol'],
  config: AnyServerOptions,
  readCounters: (counters: Float64Array) => object,
  sessions?: Service['sessions'],
): Promise<SocketGroup> {
  checkCombination(owner, config);
  const { host, port = 0, path, fd, initializer, data, options, childOptions } = config;
  const address = path === undefined ? { host, port } : { path };
  // Validate the address before any thread is started or any module is set up.
  parseAddress(address, '::');
  // Node's own sockets reach a cluster's port only from the main thread, and would close an
  // inherited socket with a worker that dies.
  const canUseThreads = canSharePorts || (fd === undefined && !usesClusterPort(options ?? {}));
  const group = new SocketGroup({
    service: {
      protocol,
      initializer: typeof initializer === 'function' ? initializer : moduleUrl(initializer),
      data,
      options: { ...options },
      childOptions: { ...childOptions },
      sessions,
    },
    address,
    fd,
    size: socketCount(config),
    isThreaded: config.threads !== undefined && canUseThreads,
    isRandom: config.balance === 'random',
    readCounters,
    onWorkerError: config.onWorkerError,
  });
  await group.start();
  return group;
}

function closeAfter<S extends Server<unknown, SocketAddress>>(
  disconnect: Promise<void>,
  server: S,
): S {
  disconnect
    .then(() => server.close())
    .catch((error) => {
      warn('MILLRACE_TEARDOWN_FAILED', 'A server that closed at a disconnect', toError(error));
    });
  return server;
}

/** Serves a UDP port with one or more sockets. If any of them fails to start, none stays open. */
export async function bindUdp<Data = undefined>(
  config: UdpServerOptions<Data>,
): Promise<UdpServer> {
  refusePath('bindUdp', config, 'new Bootstrap({ channel: DatagramChannel, initializer })');
  checkOptions('bindUdp', config, UDP_RULES);
  datagramSettings(config.options ?? {});
  const group = await start('bindUdp', 'udp', config as never, datagramStats);
  return closeAfter(group.clusterDisconnected, new Server<DatagramStats>(group));
}

/**
 * As {@link bindUdp}, but each sender gets a channel of its own, which the initializer sets up.
 *
 * - A busy session never holds up the others, and a dead worker loses only its own sessions.
 * - A sender that writes to two local addresses has two sessions. The portable transport cannot
 *   tell them apart, nor choose a reply's source, so bind a single address there.
 * - `server.close()` refuses newcomers, fires `ServerClosingEvent` on each session, and then calls
 *   its `end()`.
 * - A datagram that cannot be sent does not end its session. A chain's `onError` gets the error,
 *   but cannot reply.
 * - A frame decoder joins datagrams as if they were a stream, so a lost one corrupts its frames.
 */
export async function bindUdpSessions<Data = undefined>(
  config: UdpSessionServerOptions<Data>,
): Promise<UdpSessionServer> {
  const owner = 'bindUdpSessions';
  checkOptions(owner, config, SESSION_RULES);
  datagramSettings(config.options ?? {});
  checkSessions(owner, config as UdpSessionServerOptions);
  const { idleTimeout = IDLE_TIMEOUT, maxSessions = MAX_SESSIONS } = config;
  const sessions = { idleTimeout, maxSessions, accept: config.accept as ServiceAccept | undefined };
  const group = await start(owner, 'udp', config as never, sessionStats, sessions);
  return closeAfter(group.clusterDisconnected, new Server<UdpSessionStats>(group));
}

/** Serves a Unix socket, and removes its file at the close. All threads share the one socket. */
export function bindTcp<Data = undefined>(config: UnixServerOptions<Data>): Promise<UnixServer>;
/** Serves a TCP port with one or more listeners. If any of them fails to start, none stays open. */
export function bindTcp<Data = undefined>(config: TcpServerOptions<Data>): Promise<TcpServer>;
export async function bindTcp(
  config: AnyServerOptions,
): Promise<Server<ListenerStats, SocketAddress>> {
  checkOptions('bindTcp', config, TCP_RULES);
  listenerSettings(config.options ?? {});
  childSettings(config.childOptions ?? {});
  const hasLimit = config.options?.maxConnections !== undefined;
  const group = await start('bindTcp', 'tcp', config, (counters) =>
    listenerStats(counters, hasLimit),
  );
  // As with a net.Server, a cluster disconnect lets open connections finish.
  const retired = group.clusterDisconnected.then(() => group.retire());
  return closeAfter(retired, new Server<ListenerStats, SocketAddress>(group));
}
