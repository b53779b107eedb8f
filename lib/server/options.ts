import { isAbsolute, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type {
  Channel,
  DatagramContent,
  DatagramOptions,
  DatagramPacket,
  InetAddress,
  ListenerOptions,
  StreamOptions,
} from '../channel';
import {
  anything,
  callback,
  either,
  integer,
  InvalidOptionError,
  milliseconds,
  object,
  oneOf,
  required,
  rule,
  type Rules,
} from '../common';
import type {
  DatagramChannel,
  DatagramStats,
  ListenerStats,
  SocketChannel,
  UdpSessionChannel,
  UdpSessionStats,
} from '../transport';
import { canSharePorts, usesClusterPort } from '../transport/internal';
import type { Compiler } from './compilers';
import { usableCores } from './cores';
import type { SocketStats } from './stats';

/** What an initializer is told about the socket that its channel belongs to. */
export interface InitializerContext<Data = unknown> {
  /** Which of the server's sockets it is, from 0. */
  readonly index: number;
  /** The server's option `data`, or in a worker thread a clone of it. */
  readonly data: Data;
}

/** The second argument of a module's `setup`. `Counts` is `DatagramStats` for a UDP server. */
export interface SetupContext<Counts = ListenerStats> {
  /** The same as the server's `stats()`: one entry for each socket, of every thread. */
  readonly stats: () => Promise<SocketStats<Counts>[]>;
}

/** The second argument of a server's initializer. `Counts` is `DatagramStats` for a UDP server. */
export interface ServerContext<Data = unknown, Counts = ListenerStats>
  extends InitializerContext<Data>, SetupContext<Counts> {}

/** Sets up a UDP socket or a TCP connection of a server, mostly by adding handlers. It may be async. */
export type ServerInitializer<C extends Channel, Data = unknown> = (
  channel: C,
  context: InitializerContext<Data>,
) => unknown;

/** The options that {@link bindUdp} and {@link bindTcp} share. */
export interface ServerOptions<
  C extends Channel,
  Data = unknown,
  Counts = C extends DatagramChannel
    ? DatagramStats
    : C extends SocketChannel
      ? ListenerStats
      : unknown,
> {
  /** By default every address, of both families if the machine has IPv6. */
  readonly host?: string;
  /** With 0, the default, the system picks one port for all the sockets. */
  readonly port?: number;
  /**
   * In place of `host` and `port`, an inherited socket that all the threads or sockets serve. Once
   * the server has started, it owns the descriptor.
   */
  readonly fd?: number;
  /**
   * Sets up each UDP socket or TCP connection. It can also be the path or URL of a module that
   * exports it as default. That module may export `setup(data, context)` and `teardown()` as well,
   * which are awaited once in each thread: before its sockets are bound, and after they are closed.
   */
  readonly initializer:
    ((channel: C, context: ServerContext<Data, Counts>) => unknown) | string | URL;
  /** For the initializer and `setup`. Each worker thread gets a structured clone. */
  readonly data?: Data;
  /** Worker threads, with a socket each; `'auto'` is one for each core, within a CPU quota. It needs a module. */
  readonly threads?: number | 'auto';
  /** Without `threads`, the sockets on the calling thread. 1 by default. */
  readonly sockets?: number;
  /**
   * `'flow'`, the default, keeps one sender on one socket, in order. `'random'` does not.
   *
   * - A sender can move to another thread when another server joins or leaves the port, or a
   *   handler closes a socket.
   * - The balance belongs to the port. It returns to `'flow'` when the `'random'` server closes, or
   *   when another server joins the port with `reusePort`.
   * - With `'random'`, datagrams that a sender on the same machine has joined with `gso` stay
   *   together.
   */
  readonly balance?: 'flow' | 'random';
  /**
   * Called when a worker dies or cannot be replaced. The default is to emit a warning.
   *
   * A worker that dies during `close()` is reported in the same way, but is not replaced. Its open
   * connections count in `cutConnections`, and `close()` still resolves.
   *
   * A process that has called `setuid` cannot bind its port again, so it keeps a dead worker's
   * socket even if nothing is waiting on it. If no new worker is ready within 3 s and others are
   * still serving, that socket is closed, unless it is a UDP socket with `balance: 'flow'`. A
   * worker that starts later shares another worker's socket. One UDP sender's datagrams can then
   * reach either worker, and both report that socket's `kernelDrops`.
   */
  readonly onWorkerError?: (error: Error, index: number) => void;
}

/** The options of {@link bindUdp}. */
export interface UdpServerOptions<Data = unknown> extends ServerOptions<DatagramChannel, Data> {
  /** For each socket. */
  readonly options?: DatagramOptions;
}

/** The options of {@link bindUdpSessions}. The initializer is called with each session. */
export interface UdpSessionServerOptions<Data = unknown> extends ServerOptions<
  UdpSessionChannel,
  Data,
  UdpSessionStats
> {
  /** For each socket. Those that every channel has, such as `maxConcurrency`, are for each session. */
  readonly options?: DatagramOptions;
  /** A sender must stay on one socket, so this cannot be `'random'`. */
  readonly balance?: 'flow';
  /**
   * A session ends when its sender has been silent for this many ms, and no call of its handlers is
   * running. What the server sends does not count. 60,000 by default; 0 is no limit.
   */
  readonly idleTimeout?: number;
  /** While a thread has this many sessions, its newcomers are refused. 65,536 by default. */
  readonly maxSessions?: number;
  /**
   * Decides about a datagram whose sender has no session. `true` opens one, which gets the datagram.
   * `false` drops the datagram, and bytes are sent back with no session. It must not be async, nor
   * release the packet. With `threads`, export `accept` from the initializer's module instead.
   *
   * It may return a slice of the packet's content without retaining it.
   */
  readonly accept?: (
    packet: DatagramPacket<InetAddress>,
    context: ServerContext<Data, UdpSessionStats>,
  ) => boolean | DatagramContent;
}

/** The options of {@link bindTcp}. */
export interface TcpServerOptions<Data = unknown> extends ServerOptions<SocketChannel, Data> {
  /** For the listeners. */
  readonly options?: ListenerOptions;
  /** For each connection. */
  readonly childOptions?: StreamOptions;
}

/** The options of {@link bindTcp} for a Unix socket. */
export interface UnixServerOptions<Data = unknown> extends Omit<
  TcpServerOptions<Data>,
  'host' | 'port' | 'fd' | 'balance'
> {
  /** The absolute path of a file that does not exist yet, or on Linux an abstract name after `\0`. */
  readonly path: string;
}

/** @internal */
export type AnyServerOptions = TcpServerOptions & { readonly path?: string };

/** The options of a server's `close`. */
export interface CloseOptions {
  /** How long to wait for work under way before it is cut off. 5000 ms by default. */
  readonly timeout?: number;
}

/** An initializer of either protocol. @internal */
export type ServiceInitializer = (channel: never, context: never) => unknown;

/** The function `accept` of a server with sessions. @internal */
export type ServiceAccept = (packet: DatagramPacket, context: never) => unknown;

/** What one thread needs to serve its sockets. With a module as initializer it can be cloned. @internal */
export interface Service {
  readonly protocol: 'udp' | 'tcp';
  /** A function, or the URL of a module. */
  readonly initializer: ServiceInitializer | string;
  /** What a worker thread must start before it loads the module. */
  readonly compiler?: Compiler;
  readonly data: unknown;
  readonly options: DatagramOptions & ListenerOptions;
  readonly childOptions: StreamOptions;
  /** Exists if each UDP sender gets a channel. */
  readonly sessions?: {
    readonly idleTimeout: number;
    readonly maxSessions: number;
    readonly accept: ServiceAccept | undefined;
  };
}

const MAX_SOCKETS = 1024;

const name = (expected: string): ReturnType<typeof rule> =>
  rule(expected, (value) => typeof value === 'string' && value !== '');
const url = rule('its URL', (value) => typeof (value as URL | null)?.href === 'string');

/** @internal */
export const UDP_RULES: Rules<UdpServerOptions> = {
  host: name('an IP address or a name'),
  port: integer(0, 65535),
  fd: integer(0, 2 ** 31 - 1),
  initializer: required(either(callback, name("a module's path"), url)),
  data: anything,
  threads: either(integer(1, MAX_SOCKETS), oneOf('auto')),
  sockets: integer(1, MAX_SOCKETS),
  balance: oneOf('flow', 'random'),
  onWorkerError: callback,
  options: object,
};

/** @internal */
export const SESSION_RULES: Rules<UdpSessionServerOptions> = {
  ...UDP_RULES,
  balance: rule("'flow', which keeps each sender with its session", (value) => value === 'flow'),
  idleTimeout: milliseconds,
  // A Map holds no more entries than this.
  maxSessions: integer(1, 2 ** 24),
  accept: callback,
};

/** @internal */
export const TCP_RULES: Rules<AnyServerOptions> = {
  ...UDP_RULES,
  path: name("a Unix socket's path"),
  childOptions: object,
};

/**
 * Throws if the options ask for a Unix socket, and names the `bootstrap` that can bind one.
 * @internal
 */
export function refusePath(owner: string, config: object, bootstrap: string): void {
  if (!object.accepts(config) || !Object.hasOwn(config, 'path')) return;
  throw new InvalidOptionError(
    'path',
    `${owner}: unknown option 'path'. For a Unix socket, use ${bootstrap}.bind({ path })`,
  );
}

const refuser =
  (owner: string) =>
  (option: string, reason: string): never => {
    throw new InvalidOptionError(option, `${owner}: option "${option}" ${reason}`);
  };

/** Throws if the options would split a sender's datagrams among several tables of sessions. @internal */
export function checkSessions(owner: string, config: UdpSessionServerOptions): void {
  const refuse = refuser(owner);
  const { accept, fd, options = {}, sockets, threads } = config;
  const split = "a sender's datagrams would go to whoever is free, and not to its session";
  if (fd !== undefined && (threads ?? sockets ?? 1) !== 1) {
    refuse('fd', `cannot go with several threads or sockets: ${split}`);
  }
  if (fd === undefined && usesClusterPort(options)) {
    refuse(
      'reusePort',
      `or "exclusive" is needed in a cluster's worker. On its one socket, ${split}`,
    );
  }
  if (accept !== undefined && threads !== undefined) {
    refuse('accept', "cannot cross threads. Export accept from the initializer's module");
  }
}

/** Throws if options that are valid separately conflict with each other. @internal */
export function checkCombination(owner: string, config: AnyServerOptions): void {
  const refuse = refuser(owner);
  if (config.path !== undefined) {
    // A worker's replacement may bind the path again, after the working directory has changed.
    if (!isAbsolute(config.path) && !config.path.startsWith('\0')) {
      refuse(
        'path',
        'must be absolute. Pass it through path.resolve(), or use new ServerBootstrap({ initializer }).bind({ path })',
      );
    }
    for (const option of ['host', 'port', 'fd'] as const) {
      if (config[option] !== undefined)
        refuse('path', `cannot go with ${option}: give one address`);
    }
    if (config.balance !== undefined) {
      refuse('balance', 'cannot go with path: there is one socket, which whoever is free reads');
    }
    if (config.options?.reusePort) {
      refuse('reusePort', 'cannot go with path: only one server can bind a Unix socket');
    }
  }
  if (config.balance === 'random' && config.options?.reusePort) {
    refuse('balance', "cannot be 'random' with reusePort: the port's other servers would starve");
  }
  if (config.fd !== undefined && (config.host !== undefined || config.port !== undefined)) {
    refuse('fd', 'cannot go with host or port: the socket has its address already');
  }
  if (config.fd !== undefined && config.balance !== undefined) {
    refuse('balance', 'cannot go with fd: there is one socket, which whoever is free reads');
  }
  if (config.threads === undefined) return;
  if (config.sockets !== undefined)
    refuse('sockets', 'cannot go with threads, which have one each');
  if (typeof config.initializer === 'function') {
    refuse('initializer', 'must be the path or URL of a module, for worker threads to load');
  }
  if (config.options?.allocator || config.childOptions?.allocator) {
    refuse('allocator', 'cannot cross threads. Have the initializer call channel.setOption');
  }
}

/** @internal */
export function socketCount({ threads, sockets }: TcpServerOptions): number {
  if (!canSharePorts) return 1;
  return threads === 'auto' ? Math.min(usableCores(), MAX_SOCKETS) : (threads ?? sockets ?? 1);
}

/** A relative path starts from the working directory, as it does for a `Worker`. @internal */
export function moduleUrl(module: string | URL): string {
  if (typeof module !== 'string') return module.href;
  if (/^(file|data):/.test(module)) return module;
  return pathToFileURL(resolve(module)).href;
}
