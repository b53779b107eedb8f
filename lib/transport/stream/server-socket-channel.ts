import { setTimeout } from 'node:timers';
import type {
  Address,
  ChannelOptions,
  ChannelPromise,
  ListenerOptions,
  StreamOptions,
} from '../../channel';
import type { Settings } from '../../channel/channel';
import { BOUND, publish } from '../../channel/diagnostics';
import { UnsupportedMessageError } from '../../channel/errors';
import { LISTENER_RULES } from '../../channel/options';
import { InvalidOptionError, toError, UnsupportedOperationError } from '../../common/errors';
import type { Rule } from '../../common/options';
import type { Resolved } from '../address/addresses';
import { Counter, type ListenerStats, listenerStats } from '../counters';
import { checked, EAGAIN, PASSING_ACCEPT_ERRORS, systemError } from '../errors';
import { type ChannelInitializer, initialize } from '../initializer';
import { MAX_READS, NativeChannel } from '../native-channel';
import { settingsOf } from '../settings';
import type { Socket } from '../epoll/socket';
import { SocketChannel, streamSettings } from './socket-channel';
import { applyOptions, BIND_OPTIONS } from '../epoll/socket-options';
import { native } from '../epoll/tables';

/** After an error that lasts, such as a lack of descriptors, accepting waits this many ms. */
const ACCEPT_PAUSE = 1000;

/** @internal */
export function listenerSettings(options: ListenerOptions): Settings {
  const defaults = { reuseAddress: true, backlog: 4096 };
  return settingsOf('ServerSocketChannel', options, LISTENER_RULES, defaults);
}

/** @internal */
export function childSettings(options: StreamOptions): Settings {
  const settings = streamSettings(options, 'childOptions');
  const misplaced = BIND_OPTIONS.find((name) => (options as ChannelOptions)[name] !== undefined);
  if (misplaced === undefined) return { ...settings, ipv6Only: undefined };
  const message = `childOptions: "${misplaced}" is for the listener, and belongs in options`;
  throw new InvalidOptionError(misplaced, message);
}

/**
 * A listening socket, from a {@link ServerBootstrap}. Its pipeline reads each new connection as a
 * `SocketChannel`, and those that reach the end are initialized. A handler that does not pass one
 * on must close it. Closing the listener leaves its connections open.
 */
export class ServerSocketChannel extends NativeChannel {
  /** @internal */
  counters: Float64Array = new Float64Array(Counter.Count);
  private pause: NodeJS.Timeout | undefined = undefined;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(
    settings: Settings,
    forChildren: Settings,
    initializer: ChannelInitializer<SocketChannel>,
  );
  constructor(
    settings: Settings,
    private readonly forChildren: Settings,
    private readonly initializer: ChannelInitializer<SocketChannel>,
  ) {
    super(settings);
    this.writes.seal();
  }

  stats(): ListenerStats {
    return listenerStats(this.counters);
  }

  /** @internal */
  protected get optionRules(): Readonly<Record<string, Rule>> {
    return LISTENER_RULES;
  }

  /** @internal */
  protected get isStream(): boolean {
    return true;
  }

  /** @internal */
  protected override applyOption(name: keyof ChannelOptions, settings: Settings): void {
    if (name !== 'backlog' || this.socket === undefined) return super.applyOption(name, settings);
    checked(native.listen(this.socket.fd, settings.backlog!), 'listen');
  }

  /** @internal */
  doBind(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    const listen = (socket: Socket, local: Resolved): void => {
      socket.bind(local);
      checked(native.listen(socket.fd, this.settings.backlog!), 'listen', local);
    };
    this.openAt(address, listen, () => {
      publish(BOUND, this);
      if (this.isOpen) this.succeed();
    });
  }

  /** @internal */
  doConnect(): void {
    throw new UnsupportedOperationError('A listener cannot connect');
  }

  /** @internal */
  protected prepareWrite(message: unknown): never {
    throw new UnsupportedMessageError(message, 'nothing, being a listener');
  }

  /** @internal */
  protected doFlush(): void {}

  /** @internal */
  protected override doClose(): void {
    clearTimeout(this.pause);
    super.doClose();
  }

  /** Accepts the connections that are waiting, which a close would reset. @internal */
  drain(): void {
    let rounds = Math.ceil(this.settings.backlog! / MAX_READS) + 1;
    while (this.reads.mayStart && rounds-- > 0 && !this.readInput());
  }

  /** Returns whether no more connections were waiting. @internal */
  protected readInput(): boolean {
    let failure = 0;
    let tries = 0;
    let isAnswered = false;
    this.reads.isRequested = false;
    do {
      const result = this.socket!.accept();
      if (typeof result !== 'number') isAnswered = this.admitConnection(...result) || isAnswered;
      else if (!PASSING_ACCEPT_ERRORS.includes(result)) failure = result;
    } while (failure === 0 && ++tries < MAX_READS && this.reads.mayContinue);
    this.pipeline.fireChannelReadComplete();
    // A read() is for a connection, and one that failed on the way does not count.
    if (!isAnswered) this.reads.request();
    if (failure !== 0 && failure !== EAGAIN) this.pauseAfter(systemError(failure, 'accept'));
    return failure !== 0;
  }

  /** Returns whether the pipeline got it. */
  private admitConnection(socket: Socket, peer: Resolved): boolean {
    let child: SocketChannel;
    try {
      applyOptions(socket, this.forChildren);
      child = new SocketChannel(undefined, {
        listener: this,
        settings: this.forChildren,
        socket,
        peer,
      });
    } catch (error) {
      socket.close();
      this.counters[Counter.AcceptErrors]++;
      this.report(error);
      return false;
    }
    this.counters[Counter.Accepted]++;
    this.pipeline.fireChannelRead(child);
    return true;
  }

  /** The connection stays in the backlog, so epoll would report it again at once. */
  private pauseAfter(error: Error): void {
    this.counters[Counter.AcceptErrors]++;
    this.reads.pause();
    this.reads.isRequested = true;
    if (this.isOpen) this.pause = setTimeout(() => this.reads.resume(), ACCEPT_PAUSE).unref();
    this.report(error);
  }

  /** @internal */
  override discard(message: unknown): void {
    if (message instanceof SocketChannel) message.closeNow();
    else super.discard(message);
  }

  /** @internal */
  override onUnhandledMessage(message: unknown): void {
    if (!(message instanceof SocketChannel)) return super.onUnhandledMessage(message);
    if (!message.isOpen) return;
    const fail = (error: unknown): void => {
      message.report(error);
      message.closeNow(toError(error));
    };
    // In the child's own context, so that what its initializer stores there stays with it.
    message.scope.runInAsyncScope(() => {
      try {
        const pending = initialize(message, this.initializer);
        if (pending === undefined) message.start();
        else pending.then(() => message.start(), fail);
      } catch (error) {
        fail(error);
      }
    });
  }
}
