import { Duplex } from 'node:stream';
import type { ConnectionOptions, TLSSocket } from 'node:tls';
import { nextTick, nextTurn, toError } from '../../common';
import { guardCallbacks } from './callbacks';
import { ClientHello } from './client-hello';
import { TlsHandshakeError } from './errors';
import { loadTls } from './node-modules';
import type { TlsClientOptions, TlsHandlerOptions, TlsServerOptions } from './options';
import { clientScope, enterScope, seal, serverScope, unseal } from './sessions';

/** OpenSSL limits each message, but Node buffers without limit while an `SNICallback` runs. */
const MAX_HANDSHAKE_BYTES = 1024 * 1024;

/** What `tls.Server` uses to finish a socket's setup. It has no public counterpart. */
interface ServerSocket extends TLSSocket {
  readonly ssl: { verifyError(): NodeJS.ErrnoException | null };
  readonly servername: string | false;
  _releaseControl(): void;
}

/**
 * A `TLSSocket` with no connection under it: bytes are put in, and what comes out is queued. Its
 * callbacks may run inside OpenSSL, so they only note what happened, and no handler runs in them.
 */
export class Engine {
  /** A server with callbacks has none until the client has said hello. */
  socket!: TLSSocket;
  /** Records to send, in the order that they were made. */
  ciphertext: Buffer[] = [];
  plaintext: Buffer[] = [];
  /** The first failure. No plaintext is added after it. */
  error: Error | undefined = undefined;

  /** Whether the handshake is done, and the peer has been accepted. */
  isEstablished = false;
  /** Whether the records of the last `encrypt` may not all be in `ciphertext` yet. */
  isEncrypting = false;
  hasMadeCloseNotify = false;
  hasReceivedCloseNotify = false;
  /** The latest session that a client can resume. */
  session: Buffer | undefined = undefined;

  /** It never ends, so the socket's `'end'` can only mean close_notify. */
  private readonly wire: Duplex;
  private hello: ClientHello | undefined = undefined;
  private handshakeBytes = 0;
  private unsettledFlights = 0;
  private isInCall = false;
  private isNotifying = false;

  /** `onChange` is called on a fresh stack when something happens outside a call of a method. */
  constructor(
    private readonly options: TlsHandlerOptions,
    private readonly onChange: () => void,
  ) {
    this.wire = new Duplex({
      read() {},
      write: (records: Buffer, _encoding, done) => {
        this.ciphertext.push(records);
        if (!this.isEstablished) this.settleFlight();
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
    else if (options.SNICallback || options.ALPNCallback) this.hello = new ClientHello();
    else this.accept(options, undefined);
  }

  /** False for a moment after each flight of the handshake, when Node would drop an alert. */
  get canDecrypt(): boolean {
    return this.unsettledFlights === 0 || this.isEstablished;
  }

  /** Keeps `records`, which must not change afterwards. */
  decrypt(records: Buffer): void {
    if (this.error || this.hasReceivedCloseNotify) return;
    if (!this.isEstablished) {
      if (this.handshakeBytes > MAX_HANDSHAKE_BYTES) {
        return this.fail(new TlsHandshakeError(`it is longer than ${MAX_HANDSHAKE_BYTES} bytes`));
      }
      this.handshakeBytes += records.length;
    }
    this.isInCall = true;
    try {
      const { hello } = this;
      if (!hello) return void this.wire.push(records);
      if (!hello.add(records)) return;
      this.hello = undefined;
      this.accept(this.options as TlsServerOptions, hello.servername);
      this.wire.push(Buffer.concat(hello.chunks));
    } finally {
      this.isInCall = false;
    }
  }

  /** Only while not `isEncrypting`, which lasts until the end of this turn of the loop or the next. */
  encrypt(bytes: Buffer): void {
    this.isEncrypting = this.isInCall = true;
    this.socket.write(bytes, (error) => {
      this.isEncrypting = false;
      if (error) this.fail(this.socket.errored ?? error);
      else this.changed();
    });
    this.isInCall = false;
  }

  /** Starts on close_notify, unless it has already. */
  end(): void {
    if (!this.socket.writableEnded) this.socket.end();
  }

  destroy(): void {
    this.ciphertext = [];
    this.plaintext = [];
    this.socket?.destroy();
  }

  private connect(options: TlsClientOptions): void {
    const tls = loadTls();
    const check = options.checkServerIdentity ?? tls.checkServerIdentity;
    let scope: string | undefined = clientScope(options);
    const socket = tls.connect({
      ...(guardCallbacks(options, (error) => this.fail(error)) as ConnectionOptions),
      socket: this.wire,
      session: options.session && unseal(options.session, scope),
      checkServerIdentity(name, certificate) {
        let refusal;
        try {
          refusal = check(name, certificate);
        } catch (error) {
          // A throw would unwind through OpenSSL, and end the process.
          refusal = toError(error);
        }
        // A session remembers what was wrong with the chain, but not this.
        if (refusal) scope = undefined;
        return refusal;
      },
    });
    socket.on('secureConnect', () => this.establish());
    socket.on('session', (session: Buffer) => (this.session = seal(session, scope)));
    this.use(socket);
  }

  private accept(options: TlsServerOptions, servername: string | undefined): void {
    const { requestCert = false, rejectUnauthorized = true } = options;
    const guarded = guardCallbacks(options, (error) => this.fail(error));
    // Node's own timeout starts anew with each byte, so the handler keeps the time.
    const settings = { ...guarded, rejectUnauthorized, handshakeTimeout: undefined };
    enterScope(options.secureContext!, serverScope(options, servername));
    const socket = new (loadTls().TLSSocket)(this.wire, settings) as ServerSocket;
    // Without this, errors after the handshake are not emitted.
    socket._releaseControl();
    socket.once('secure', () => {
      socket.disableRenegotiation();
      if ((options.SNICallback || options.ALPNCallback) && !isNamed(socket, servername)) {
        return this.fail(new TlsHandshakeError('the client asked for two different names'));
      }
      const refusal = requestCert ? verifyClient(socket, options) : undefined;
      socket.authorized = requestCert && !refusal;
      if (refusal) Object.assign(socket, { authorizationError: refusal.code });
      if (refusal && rejectUnauthorized) this.fail(refusal);
      else this.establish();
    });
    this.use(socket);
  }

  private use(socket: TLSSocket): void {
    this.socket = socket;
    socket.on('error', (error: Error) => this.fail(error));
    socket.on('data', (chunk: Buffer) => {
      if (this.isEstablished && !this.error) this.plaintext.push(chunk);
      this.changed();
    });
    socket.on('end', () => {
      this.hasReceivedCloseNotify = true;
      this.changed();
    });
  }

  private establish(): void {
    this.isEstablished = !this.error;
    this.changed();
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
      this.onChange();
    });
  }
}

/** A client that is told to say hello again could give another name than its scope has. */
function isNamed(socket: ServerSocket, servername: string | undefined): boolean {
  // A resumed TLS 1.2 session has no name at all.
  return !socket.servername || socket.servername === servername;
}

function verifyClient(
  socket: ServerSocket,
  { pskCallback }: TlsServerOptions,
): NodeJS.ErrnoException | undefined {
  const error = socket.ssl.verifyError();
  if (error) return error;
  // Node finds no fault with a resumed TLS 1.3 session, even one that began without a certificate.
  if (!socket.isSessionReused() || pskCallback || socket.getPeerCertificate().raw) return undefined;
  return new TlsHandshakeError('the client resumed a session that has no certificate');
}
