import { ByteBufAllocator, PooledByteBufAllocator } from '../buffer';
import {
  boolean,
  either,
  integer,
  milliseconds,
  object,
  type Rule,
  rule,
  type Rules,
  text,
} from '../common';

/** The pending bytes at which a channel stops being writable, and starts again. */
export interface WaterMark {
  /** It is writable again below this many bytes. */
  readonly low: number;
  /** It is unwritable above this many bytes. */
  readonly high: number;
}

/** The options of every kind of channel. */
export interface CommonOptions {
  /** Whether to read without being asked. On by default; when off, each `read()` reads once. */
  readonly autoRead?: boolean;
  /** Where its buffers come from. `PooledByteBufAllocator.DEFAULT` by default. */
  readonly allocator?: ByteBufAllocator;
  /** Unwritable above `high` pending bytes, writable again below `low`. 32 and 64 KiB by default. */
  readonly writeBufferWaterMark?: WaterMark;
  /** Writes that would take the pending bytes above this fail. 256 MiB by default. */
  readonly maxPendingBytes?: number;
  /**
   * How many calls of one handler's async `channelRead` may be unsettled. 1024 by default.
   *
   * Further messages wait, ahead of later errors and of the end of the input. If the channel
   * closes, they are released undelivered. A message that a decoder emits at the close is delivered
   * even above the limit, unless older messages were still waiting.
   */
  readonly maxConcurrency?: number;
  /**
   * Whether a flush may wait briefly for others, to share their system calls. On by default.
   *
   * If a flush waits, a buffer that you have retained, or that wraps your own memory, is copied.
   */
  readonly joinFlushes?: boolean;
}

/** The options of every socket. */
export interface SocketOptions extends CommonOptions {
  /** Share the port with other sockets that ask to. Only before binding. */
  readonly reusePort?: boolean;
  /**
   * In a worker of `node:cluster`, bind a port of its own and not the one that workers share.
   *
   * Without it, these rules apply to the shared port:
   *
   * - Unix datagram sockets and abstract names are never shared.
   * - With `threads`, a worker's threads take its connections in turn, or all read the one UDP
   *   socket. `balance` has no effect. On the portable transport, the module runs on the main
   *   thread.
   * - A UDP socket's options, multicast groups and `kernelDrops` are common to all workers.
   * - A bind after the worker has disconnected rejects with an `IllegalStateError`.
   * - A listener's kernel options have no effect, and `fastOpen` and `freeBind` need `exclusive` or
   *   `reusePort`.
   * - A UDP client always gets a port of its own.
   *
   * With `exclusive`, the primary gets no `'listening'` event, and a disconnect does not close the
   * server.
   */
  readonly exclusive?: boolean;
  /** Only before binding. On by default for TCP listeners, and otherwise off. */
  readonly reuseAddress?: boolean;
  /** In bytes. `getOption` reads back what the kernel made of it: capped, then doubled. */
  readonly recvBufferSize?: number;
  /** The size of the kernel's send buffer in bytes, which is read back as `recvBufferSize` is. */
  readonly sendBufferSize?: number;
  /** Keep an IPv6 socket from serving IPv4 too. Only before binding. */
  readonly ipv6Only?: boolean;
  /** Allow binding an IP address that this machine does not have yet. Only before binding. */
  readonly freeBind?: boolean;
  /** The type of service, or traffic class, of packets sent. */
  readonly tos?: number;
  /** The time to live, or hop limit, of unicast packets sent. */
  readonly ttl?: number;
}

/** The options of a UDP or Unix datagram socket. */
export interface DatagramOptions extends SocketOptions {
  /** Allow sending to broadcast addresses. Off by default. */
  readonly broadcast?: boolean;
  /**
   * Send a run of equal datagrams to one peer as one. On by default, where the kernel can.
   *
   * If the kernel or the network card refuses `gso`, the same datagrams are sent one by one, and
   * `getOption('gso')` becomes false. The option needs Linux 4.18.
   */
  readonly gso?: boolean;
  /**
   * Let the kernel hand over a run of datagrams as one. Handlers still see each. Off by default.
   *
   * `gro` cannot be turned off once the channel is bound, and needs Linux 5.0. A run of datagrams
   * that the kernel drops counts only once in `kernelDrops`.
   *
   * It stays on an inherited socket once any process has set it. Only the native transport can
   * split the joined datagrams, so restart the socket unit before you change to the portable one.
   */
  readonly gro?: boolean;
  /** Longer datagrams are dropped, and counted as `truncated`. By default every UDP datagram fits. */
  readonly maxDatagramSize?: number;
  /** The time to live, or hop limit, of multicast packets sent. 1 by default. */
  readonly multicastTtl?: number;
  /** Whether this machine's own members of a group get what is sent to it. On by default. */
  readonly multicastLoopback?: boolean;
  /** The interface that multicast leaves by: its name, or one of its addresses. */
  readonly multicastInterface?: string;
}

/** Times are in milliseconds, and are rounded up to seconds. */
export interface KeepAlive {
  /** How long a connection is silent before the first probe. */
  readonly initialDelay?: number;
  /** The time between probes. */
  readonly interval?: number;
  /** How many unanswered probes end the connection. */
  readonly probes?: number;
}

/** The options of a TCP or Unix stream connection. */
export interface StreamOptions extends SocketOptions {
  /** Send small writes at once. On by default. */
  readonly noDelay?: boolean;
  /** Probe a silent peer, and end the connection if it has gone. Off by default. */
  readonly keepAlive?: boolean | KeepAlive;
  /** Stay open for writing after the peer has finished. Off by default. */
  readonly allowHalfOpen?: boolean;
  /** For the whole attempt, over every address of a name. 30 s by default; 0 is no limit. */
  readonly connectTimeout?: number;
  /**
   * How long the peer of a connection that is ending may make no progress, before the connection is
   * reset. 30 s by default; 0 is no limit.
   *
   * `drainTimeout` does not limit a slow call, or a half-close that you have begun with
   * `shutdownOutput()`.
   */
  readonly drainTimeout?: number;
  /**
   * How many milliseconds sent data may go unacknowledged before the connection fails with
   * `ETIMEDOUT`. With 0, the default, the kernel retries for about 15 minutes.
   *
   * `userTimeout` also limits each attempt to connect, and ends a connection whose peer has stopped
   * reading for that long.
   */
  readonly userTimeout?: number;
  /**
   * The kernel takes no more writes while this many bytes in its buffer have yet to be sent.
   *
   * `getOption('notSentLowWater')` gives 0 while the system's value applies.
   */
  readonly notSentLowWater?: number;
  /**
   * For a client: send what was flushed before the connect in its first packet (TCP Fast Open).
   * The server may get those bytes twice. A number counts as `true`. Only before connecting.
   *
   * `connect` still resolves only when the handshake is complete. So a refusal rejects it,
   * `connectTimeout` applies, and the next address of a name is tried with the same bytes. If
   * nothing was flushed, the connect is an ordinary one.
   */
  readonly fastOpen?: boolean | number;
}

/** The options of a listening socket. */
export interface ListenerOptions extends SocketOptions {
  /** How many connections may wait to be accepted. 4096 by default; the kernel caps it. */
  readonly backlog?: number;
  /**
   * While this many connections are open, new ones are closed at once and counted as `refused`. For
   * `bindTcp` it covers all the threads and sockets together. By default there is no limit.
   *
   * With `bindTcp`, give `maxConnections` in `options`. `setOption` on one of the server's
   * listeners affects only that listener.
   */
  readonly maxConnections?: number;
  /**
   * Accept data in a connection's first packet (TCP Fast Open). A number says how many such
   * connections may await the end of their handshake; `true` is 256. Only before binding.
   */
  readonly fastOpen?: boolean | number;
}

/** The options of all kinds of channel together, as `getOption` and `setOption` name them. */
export type ChannelOptions = DatagramOptions & StreamOptions & ListenerOptions;

/** The options of a channel, with the defaults filled in. */
export type Settings = ChannelOptions & Required<CommonOptions>;

export const COMMON_DEFAULTS: Required<CommonOptions> = {
  autoRead: true,
  allocator: PooledByteBufAllocator.DEFAULT,
  writeBufferWaterMark: Object.freeze({ low: 32 * 1024, high: 64 * 1024 }),
  maxPendingBytes: 256 * 1024 * 1024,
  maxConcurrency: 1024,
  joinFlushes: true,
};

/** An option's value as it is now, so that a later change to an object cannot pass the checks by. */
export function snapshot(name: string, value: unknown): unknown {
  if (name === 'writeBufferWaterMark') {
    const { low, high } = value as WaterMark;
    return Object.freeze({ low, high });
  }
  return name === 'keepAlive' && typeof value === 'object' ? Object.freeze({ ...value }) : value;
}

const size = integer(0, Number.MAX_SAFE_INTEGER);

export const COMMON_RULES: Rules<CommonOptions> = {
  autoRead: boolean,
  allocator: rule('a ByteBufAllocator', (value) => value instanceof ByteBufAllocator),
  writeBufferWaterMark: rule('{ low, high }, integers with 0 <= low <= high', (value) => {
    if (!object.accepts(value)) return false;
    const { low, high, ...rest } = value as WaterMark;
    return size.accepts(low) && size.accepts(high) && low <= high && !Object.keys(rest).length;
  }),
  maxPendingBytes: integer(1, Number.MAX_SAFE_INTEGER),
  maxConcurrency: integer(1, 2 ** 31 - 1),
  joinFlushes: boolean,
};

const positiveInt = integer(1, 2 ** 31 - 1);

const SOCKET_RULES: Rules<SocketOptions> = {
  ...COMMON_RULES,
  reusePort: boolean,
  exclusive: boolean,
  reuseAddress: boolean,
  recvBufferSize: positiveInt,
  sendBufferSize: positiveInt,
  ipv6Only: boolean,
  freeBind: boolean,
  tos: integer(0, 255),
  ttl: integer(1, 255),
};

export const DATAGRAM_RULES: Rules<DatagramOptions> = {
  ...SOCKET_RULES,
  broadcast: boolean,
  gso: boolean,
  gro: boolean,
  maxDatagramSize: integer(1, 4 * 1024 * 1024),
  multicastTtl: integer(0, 255),
  multicastLoopback: boolean,
  multicastInterface: text,
};

/** The kernel's limits. */
const KEEP_ALIVE_RULES: Readonly<Record<string, Rule | undefined>> = {
  initialDelay: integer(1, 32_767_000),
  interval: integer(1, 32_767_000),
  probes: integer(1, 127),
};

const keepAlive = rule(
  '{ initialDelay?, interval?, probes? }, with times from 1 to 32767000 and 1 to 127 probes',
  (value) =>
    object.accepts(value) &&
    !Array.isArray(value) &&
    Object.entries(value as object).every(
      ([name, each]) => each === undefined || KEEP_ALIVE_RULES[name]?.accepts?.(each),
    ),
);

const fastOpen = either(boolean, positiveInt);

export const STREAM_RULES: Rules<StreamOptions> = {
  ...SOCKET_RULES,
  noDelay: boolean,
  keepAlive: either(boolean, keepAlive),
  allowHalfOpen: boolean,
  connectTimeout: milliseconds,
  drainTimeout: milliseconds,
  userTimeout: integer(0, 2 ** 31 - 1),
  notSentLowWater: positiveInt,
  fastOpen,
};

export const LISTENER_RULES: Rules<ListenerOptions> = {
  ...SOCKET_RULES,
  backlog: positiveInt,
  maxConnections: positiveInt,
  fastOpen,
};

export const ALL_RULES: Rules<ChannelOptions> = {
  ...DATAGRAM_RULES,
  ...STREAM_RULES,
  ...LISTENER_RULES,
};
