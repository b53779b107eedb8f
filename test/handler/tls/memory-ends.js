// Ends of TLS connections in memory, on either engine or on node:tls, behind one interface. A test
// carries the bytes between them, and so decides exactly what arrives in each read.
const { Duplex } = require('node:stream');
const tls = require('node:tls');
const { EmbeddedChannel, TlsCloseCompletionEvent, TlsHandler, Unpooled } = require('millrace');
const { nextTurn } = require('../../support/helpers');

/** Nothing here waits for I/O or a timer, and no end stays silent for this many turns at work. */
const QUIET_TURNS = 6;

class End {
  /** The `TlsHandler` or `TLSSocket`. */
  tls;
  isAccepted = false;
  /** The code of the first error. */
  error;
  received = '';
  #records = [];
  #changes = 0;

  /** Takes the records that the end has sent. */
  take() {
    return Buffer.concat(this.#records.splice(0));
  }

  /** Gives the end each of `reads` in turn, and waits until it has done all that it can. */
  async give(...reads) {
    for (const bytes of reads) {
      if (bytes.length > 0 && !this.error) this.read(bytes);
      await nextTurn();
    }
    for (let quiet = 0, last; quiet < QUIET_TURNS; last = this.#changes, await nextTurn()) {
      quiet = last === this.#changes ? quiet + 1 : 0;
    }
  }

  /** The certificate that the end shows for its peer, if it has accepted one. */
  get peerCertificate() {
    const certificate = this.isAccepted ? this.tls.getPeerCertificate(true) : undefined;
    return certificate?.raw ? certificate : undefined;
  }

  onRecords(bytes) {
    this.#records.push(bytes);
    this.#changes++;
  }

  onData(bytes) {
    this.received += bytes;
    this.#changes++;
  }

  onError(error) {
    this.error ??= error.code ?? error.message;
  }
}

class HandlerEnd extends End {
  hasEndedCleanly = false;
  #channel;

  constructor(options) {
    super();
    const consume = (buffer) => {
      const bytes = buffer.toBuffer();
      buffer.release();
      return bytes;
    };
    const wire = {
      write: (ctx, records, promise) => {
        this.onRecords(consume(records));
        promise.trySuccess();
      },
    };
    this.#channel = new EmbeddedChannel(wire, options.handler ?? new TlsHandler(options), {
      channelRead: (ctx, plaintext) => this.onData(consume(plaintext)),
      userEventTriggered: (ctx, event) => {
        if (event instanceof TlsCloseCompletionEvent) this.hasEndedCleanly = event.isSuccess;
      },
      exceptionCaught: (ctx, error) => this.onError(error),
    });
    this.tls = this.#channel.pipeline.get(TlsHandler);
    this.tls.handshakeFuture.addListener(({ cause }) => {
      if (cause) this.onError(cause);
      else this.isAccepted = true;
    });
  }

  get session() {
    return this.tls.getSession();
  }

  read(bytes) {
    if (this.#channel.isOpen) this.#channel.writeInbound(Unpooled.copiedBuffer(bytes));
  }

  write(text) {
    this.#channel.writeAndFlush(text).addListener(() => {});
  }

  destroy() {
    this.#channel.abort();
    return this.#channel.closeFuture;
  }
}

class SocketEnd extends End {
  session;
  #waiting = [];
  #wire = new Duplex({
    read() {},
    write: (records, _encoding, done) => {
      this.onRecords(records);
      done();
    },
  });

  constructor(options) {
    super();
    if (!options.isServer) {
      const socket = this.#follow(tls.connect({ ...options, socket: this.#wire }));
      socket.on('secureConnect', () => this.#accept());
      socket.on('session', (session) => (this.session = session));
      return;
    }
    const server = tls.createServer(options, (socket) => {
      this.#follow(socket);
      this.#accept();
    });
    server.on('tlsClientError', (error, socket) => {
      this.onError({ code: socket.authorizationError ?? error.code });
    });
    server.emit('connection', this.#wire);
  }

  read(bytes) {
    this.#wire.push(bytes);
  }

  /** Like a handler's, the write leaves as soon as the handshake has been accepted. */
  write(text) {
    if (this.isAccepted) this.tls.write(text);
    else this.#waiting.push(text);
  }

  destroy() {
    this.tls?.destroy();
    this.#wire.destroy();
  }

  #follow(socket) {
    socket.on('data', (bytes) => this.onData(bytes));
    return (this.tls = socket.on('error', (error) => this.onError(error)));
  }

  #accept() {
    this.isAccepted = true;
    for (const text of this.#waiting.splice(0)) this.tls.write(text);
  }
}

const open = [];
const destroyEnds = () => Promise.all(open.splice(0).map((end) => end.destroy()));
afterEach(destroyEnds);

/**
 * `kind` is an engine or `'node:tls'`. An engine's options may be just a `handler`, such as an
 * `SniHandler`. A client's hello is ready to take when this resolves.
 */
async function createEnd(kind, options) {
  const end =
    kind === 'node:tls' ? new SocketEnd(options) : new HandlerEnd({ ...options, engine: kind });
  open.push(end);
  await end.give();
  return end;
}

/** Carries records both ways until neither end has more. `split` cuts each flight into reads. */
async function converse(client, server, split = (bytes) => [bytes]) {
  await Promise.all([client.give(), server.give()]);
  for (let hasMoved = true; hasMoved;) {
    hasMoved = false;
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      const bytes = from.take();
      if (bytes.length > 0) await to.give(...split(bytes));
      hasMoved ||= bytes.length > 0;
    }
  }
}

/** The records in `bytes`, which holds whole ones. */
function splitRecords(bytes) {
  const records = [];
  for (let at = 0; at < bytes.length;) {
    records.push(bytes.subarray(at, (at += 5 + bytes.readUInt16BE(at + 3))));
  }
  return records;
}

module.exports = { converse, createEnd, destroyEnds, splitRecords };
