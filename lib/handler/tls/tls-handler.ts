import type { CipherNameAndProtocol, DetailedPeerCertificate, PeerCertificate } from 'node:tls';
import { ByteBuf } from '../../buffer';
import {
  type Address,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  ChannelInputShutdownEvent,
  type ChannelPromise,
  type Decodes,
  type Encodes,
  type StreamWritable,
} from '../../channel';
import { IllegalStateError, InvalidArgumentError } from '../../common';
import { Connection } from './connection';
import type { Agreement, TlsEngineName } from './engine';
import { checkTlsOptions, type TlsHandlerOptions, type TlsPeerOptions } from './options';
import { Setup } from './setup';
import { TlsContext } from './tls-context';

/**
 * TLS for a stream, with Node's OpenSSL and the options of `node:tls`.
 * Handlers behind it read and write plaintext. The handshake starts when the channel is active, or
 * at once if it is already.
 * `close()` and `shutdownOutput()` send what has been written, and then close_notify.
 */
export class TlsHandler implements ChannelHandler {
  declare readonly chainTypes?: Decodes<ByteBuf, ByteBuf, 'passed'> &
    Encodes<StreamWritable, ByteBuf>;

  readonly #setup: Setup;
  #connection: Connection | undefined = undefined;
  /** The host that `connect` was given, which the channel keeps only as an IP address. */
  #dialed: string | undefined = undefined;

  /** Takes its options from `context` as they are now. A client may add whom it talks to. */
  constructor(context: TlsContext, peer?: TlsPeerOptions);
  /** Throws if an option is invalid, or a key or certificate cannot be used. */
  constructor(options?: TlsHandlerOptions);
  constructor(source: TlsContext | TlsHandlerOptions = {}, peer?: TlsPeerOptions) {
    if (source instanceof TlsContext) {
      this.#setup = peer === undefined ? source.setup : source.setup.forPeer(peer);
    } else if (peer === undefined) {
      this.#setup = new Setup(checkTlsOptions('TlsHandler', source));
    } else {
      throw new InvalidArgumentError('The first of two arguments', 'a TlsContext', typeof source);
    }
  }

  /** What does the TLS. `'native'` is the faster, and `'node'` takes every option. */
  get engine(): TlsEngineName {
    return this.#setup.engineName;
  }

  /** Succeeds when the peer has been verified. It exists once the handler is in a pipeline. */
  get handshakeFuture(): ChannelFuture {
    return this.#added.handshakeFuture;
  }

  /** Whether the peer showed a certificate that was verified. */
  get authorized(): boolean {
    return this.#agreement?.authorized ?? false;
  }

  /** The code of what is wrong with the peer's certificate, where `rejectUnauthorized` is off. */
  get authorizationError(): string | undefined {
    return this.#agreement?.authorizationError;
  }

  /** The application protocol that was agreed, if one was. */
  get alpnProtocol(): string | undefined {
    return this.#agreement?.alpnProtocol;
  }

  /** @internal Whether this is a server that has no application protocol to offer. */
  get ignoresAlpn(): boolean {
    const { options } = this.#setup;
    return options.isServer === true && !options.ALPNProtocols && !options.ALPNCallback;
  }

  /** The name that the client asked for, if it did. */
  get servername(): string | undefined {
    return this.#agreement?.servername;
  }

  /** As on a `TLSSocket`. This and the methods below give `undefined` where that has no answer. */
  getPeerCertificate(detailed: true): DetailedPeerCertificate | undefined;
  getPeerCertificate(detailed?: boolean): PeerCertificate | undefined;
  getPeerCertificate(detailed = false): PeerCertificate | undefined {
    return this.#agreement?.getPeerCertificate(detailed);
  }

  getProtocol(): string | undefined {
    return this.#agreement?.getProtocol();
  }

  getCipher(): CipherNameAndProtocol | undefined {
    return this.#agreement?.getCipher();
  }

  isSessionReused(): boolean {
    return this.#agreement?.isSessionReused() ?? false;
  }

  /** A client's latest session, for the `session` option. In TLS 1.3 it follows the handshake. */
  getSession(): Buffer | undefined {
    return this.#connection?.engine?.session;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer {
    const key = this.#agreement?.exportKeyingMaterial(length, label, context);
    if (!key) throw new IllegalStateError('There is no TLS session');
    return key;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#connection = new Connection(ctx, this.#setup);
    if (ctx.channel.isActive) this.#start(ctx);
  }

  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#connection?.removed();
  }

  connect(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): void {
    this.#dialed = address?.host ?? 'localhost';
    ctx.connect(address, promise);
  }

  channelActive(ctx: ChannelHandlerContext): void {
    this.#start(ctx);
    ctx.fireChannelActive();
  }

  channelInactive(ctx: ChannelHandlerContext): void {
    try {
      this.#added.inactive();
    } finally {
      ctx.fireChannelInactive();
    }
  }

  /** A channel that never connected has had no `channelInactive`. */
  channelUnregistered(ctx: ChannelHandlerContext): void {
    this.#added.announce();
    ctx.fireChannelUnregistered();
  }

  /** Messages other than bytes, such as a PROXY header, pass by. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (message instanceof ByteBuf) this.#added.receive(message);
    else ctx.fireChannelRead(message);
  }

  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#added.inbox.endBatch();
    ctx.fireChannelReadComplete();
  }

  channelReadingChanged(ctx: ChannelHandlerContext): void {
    this.#added.continueReading();
    ctx.fireChannelReadingChanged();
  }

  channelInputClosed(_ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.#added.endInput(cause);
  }

  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (!(event instanceof ChannelInputShutdownEvent))
      return void ctx.fireUserEventTriggered(event);
    // Unless the channel sends it, it is a test's or a handler's word that the records have ended.
    if (!ctx.channel.isInputShutdown) return this.#added.endInput(undefined);
    this.#added.inputShutDown();
    if (ctx.channel.isOpen) ctx.fireUserEventTriggered(event);
  }

  read(_ctx: ChannelHandlerContext): void {
    this.#added.read();
  }

  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.#added.write(message, promise);
  }

  flush(ctx: ChannelHandlerContext): void {
    this.#added.flush();
    // For what was written in the clear before this handler was added.
    ctx.flush();
  }

  closeOutput(_ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#added.closeOutput(promise);
  }

  close(_ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#added.close(promise);
  }

  get #added(): Connection {
    if (this.#connection) return this.#connection;
    throw new IllegalStateError('The TlsHandler has not been added to a pipeline yet');
  }

  /** Once the handshake has succeeded. */
  get #agreement(): Agreement | undefined {
    return this.#connection?.engine?.agreement;
  }

  #start({ channel }: ChannelHandlerContext): void {
    this.#added.start(this.#dialed || channel.remoteAddress?.host);
  }
}
