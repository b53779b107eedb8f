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
import type { Agreement } from './agreement';
import { Connection } from './connection';
import type { TlsEngineName } from './engine';
import { checkTlsOptions, type TlsHandlerOptions, type TlsPeerOptions } from './options';
import { Setup } from './setup';
import { TlsContext } from './tls-context';

/**
 * TLS for a stream, with Node's OpenSSL and the options of `node:tls`.
 * Handlers behind it read and write plaintext. The handshake starts when the channel is active, or
 * at once if it is already.
 * `close()` and `shutdownOutput()` send what has been written, and then close_notify.
 *
 * - A client that leaves without sending a byte is not reported as an error.
 * - The handshake reads even with `autoRead` off.
 * - Writes that wait for the handshake count towards the water marks and `maxPendingBytes`.
 * - In an `EmbeddedChannel` the handler is still asynchronous, so wait for its output.
 * - Renegotiation. A TLS 1.2 server may ask a client for another handshake, and the client checks
 *   the certificate and name again. Meanwhile writes wait, and `exportKeyingMaterial()` throws.
 * - A callback among the options that throws fails only that handshake.
 */
export class TlsHandler implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<ByteBuf, ByteBuf, 'passed'> &
    Encodes<StreamWritable, ByteBuf>;

  readonly #given: Setup;
  #connection: Connection | undefined = undefined;
  /** The host that `connect` was given, which the channel keeps only as an IP address. */
  #dialed: string | undefined = undefined;

  /** Uses the options that `context` has now. A client may name its server in `peer`. */
  constructor(context: TlsContext, peer?: TlsPeerOptions);
  /** Throws if an option is invalid, or a key or certificate cannot be used. */
  constructor(options?: TlsHandlerOptions);
  /** @internal */
  constructor(setup: Setup);
  constructor(source: TlsContext | Setup | TlsHandlerOptions = {}, peer?: TlsPeerOptions) {
    if (source instanceof Setup) {
      this.#given = source;
    } else if (source instanceof TlsContext) {
      this.#given = peer === undefined ? source.setup : source.setup.forPeer(peer);
    } else if (peer === undefined) {
      this.#given = new Setup(checkTlsOptions('TlsHandler', source));
    } else {
      throw new InvalidArgumentError('The first of two arguments', 'a TlsContext', typeof source);
    }
  }

  /** Which implementation is in use. `'native'` is faster, and `'node'` supports every option. */
  get engine(): TlsEngineName {
    return this.#setup.engineName;
  }

  /**
   * Succeeds when the handshake has finished, and fails if it does not. Reading this property
   * throws until the handler is in a pipeline.
   */
  get handshakeFuture(): ChannelFuture {
    return this.#added.handshakeFuture;
  }

  /**
   * Whether the peer showed a certificate that was verified.
   *
   * Like the other facts about the peer, it describes the last handshake that has completed and
   * been accepted, and never an unfinished renegotiation.
   */
  get authorized(): boolean {
    return this.#agreement?.authorized ?? false;
  }

  /**
   * The code of the fault in the peer's certificate, if `rejectUnauthorized` is off and there is
   * one.
   */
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

  /** The name that the client asked for, if it did. After an `SniHandler`, it chose the context. */
  get servername(): string | undefined {
    const agreement = this.#agreement;
    return agreement && (this.#setup.chosenBy?.hello ?? agreement).servername;
  }

  /**
   * The peer's certificate with its chain of issuers, as on a `TLSSocket`, or `undefined`. Only the
   * first certificate is verified: an `issuerCertificate` can be one that the peer has merely sent.
   * To pin an authority, give only that authority as `ca`.
   */
  getPeerCertificate(detailed: true): DetailedPeerCertificate | undefined;
  /** The peer's certificate, as on a `TLSSocket`, or `undefined`. */
  getPeerCertificate(detailed?: boolean): PeerCertificate | undefined;
  getPeerCertificate(detailed = false): PeerCertificate | undefined {
    return this.#agreement?.getPeerCertificate(detailed);
  }

  /** The agreed version, such as `'TLSv1.3'`. `undefined` before the handshake. */
  getProtocol(): string | undefined {
    return this.#agreement?.getProtocol();
  }

  /** The agreed cipher suite. `undefined` before the handshake. */
  getCipher(): CipherNameAndProtocol | undefined {
    return this.#agreement?.getCipher();
  }

  /** Whether the handshake resumed an earlier session. */
  isSessionReused(): boolean {
    return this.#agreement?.isSessionReused() ?? false;
  }

  /**
   * A client's latest session, to resume with the `session` option. In TLS 1.3 it arrives only
   * after the handshake.
   *
   * Recent releases of `node:tls` do not resume a session that came from the native engine. They
   * make a full handshake.
   */
  getSession(): Buffer | undefined {
    return this.#connection?.engine?.session;
  }

  /**
   * Derives `length` bytes that both ends can compute, as on a `TLSSocket`. Throws an
   * `IllegalStateError` if there is no TLS session, or a renegotiation is replacing it.
   */
  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer {
    const key = this.#agreement?.exportKeyingMaterial(length, label, context);
    if (!key) throw new IllegalStateError('There is no TLS session');
    return key;
  }

  /** Starts the handshake if the channel is already active. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#connection = new Connection(ctx, this.#given);
    if (ctx.channel.isActive) this.#start(ctx);
  }

  /** Frees the connection's TLS state. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#connection?.removed();
  }

  /** Notes the host, as the default name to verify, and passes the operation on. */
  connect(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): void {
    this.#dialed = address?.host ?? 'localhost';
    ctx.connect(address, promise);
  }

  /** Starts the handshake, and passes the event on. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#start(ctx);
    ctx.fireChannelActive();
  }

  /** Ends the TLS connection, failing an unfinished handshake, and passes the event on. */
  channelInactive(ctx: ChannelHandlerContext): void {
    try {
      this.#added.inactive();
    } finally {
      ctx.fireChannelInactive();
    }
  }

  /** Reports the failed handshake of a channel that closed without ever connecting. */
  channelUnregistered(ctx: ChannelHandlerContext): void {
    this.#added.announce();
    ctx.fireChannelUnregistered();
  }

  /** Decrypts bytes and passes the plaintext on. Other messages pass by. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (message instanceof ByteBuf) this.#added.receive(message);
    else ctx.fireChannelRead(message);
  }

  /** Ends the batch of records, and passes the event on. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#added.inbox.endBatch();
    ctx.fireChannelReadComplete();
  }

  /** Goes on decrypting if reading has resumed, and passes the event on. */
  channelReadingChanged(ctx: ChannelHandlerContext): void {
    this.#added.continueReading();
    ctx.fireChannelReadingChanged();
  }

  /** Passes the end of the input on after the plaintext that came before it. */
  channelInputClosed(_ctx: ChannelHandlerContext, cause: Error | undefined): void {
    this.#added.endInput(cause);
  }

  /** Passes events on. A `ChannelInputShutdownEvent` also ends the TLS input. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    if (!(event instanceof ChannelInputShutdownEvent))
      return void ctx.fireUserEventTriggered(event);
    // Unless the channel sends it, it is a test's or a handler's word that the records have ended.
    if (!ctx.channel.isInputShutdown) return this.#added.endInput(undefined);
    this.#added.inputShutDown();
    if (ctx.channel.isOpen) ctx.fireUserEventTriggered(event);
  }

  /** Asks for more plaintext, and reads from the socket if that is needed. */
  read(_ctx: ChannelHandlerContext): void {
    this.#added.read();
  }

  /** Queues a `ByteBuf`, `Uint8Array` or string, to encrypt once the handshake is done. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.#added.write(message, promise);
  }

  /** Encrypts and sends what has been written, as soon as the handshake allows. */
  flush(ctx: ChannelHandlerContext): void {
    this.#added.flush();
    // For what was written in the clear before this handler was added.
    ctx.flush();
  }

  /** Sends what has been written, then close_notify, and ends the output. */
  closeOutput(_ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#added.closeOutput(promise);
  }

  /**
   * Sends what has been written, then close_notify, and closes within `closeTimeout`.
   *
   * - `close()` during the handshake closes at once. The handshake and the waiting writes fail.
   * - A successful `close()` does not prove that the peer has read everything.
   * - A TLS 1.3 client that has received nothing waits in `close()` for the server's session
   *   tickets, up to `closeTimeout`.
   * - On the `'node'` engine, a client that closes during a renegotiation cannot finish it. The
   *   writes that wait for the renegotiation fail after `closeTimeout`.
   * - It waits for the peer as `channel.end()` does, with 250 ms of silence in place of 100. To
   *   wait without a limit, call `shutdownOutput()` and keep reading.
   */
  close(_ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#added.close(promise);
  }

  /** Behind an `SniHandler` it is provisional until the context has been chosen. */
  get #setup(): Setup {
    return this.#connection?.setup ?? this.#given;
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
