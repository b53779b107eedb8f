import { isIP } from 'node:net';
import type {
  CipherNameAndProtocol,
  DetailedPeerCertificate,
  PeerCertificate,
  TLSSocket,
} from 'node:tls';
import { domainToASCII } from 'node:url';
import { ByteBuf } from '../../buffer';
import {
  type Address,
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  ChannelInputShutdownEvent,
  type ChannelPromise,
} from '../../channel';
import { IllegalStateError, normalizeHost } from '../../common';
import { Connection } from './connection';
import { checkTlsOptions, type TlsHandlerOptions } from './options';
import { secureContextFor } from './secure-context';

/**
 * TLS for a stream, by `node:tls` and with its options. Handlers behind it read and write
 * plaintext. The handshake starts when the channel is active, or at once if it is already.
 * `close()` and `shutdownOutput()` send what has been written, and then close_notify.
 */
export class TlsHandler implements ChannelHandler {
  readonly #options: TlsHandlerOptions;
  #connection: Connection | undefined = undefined;
  /** The host that `connect` was given, which the channel keeps only as an IP address. */
  #dialed: string | undefined = undefined;

  /** Throws if an option is invalid, or a key or certificate cannot be used. */
  constructor(options: TlsHandlerOptions = {}) {
    const checked = checkTlsOptions(options);
    this.#options = { ...checked, secureContext: secureContextFor(checked) };
  }

  /** Succeeds when the peer has been verified. It exists once the handler is in a pipeline. */
  get handshakeFuture(): ChannelFuture {
    return this.#added.handshakeFuture;
  }

  /** Whether the peer showed a certificate that was verified. */
  get authorized(): boolean {
    return this.#socket?.authorized ?? false;
  }

  /** The code of what is wrong with the peer's certificate, where `rejectUnauthorized` is off. */
  get authorizationError(): string | undefined {
    return (this.#socket?.authorizationError as unknown as string | null) ?? undefined;
  }

  /** The application protocol that was agreed, if one was. */
  get alpnProtocol(): string | undefined {
    return this.#socket?.alpnProtocol || undefined;
  }

  /** The name that the client asked for, if it did. */
  get servername(): string | undefined {
    return (this.#socket as { servername?: string | false } | undefined)?.servername || undefined;
  }

  /** As on a `TLSSocket`. This and the methods below give `undefined` where that has no answer. */
  getPeerCertificate(detailed: true): DetailedPeerCertificate | undefined;
  getPeerCertificate(detailed?: boolean): PeerCertificate | undefined;
  getPeerCertificate(detailed = false): PeerCertificate | undefined {
    const certificate = this.#socket?.getPeerCertificate(detailed);
    return certificate?.raw && certificate;
  }

  getProtocol(): string | undefined {
    return this.#socket?.getProtocol() ?? undefined;
  }

  getCipher(): CipherNameAndProtocol | undefined {
    return this.#socket?.getCipher() ?? undefined;
  }

  isSessionReused(): boolean {
    return this.#socket?.isSessionReused() ?? false;
  }

  /** A client's latest session, for the `session` option. In TLS 1.3 it follows the handshake. */
  getSession(): Buffer | undefined {
    return this.#connection?.engine?.session;
  }

  exportKeyingMaterial(length: number, label: string, context?: Buffer): Buffer {
    const socket = this.#socket;
    if (!socket || socket.destroyed) throw new IllegalStateError('There is no TLS session');
    return socket.exportKeyingMaterial(length, label, context!);
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#connection = new Connection(ctx, this.#options);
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

  read(ctx: ChannelHandlerContext): void {
    const connection = this.#added;
    connection.inbox.ask();
    connection.run();
    if (connection.inbox.needsRead) ctx.read();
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
  get #socket(): TLSSocket | undefined {
    const engine = this.#connection?.engine;
    return engine?.isEstablished ? engine.socket : undefined;
  }

  #start({ channel }: ChannelHandlerContext): void {
    const options = this.#options;
    if (options.isServer) return this.#added.start(options);
    const given = options.servername || options.host || this.#dialed || channel.remoteAddress?.host;
    const host = given && nameInCertificate(given);
    // SNI carries only names, so an IP address is verified without being asked for.
    const asksForName = options.servername !== '' && host !== undefined && isIP(host) === 0;
    this.#added.start({ ...options, host, servername: asksForName ? host : undefined });
  }
}

/** A certificate has no zone in an address, and has a name in its ASCII form, as the resolver does. */
function nameInCertificate(given: string): string {
  const host = normalizeHost(given);
  if (isIP(host) !== 0) return host.split('%')[0];
  return /^[ -~]*$/.test(host) ? host : domainToASCII(host) || host;
}
