import type { LookupFunction } from 'node:net';
import type {
  Address,
  Channel,
  ChannelFuture,
  DatagramOptions,
  ListenerOptions,
  StreamOptions,
} from '../../channel';
import type { Settings } from '../../channel/internal';
import {
  AbortError,
  abortSignal,
  callback,
  checkOptions,
  object,
  onAbort,
  required,
  rule,
  toError,
  UnsupportedOperationError,
} from '../../common';
import { DatagramChannel } from '../datagram/datagram-channel';
import type { InheritedSocket } from '../sharing/inherited';
import { type ChannelInitializer, initialize } from './initializer';
import { childSettings, datagramSettings, listenerSettings, streamSettings } from './settings';
import type { DatagramTransport } from '../datagram/datagram-transport';
import type { StreamTransport } from '../stream/stream-transport';
import { ServerSocketChannel } from '../stream/server-socket-channel';
import { SocketChannel } from '../stream/socket-channel';

/** The options of a {@link Bootstrap}. */
export interface BootstrapOptions<C extends Channel> {
  /** `SocketChannel`, which is the default, or `DatagramChannel`. */
  readonly channel?: new () => C;
  /** The options for each channel. */
  readonly options?: C extends DatagramChannel ? DatagramOptions : StreamOptions;
  /** Runs for each channel before it binds or connects. An error fails the bind or connect. */
  readonly initializer?: ChannelInitializer<C>;
  /** Resolves host names, in place of `dns.lookup`. */
  readonly lookup?: LookupFunction;
}

/** The options of one call of `connect`. */
export interface ConnectOptions {
  /** Aborts the attempt. It has no effect once the channel is connected. */
  readonly signal?: AbortSignal;
  /** The address to connect from. */
  readonly localAddress?: Address;
}

/** The options of a {@link ServerBootstrap}. */
export interface ServerBootstrapOptions {
  /** The options for the listener. */
  readonly options?: ListenerOptions;
  /** The options for each connection. */
  readonly childOptions?: StreamOptions;
  /** Runs for each connection. If it fails, that connection is closed. */
  readonly initializer: ChannelInitializer<SocketChannel>;
}

const channelClass = rule(
  'SocketChannel or DatagramChannel',
  (value) => value === SocketChannel || value === DatagramChannel,
);

/**
 * Initializes a new channel and then starts it with `operation`. Whatever fails, the channel is
 * closed before the promise rejects.
 */
export async function launch<C extends Channel>(
  channel: C,
  initializer: ChannelInitializer<C> | undefined,
  operation: () => ChannelFuture,
  signal?: AbortSignal,
): Promise<C> {
  let stopWatching: (() => void) | undefined;
  try {
    await new Promise<void>((resolve, reject) => {
      let isSettled = false;
      const settle = ({ cause }: ChannelFuture): void => {
        isSettled = true;
        if (cause) reject(cause);
        else resolve();
      };
      const start = (): void => void operation().addListener(settle);
      const abort = (): void => {
        if (isSettled) return;
        const error = new AbortError(signal!);
        reject(error);
        channel.abort(error);
      };
      if (signal?.aborted) return abort();
      stopWatching = signal && onAbort(signal, abort);
      const pending = initialize(channel, initializer);
      if (pending === undefined) start();
      else pending.then(start).catch(reject);
    });
    return channel;
  } catch (error) {
    channel.abort(toError(error));
    throw error;
  } finally {
    stopWatching?.();
  }
}

/** Makes channels on this thread: connections, and datagram sockets. It can be used many times. */
export class Bootstrap<C extends Channel = SocketChannel> {
  readonly #type: new (options: object) => C;
  readonly #options: object;
  readonly #initializer: ChannelInitializer<C> | undefined;
  readonly #lookup: LookupFunction | undefined;

  constructor(config: BootstrapOptions<C> = {}) {
    const rules = {
      channel: channelClass,
      options: object,
      initializer: callback,
      lookup: callback,
    };
    const { channel, options = {}, initializer, lookup } = checkOptions('Bootstrap', config, rules);
    this.#type = (channel ?? SocketChannel) as new () => C;
    (this.#isDatagram ? datagramSettings : streamSettings)(options);
    this.#options = { ...options };
    this.#initializer = initializer;
    this.#lookup = lookup;
  }

  /** Resolves to a datagram channel that is bound to `address`, or has adopted a bound socket. */
  async bind(address: Address | InheritedSocket): Promise<C> {
    if (!this.#isDatagram) {
      throw new UnsupportedOperationError(
        'Only a DatagramChannel can be bound alone. To accept connections use ServerBootstrap, ' +
          'and to connect from an address use connect(address, { localAddress })',
      );
    }
    const channel = this.#create();
    return launch<C>(channel, this.#initializer, () => channel.bind(address as Address));
  }

  /**
   * Resolves to a channel that is connected to `address`. A stream tries each address of a name, and
   * can also adopt a socket that is connected already.
   */
  async connect(address: Address | InheritedSocket, options: ConnectOptions = {}): Promise<C> {
    checkOptions('connect', options, { signal: abortSignal, localAddress: object });
    const channel = this.#create(options.localAddress);
    const connect = (): ChannelFuture => channel.connect(address as Address);
    return launch<C>(channel, this.#initializer, connect, options.signal);
  }

  get #isDatagram(): boolean {
    return (this.#type as unknown) === DatagramChannel;
  }

  #create(connectFrom?: Address): C {
    const channel = new this.#type(this.#options);
    const transport = channel.core.transport as DatagramTransport | StreamTransport;
    transport.connectFrom = connectFrom;
    if (this.#lookup !== undefined) transport.lookup = this.#lookup;
    return channel;
  }
}

/** Makes listeners on this thread. It can be used many times. */
export class ServerBootstrap {
  readonly #settings: Settings;
  readonly #childSettings: Settings;
  readonly #initializer: ChannelInitializer<SocketChannel>;

  constructor(config: ServerBootstrapOptions) {
    const rules = { options: object, childOptions: object, initializer: required(callback) };
    checkOptions('ServerBootstrap', config, rules);
    this.#settings = listenerSettings(config.options ?? {});
    this.#childSettings = childSettings(config.childOptions ?? {});
    this.#initializer = config.initializer;
  }

  /** Resolves to a channel that listens on `address`, or has adopted a listening socket. */
  bind(address: Address | InheritedSocket): Promise<ServerSocketChannel> {
    const listener = new ServerSocketChannel(
      this.#settings,
      this.#childSettings,
      this.#initializer,
    );
    return launch(listener, undefined, () => listener.bind(address as Address));
  }
}
