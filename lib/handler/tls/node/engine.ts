import { Duplex } from 'node:stream';
import type { ConnectionOptions, PeerCertificate, SecureContext, TLSSocket } from 'node:tls';
import type { ByteBuf } from '../../../buffer';
import { nextTick, nextTurn } from '../../../common';
import type { Agreement } from '../agreement';
import { ClientHelloReader, type ReadHello } from '../client-hello';
import type { Credentials } from '../credentials';
import { type Engine, type EngineOwner, PLAINTEXT_ORIGIN, RECORDS_ORIGIN } from '../engine';
import { TlsHandshakeError } from '../errors';
import { loadTls } from '../node-modules';
import {
  type TlsClientOptions,
  type TlsHandlerOptions,
  type TlsServerOptions,
  toBuffer,
} from '../options';
import { clientScope, serverScope, unseal } from '../sessions';
import { Verifier } from '../verifier';
import { guardCallbacks } from './callbacks';
import { enterScope, isVerifiedIn } from './contexts';
import { SocketHandshake } from './handshake';
import { clientFault, createServerSocket } from './server-socket';

/** OpenSSL limits each message, but Node buffers without limit while an `SNICallback` runs. */
const MAX_HANDSHAKE_BYTES = 1024 * 1024;

/**
 * A `TLSSocket` with no connection under it: bytes are put in, and what comes out is queued. Its
 * callbacks may run inside OpenSSL, so they only note what happened, and no handler runs in them.
 */
export class NodeEngine implements Engine {
  error: Error | undefined = undefined;
  hasMadeCloseNotify = false;
  hasReceivedCloseNotify = false;
  /** A `TLSSocket` does not say when a renegotiation is under way. */
  readonly needsRecords = false;

  /** A server with callbacks has none until the client has said hello. */
  private socket: TLSSocket | undefined = undefined;
  private verifier: Verifier | undefined = undefined;
  private readonly records: Buffer[] = [];
  private readonly plaintext: Buffer[] = [];
  private isEncrypting = false;
  /** The user's `checkServerIdentity` may flush, and those writes must wait for its verdict. */
  private isVerifying = false;
  /** It never ends, so the socket's `'end'` can only mean close_notify. */
  private readonly wire: Duplex;
  /** OpenSSL resumes a session before it tells anyone the name, which is part of the scope. */
  private reader: ClientHelloReader | undefined = undefined;
  private handshakeBytes = 0;
  private unsettledFlights = 0;
  private isInCall = false;
  private isNotifying = false;

  constructor(
    private readonly options: TlsHandlerOptions,
    private readonly credentials: Credentials<SecureContext>,
    private readonly owner: EngineOwner,
    private readonly chosenBy?: ReadHello,
  ) {
    this.wire = new Duplex({
      read() {},
      write: (records: Buffer, _encoding, done) => {
        // Node goes on after a refusal, and would encrypt a write that waited for the handshake.
        if (!this.verifier?.hasRefused) this.records.push(records);
        if (!this.agreement) this.settleFlight();
        this.changed();
        done();
      },
      final: (done) => {
        this.hasMadeCloseNotify = true;
        this.changed();
        done();
      },
    });
    if (!options.isServer) this.connect(options);
    else if (chosenBy) this.accept(options, chosenBy);
    else if (options.SNICallback || options.ALPNCallback) this.reader = new ClientHelloReader();
    else this.accept(options, undefined);
  }

  get agreement(): Agreement | undefined {
    return this.verifier?.agreement;
  }

  get session(): Buffer | undefined {
    return this.verifier?.session;
  }

  /** False for a moment after each flight of the handshake, when Node would drop an alert. */
  get canDecrypt(): boolean {
    return this.unsettledFlights === 0 || this.agreement !== undefined;
  }

  /** A write lasts until the end of this turn of the loop, or of the next. */
  get canEncrypt(): boolean {
    return !this.isEncrypting && !this.isVerifying;
  }

  get hasPlaintext(): boolean {
    return this.plaintext.length > 0;
  }

  decrypt(buffer: ByteBuf): void {
    if (this.error || this.hasReceivedCloseNotify) return;
    // Node may read the bytes after this call.
    const records = buffer.toBuffer();
    if (!this.agreement) {
      if (this.handshakeBytes > MAX_HANDSHAKE_BYTES) {
        return this.fail(new TlsHandshakeError(`it is longer than ${MAX_HANDSHAKE_BYTES} bytes`));
      }
      this.handshakeBytes += records.length;
    }
    this.isInCall = true;
    try {
      const { reader } = this;
      if (!reader) return void this.wire.push(records);
      if (!reader.add(records)) return;
      this.reader = undefined;
      // What the reader cannot read names no server, and is left for OpenSSL to judge.
      this.accept(this.options as TlsServerOptions, { sentName: reader.result?.sentName });
      this.wire.push(reader.bytes);
    } finally {
      this.isInCall = false;
    }
  }

  encrypt(plaintext: ByteBuf, index: number, length: number): void {
    const socket = this.socket!;
    const bytes = Buffer.allocUnsafe(length);
    plaintext.getBytes(index, bytes, 0, length);
    this.isEncrypting = this.isInCall = true;
    socket.write(bytes, (error) => {
      this.isEncrypting = false;
      if (error) this.fail(socket.errored ?? error);
      else this.changed();
    });
    this.isInCall = false;
  }

  end(): void {
    if (this.socket?.writableEnded === false) this.socket.end();
  }

  takePlaintext(): ByteBuf | undefined {
    return this.join(this.plaintext, PLAINTEXT_ORIGIN);
  }

  takeRecords(): ByteBuf | undefined {
    return this.join(this.records, RECORDS_ORIGIN);
  }

  destroy(): void {
    this.records.length = this.plaintext.length = 0;
    this.verifier?.close();
    this.socket?.destroy();
  }

  /** Empties `chunks` into one buffer. */
  private join(chunks: Buffer[], origin: string): ByteBuf | undefined {
    if (chunks.length === 0) return undefined;
    const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    const buffer = this.owner.alloc.ioBuffer(length, origin);
    for (const chunk of chunks.splice(0)) buffer.writeBytes(chunk);
    return buffer;
  }

  private connect(options: TlsClientOptions): void {
    const scope = clientScope(this.credentials, options);
    const verifier = (this.verifier = new Verifier(options, scope));
    let checked: PeerCertificate | undefined;
    let latest: SocketHandshake | undefined;
    const socket = loadTls().connect({
      ...(guardCallbacks(options, (error) => this.fail(error)) as ConnectionOptions),
      socket: this.wire,
      secureContext: this.credentials.context,
      session: options.session && unseal(toBuffer(options.session), scope),
      // The verifier checks the name. Describing the certificate a second time would be costly.
      checkServerIdentity: (_name, certificate) => void (checked = certificate),
    });
    socket.on('secureConnect', () => {
      latest = new SocketHandshake(socket, serverFault(socket), checked);
      checked = undefined;
      this.verify(latest);
    });
    socket.on('session', (session: Buffer) => {
      // Node gives out the session of a renegotiation before anyone has judged that handshake.
      if (latest?.hasCurrentKeys) verifier.keepSession(session);
    });
    this.use(socket);
  }

  private accept(options: TlsServerOptions, asked: Pick<ReadHello, 'sentName'> | undefined): void {
    const { requestCert = false, rejectUnauthorized = true } = options;
    const secureContext = this.credentials.context;
    const guarded = guardCallbacks(options, (error) => this.fail(error));
    // Node's own timeout starts anew with each byte, so the handler keeps the time.
    const settings = { ...guarded, secureContext, rejectUnauthorized, handshakeTimeout: undefined };
    const scope = serverScope(this.credentials, options, asked?.sentName);
    this.verifier = new Verifier(options, scope, asked);
    const nameChoosesTrust = this.chosenBy !== undefined || (requestCert && !!options.SNICallback);
    enterScope(secureContext, scope, options, nameChoosesTrust);
    const socket = createServerSocket(this.wire, settings);
    socket.once('secure', () => {
      socket.disableRenegotiation();
      const fault = requestCert ? clientFault(socket, options) : undefined;
      const handshake = new SocketHandshake(socket, fault);
      if (requestCert && !fault && !isVerifiedIn(secureContext, scope, socket)) {
        return this.refuse(new TlsHandshakeError("the client resumed another server's session"));
      }
      this.verify(handshake);
    });
    this.use(socket);
  }

  private use(socket: TLSSocket): void {
    this.socket = socket;
    socket.on('error', (error: Error) => this.fail(error));
    socket.on('data', (chunk: Buffer) => {
      if (this.agreement && !this.error) this.plaintext.push(chunk);
      this.changed();
    });
    if (process.versions.deno) this.awaitCloseNotify(socket);
    socket.on('end', () => {
      // A peer that has been refused cannot vouch that the data was complete.
      this.hasReceivedCloseNotify = !this.verifier!.hasRefused;
      this.changed();
    });
  }

  /** Deno finishes before it has written close_notify, and never ends the stream under it. */
  private awaitCloseNotify(socket: TLSSocket): void {
    const final = socket._final.bind(socket);
    socket._final = (done) => final((error) => nextTurn(() => this.wire.end(() => done(error))));
  }

  /** Runs inside OpenSSL as the handshake completes, so no later record has been read. */
  private verify(handshake: SocketHandshake): void {
    if (this.error) return this.refuse(this.error);
    this.isVerifying = true;
    const refusal = this.verifier!.verify(handshake);
    this.isVerifying = false;
    if (refusal) this.fail(refusal);
    else this.changed();
  }

  /** Ends a completed handshake. Unlike `fail`, it keeps the session's tickets from the peer. */
  private refuse(error: Error): void {
    this.fail(this.verifier!.refuse(error));
  }

  private fail(error: Error): void {
    this.error ??= error;
    this.changed();
  }

  /** Node learns that a write is done in an immediate, which it may set after the first of these. */
  private settleFlight(): void {
    this.unsettledFlights++;
    nextTurn(() => {
      nextTurn(() => {
        this.unsettledFlights--;
        this.changed();
      });
    });
  }

  private changed(): void {
    if (this.isInCall || this.isNotifying) return;
    this.isNotifying = true;
    nextTick(() => {
      this.isNotifying = false;
      this.owner.engineChanged();
    });
  }
}

/** What is wrong with a server's chain. Node gets this far with a fault only if told not to reject. */
function serverFault(socket: TLSSocket): NodeJS.ErrnoException | undefined {
  if (socket.authorized) return undefined;
  const code = String(socket.authorizationError);
  return Object.assign(new Error(code), { code });
}
