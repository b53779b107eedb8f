import type { AddressInfo } from 'node:net';
import { Duplex } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { bytesOfText, releaseIfLive } from '../buffer/internal';
import {
  type Address,
  Channel,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  ChannelInputShutdownEvent,
} from '../channel';
import { MESSAGE_OVERHEAD, stopAwaitingInitializer } from '../channel/internal';
import { DecoderError } from '../codec';
import {
  boolean,
  checkOptions,
  IllegalStateError,
  integer,
  InvalidArgumentError,
  nextTick,
  nextTurn,
  type Rules,
  throwLater,
  type Timer,
  toError,
  userClock,
} from '../common';
import { TlsHandler } from '../handler';
import { failAfterData } from './fail-after-data';

/** Options for `toDuplex()`. */
export interface ChannelDuplexOptions {
  /**
   * Whether the stream stays writable after the peer has finished. By default, the channel's
   * option.
   */
  readonly allowHalfOpen?: boolean;
  /** The stream's buffer limit in each direction, in bytes. By default, Node's own. */
  readonly highWaterMark?: number;
}

const RULES: Rules<ChannelDuplexOptions> = {
  allowHalfOpen: boolean,
  highWaterMark: integer(0, 2 ** 31 - 1),
};

/** The most bytes that are copied into the channel at once. Larger chunks are written in rounds. */
const MAX_ROUND = 1024 * 1024;

type Callback = (error?: Error | null) => void;

const wrapped = new WeakSet<Channel>();

/**
 * A connection as a Node stream, from {@link toDuplex}, with the members of `net.Socket` that
 * `node:http` and its like rely on. Bytes are copied in both directions.
 *
 * - A `Duplex` takes only bytes and strings from the pipeline.
 * - `channel.close()` before the peer has finished gives the stream `'close'` without `'end'`.
 * - `end()` calls `shutdownOutput()`, so a compressor writes its trailer and TLS sends
 *   close_notify.
 * - `destroy()` with an error or with unsent writes skips the handlers and sends no close_notify,
 *   so the peer can tell that the stream was cut.
 * - The stream controls reading and closing. It pauses the channel when its buffer is full,
 *   whatever `autoRead` says, and turns the channel's own `allowHalfOpen` on.
 * - TLS details, such as certificates, come from the `TlsHandler`. The stream has only `encrypted`
 *   and `alpnProtocol`.
 */
export class ChannelDuplex extends Duplex {
  /** The channel under the stream. Destroying the stream closes it. */
  readonly channel: Channel;
  /** The bytes that the stream has received from the channel. */
  bytesRead = 0;
  /** The bytes that have been given to the channel. */
  bytesWritten = 0;
  /** The idle time in ms that `setTimeout` was last given. */
  timeout: number | undefined = undefined;

  #timer: Timer | undefined = undefined;
  #lastActivity = 0;
  /** An error that waits for the reader to take the bytes that came before it. */
  #failure: Error | undefined = undefined;
  #wantsData = false;
  #ctx: ChannelHandlerContext | undefined = undefined;
  #hasInputEnded = false;
  #isFinishing = false;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(channel: Channel, options: ChannelDuplexOptions);
  constructor(channel: Channel, options: ChannelDuplexOptions) {
    super({
      allowHalfOpen: options.allowHalfOpen ?? channel.getOption('allowHalfOpen') ?? false,
      highWaterMark: options.highWaterMark,
    });
    this.channel = channel;
    // The stream may still hold writes when the peer finishes, so the stream decides when to close.
    if (channel.isOpen) channel.setOption('allowHalfOpen', true);
    if (channel.isOpen && channel.isInputShutdown) this.#endInput();
    channel.pipeline.addLast(this.#handler());
    channel.stopKeepingInput();
    if (!this.connecting) return;
    this.on('newListener', (event) => event === 'error' || stopAwaitingInitializer(channel));
  }

  /** Whether the channel is open but not connected yet. */
  get connecting(): boolean {
    return this.channel.isOpen && !this.channel.isActive;
  }

  /** Whether the channel is not connected: not yet, or no longer. */
  get pending(): boolean {
    return !this.channel.isActive;
  }

  /** Which directions are open, as on a `net.Socket`. */
  get readyState(): 'opening' | 'open' | 'readOnly' | 'writeOnly' | 'closed' {
    if (this.connecting) return 'opening';
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  /** Whether the pipeline has a `TlsHandler`. Web frameworks use this to detect HTTPS. */
  get encrypted(): boolean {
    return this.channel.pipeline.get(TlsHandler) !== undefined;
  }

  /**
   * The application protocol that TLS agreed on, or `false` if it agreed on none. `undefined`
   * before a handshake, and on a server that offers no protocols.
   */
  get alpnProtocol(): string | false | undefined {
    const tls = this.channel.pipeline.get(TlsHandler);
    // `node:http2` refuses a stream that says `false`, even on a server that speaks nothing else.
    if (!tls?.handshakeFuture.isSuccess || tls.ignoresAlpn) return undefined;
    return tls.alpnProtocol ?? false;
  }

  /** For a protocol that is known without TLS, as in HTTP/2 with prior knowledge. */
  set alpnProtocol(value: string | false | undefined) {
    Object.defineProperty(this, 'alpnProtocol', { value, writable: true, configurable: true });
  }

  /** The local IP address. `undefined` for a Unix socket, or before the connect. */
  get localAddress(): string | undefined {
    return this.channel.localAddress?.host;
  }

  /** The local port. `undefined` for a Unix socket, or before the connect. */
  get localPort(): number | undefined {
    return this.channel.localAddress?.port;
  }

  /** `'IPv4'` or `'IPv6'`, if there is a `localAddress`. */
  get localFamily(): string | undefined {
    return this.localAddress && this.channel.localAddress?.family;
  }

  /** The peer's IP address. `undefined` for a Unix socket, or before the connect. */
  get remoteAddress(): string | undefined {
    return this.channel.remoteAddress?.host;
  }

  /** The peer's port. `undefined` for a Unix socket, or before the connect. */
  get remotePort(): number | undefined {
    return this.channel.remoteAddress?.port;
  }

  /** `'IPv4'` or `'IPv6'`, if there is a `remoteAddress`. */
  get remoteFamily(): string | undefined {
    return this.remoteAddress && this.channel.remoteAddress?.family;
  }

  /** The local address, family and port, or `{}` if the channel has no IP address. */
  address(): AddressInfo | Record<string, never> {
    const local = this.channel.localAddress;
    if (local?.host === undefined) return {};
    return { address: local.host, family: local.family, port: local.port };
  }

  /**
   * Connects a channel that was made with `new SocketChannel()`, and emits `'connect'` or
   * `'error'`. A channel that is already connected or connecting ignores the address, and emits the
   * same events.
   */
  connect(port: number, host?: string, listener?: () => void): this;
  /** Connects to a port, a Unix socket's path or an address, and emits `'connect'` or `'error'`. */
  connect(to: number | string | Address, listener?: () => void): this;
  connect(to: number | string | Address, ...rest: unknown[]): this {
    const { channel } = this;
    const listener = rest.find((each) => typeof each === 'function');
    if (listener) this.once('connect', listener as () => void);
    stopAwaitingInitializer(channel);
    if (channel.isActive) {
      nextTick(() => this.destroyed || this.emit('connect'));
    } else if (channel.parent === undefined) {
      channel.connect(toAddress(to, rest[0])).addListener(({ cause }) => {
        // An IllegalStateError means that a connect is already under way.
        if (cause && !(cause instanceof IllegalStateError)) this.destroy(cause);
      });
    }
    return this;
  }

  /** Emits `'timeout'` after `timeout` ms without traffic, but does not close. 0 turns it off. */
  setTimeout(timeout: number, listener?: () => void): this {
    if (typeof timeout !== 'number' || !(timeout >= 0)) {
      throw new InvalidArgumentError('timeout', 'a number of milliseconds', timeout);
    }
    if (this.destroyed) return this;
    this.timeout = timeout;
    this.#timer?.cancel();
    this.#timer = undefined;
    if (timeout === 0) return listener ? this.off('timeout', listener) : this;
    this.#noteActivity();
    return listener ? this.once('timeout', listener) : this;
  }

  /** Sets the channel's `noDelay` option, which sends small writes without waiting to join them. */
  setNoDelay(noDelay = true): this {
    if (this.channel.isOpen) this.channel.setOption('noDelay', Boolean(noDelay));
    return this;
  }

  /**
   * Turns TCP keep-alive on or off. `initialDelay` is the idle time before the first probe, in ms.
   */
  setKeepAlive(enable = false, initialDelay = 0): this {
    const delay = { initialDelay: Math.min(Math.ceil(initialDelay), 32_767_000) };
    const keepAlive = enable && initialDelay > 0 ? delay : Boolean(enable);
    if (this.channel.isOpen) this.channel.setOption('keepAlive', keepAlive);
    return this;
  }

  /** Lets the connection keep the process alive, as it does by default. */
  ref(): this {
    this.channel.ref();
    return this;
  }

  /** Lets the process exit while the connection is open. */
  unref(): this {
    this.channel.unref();
    return this;
  }

  /** Ends the output, and closes once the peer has it. Further input is discarded. */
  destroySoon(): void {
    const close = (): void => void this.channel.end({ waitForReads: false });
    if (this.writable) this.end();
    if (this.writableFinished) close();
    else this.once('finish', close);
  }

  /** @internal */
  override _read(): void {
    stopAwaitingInitializer(this.channel);
    this.#wantsData = true;
    this.#setPausing(false);
    this.#askForData();
  }

  /** @internal */
  override _writev(entries: { chunk: Buffer }[], callback: Callback): void {
    stopAwaitingInitializer(this.channel);
    const { work } = this.channel.core;
    // A graceful end waits for every round. The callback starts the chunks that the stream holds.
    work.writes++;
    this.#send(entries, 0, 0, (error) => {
      work.writes--;
      work.signal();
      callback(error);
    });
  }

  /** @internal */
  override _final(callback: Callback): void {
    const { channel } = this;
    if (this.connecting) return void this.once('connect', () => this._final(callback));
    const ended = channel.capabilities.socket ? channel.shutdownOutput() : channel.close();
    // Every write has been sent by now, and a peer that has finished need not wait for our end.
    ended.addListener(() => {
      // As on a `net.Socket`, 'finish' comes in a later turn than 'end'. `pipeline` hangs otherwise.
      this.#isFinishing = this.#hasInputEnded;
      if (this.#isFinishing) nextTurn(callback);
      else asNode(() => callback(channel.core.closeCause));
    });
  }

  /** @internal */
  override _destroy(error: Error | null, callback: Callback): void {
    const { channel } = this;
    this.#timer?.cancel();
    if (this.writableLength > 0) channel.core.shutdown.abort(error ? toError(error) : undefined);
    else if (error) channel.core.shutdown.failReader(toError(error));
    else channel.close();
    // The peer's answer to a closing handshake may be behind input that nobody will read.
    if (channel.isOpen && channel.core.input.hasClosingHandshake) this.#setPausing(false);
    channel.closeFuture.addListener(() => callback(error));
  }

  #noteActivity(): void {
    if (!this.timeout || this.destroyed) return;
    this.#lastActivity = userClock.now();
    if (this.#timer === undefined) this.#checkTimeout();
  }

  #checkTimeout(): void {
    const left = this.#lastActivity + this.timeout! - userClock.now();
    this.#timer =
      left > 0 ? this.channel.core.schedule(left, () => this.#checkTimeout()) : undefined;
    if (left <= 0) this.emit('timeout');
  }

  /** Reports the error in a separate callback, after the data before it, as a `net.Socket` does. */
  #fail(error: Error): void {
    if (this.#failure) return;
    this.#failure = error;
    // Bad input leaves the connection intact, so its error can wait for a slow reader.
    if (error instanceof DecoderError) return failAfterData(this, () => this.destroy(error));
    if (this.readableLength === 0) this.destroy(error);
    else nextTurn(() => this.destroy(error));
  }

  #handler(): ChannelHandler {
    return {
      handlerAdded: (ctx) => (this.#ctx = ctx),
      channelActive: (ctx) => {
        this.#noteActivity();
        asNode(() => this.emit('connect'));
        asNode(() => this.emit('ready'));
        ctx.fireChannelActive();
      },
      channelRead: (_ctx, message) => this.#receive(message),
      channelReadComplete: (ctx) => {
        this.#askForData();
        ctx.fireChannelReadComplete();
      },
      userEventTriggered: (ctx, event) => {
        if (event instanceof ChannelInputShutdownEvent) ctx.afterCalls(() => this.#endInput());
        ctx.fireUserEventTriggered(event);
      },
      exceptionCaught: (_ctx, error) => this.#fail(error),
      handlerRemoved: (ctx) => this.#detach(ctx),
    };
  }

  #receive(message: unknown): void {
    let chunk: Buffer;
    try {
      if (this.destroyed || this.#hasInputEnded || this.#failure) return;
      chunk = copyOf(message);
    } finally {
      releaseIfLive(message);
    }
    if (chunk.length === 0) return;
    this.bytesRead += chunk.length;
    this.#noteActivity();
    this.#wantsData = false;
    // A listener may have asked for more from inside push().
    if (asNode(() => this.push(chunk)) === false && !this.#wantsData) this.#setPausing(true);
  }

  #askForData(): void {
    if (this.#wantsData && !this.channel.core.input.isAuto) this.channel.read();
  }

  #setPausing(pausing: boolean): void {
    this.#ctx?.core.input.setFull(this.#ctx, pausing);
  }

  #endInput(): void {
    if (this.#hasInputEnded || this.#failure) return;
    this.#hasInputEnded = true;
    const end = (): void => {
      this.push(null);
      // Emits 'end' if nothing is buffered, also when nobody reads.
      this.read(0);
    };
    // As on a `net.Socket`, the end follows the promise jobs of the last data, which may still
    // reply.
    void Promise.resolve().then(() => nextTick(end));
  }

  /**
   * Buffered data stays readable if the input ended cleanly. Otherwise `'end'` must not be emitted.
   */
  #detach({ channel }: ChannelHandlerContext): void {
    const cause = channel.core.closeCause;
    if (!channel.capabilities.socket && !cause) this.#endInput();
    if (this.#failure) return;
    if (!this.#hasInputEnded && cause) this.#fail(cause);
    else if (!this.#hasInputEnded) this.destroy();
    else if (this.readableEnded) this.#destroyIfNotFinishing();
    else this.once('end', () => this.#destroyIfNotFinishing());
  }

  /** A stream that is about to emit 'finish' destroys itself after that. */
  #destroyIfNotFinishing(): void {
    if (!this.#isFinishing) this.destroy();
  }

  /**
   * Writes one round of bytes, starting at `offset` in `entries[index]`, and then continues with
   * the rest.
   */
  #send(entries: { chunk: Buffer }[], index: number, offset: number, callback: Callback): void {
    const { channel } = this;
    const limit = Math.ceil(Math.min(MAX_ROUND, channel.getOption('maxPendingBytes')! / 4));
    let unsettled = 1;
    let failure: Error | undefined;
    const settle = (outcome: Pick<ChannelFuture, 'cause'>): void => {
      failure ??= outcome.cause;
      if (--unsettled > 0) return;
      this.#noteActivity();
      if (failure) asNode(() => callback(channel.core.closeCause ?? failure));
      else if (index === entries.length) asNode(callback);
      else nextTick(() => this.#send(entries, index, offset, callback));
    };
    try {
      for (let queued = 0; index < entries.length && queued < limit;) {
        const { chunk } = entries[index];
        const length = Math.min(chunk.length - offset, limit);
        if (length > 0) {
          const buffer = channel.alloc.ioBuffer(length, 'a write to a Duplex');
          const written = channel.write(buffer.writeBytes(chunk, offset, length));
          if (this.timeout) written.addProgressListener(() => this.#noteActivity());
          unsettled++;
          written.addListener(settle);
        }
        this.bytesWritten += length;
        queued += length + MESSAGE_OVERHEAD;
        offset += length;
        if (offset === chunk.length) [index, offset] = [index + 1, 0];
      }
      channel.flush();
    } catch (error) {
      return settle({ cause: toError(error) });
    }
    settle({ cause: undefined });
  }
}

/**
 * Runs an action that may call the stream's listeners. Their errors become uncaught exceptions, as
 * on a socket. The pipeline would emit them as `'error'`, which `http.Server` blames on the peer.
 */
function asNode<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    throwLater(error);
    return undefined;
  }
}

/** Converts the arguments of `net.Socket`'s `connect`, in which a port may be a string. */
function toAddress(to: number | string | Address, host: unknown): Address {
  if (typeof to === 'object') {
    return to.path === undefined ? toAddress(to.port, to.host) : { path: to.path };
  }
  if (typeof to === 'string' && !/^\d+$/.test(to)) return { path: to };
  return { host: typeof host === 'string' ? host : 'localhost', port: Number(to) };
}

function copyOf(message: unknown): Buffer {
  if (message instanceof ByteBuf) return message.toBuffer();
  if (typeof message === 'string') return bytesOfText(message);
  if (isUint8Array(message)) return Buffer.from(message);
  const expected = 'a ByteBuf, Uint8Array or string';
  throw new InvalidArgumentError('A message that reaches a Duplex', expected, message);
}

/**
 * Makes a Node stream of a connection, by adding a last handler to its pipeline. The stream then
 * owns the channel: it receives its errors, and closes it when it is destroyed.
 */
export function toDuplex(channel: Channel, options: ChannelDuplexOptions = {}): ChannelDuplex {
  if (!(channel instanceof Channel && channel.capabilities.stream)) {
    throw new InvalidArgumentError('channel', 'a SocketChannel', channel);
  }
  checkOptions('toDuplex', options, RULES);
  if (wrapped.has(channel)) throw new IllegalStateError('The channel has a Duplex already');
  wrapped.add(channel);
  return new ChannelDuplex(channel, options);
}
