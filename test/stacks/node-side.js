// A plan's stack on node:net and node:tls, for the peer and for the subject that we are compared to.
const tls = require('node:tls');
const zlib = require('node:zlib');
const millrace = require('millrace');

const PROXY_HEADER = 'PROXY TCP4 192.0.2.1 198.51.100.2 40000 443\r\n';
const CODECS = { lz4: 'Lz4', snappy: 'Snappy', fastlz: 'FastLz', lzf: 'Lzf' };

function bytesOf(buffer) {
  const bytes = buffer.toBuffer();
  buffer.release();
  return bytes;
}

function frame(framing, message) {
  if (framing === 'lines') return [message, Buffer.from('\n')];
  if (framing === undefined) return [message];
  const length = Buffer.alloc(4);
  length.writeUInt32BE(message.length);
  return [length, message];
}

/** The first message and the rest, if it is whole. */
function unframe(framing, bytes) {
  if (framing === undefined) return bytes.length > 0 && [bytes, Buffer.alloc(0)];
  if (framing === 'lines') {
    const end = bytes.indexOf('\n');
    return end >= 0 && [bytes.subarray(0, end), bytes.subarray(end + 1)];
  }
  const end = bytes.length >= 4 ? 4 + bytes.readUInt32BE() : Infinity;
  return end <= bytes.length && [bytes.subarray(4, end), bytes.subarray(end)];
}

/** gzip on Node's one-shot functions: a member for each write, and all input read again each time. */
class Gzip {
  #input = Buffer.alloc(0);
  #given = 0;

  compress(input) {
    return millrace.Unpooled.wrappedBuffer(zlib.gzipSync(input.toBuffer()));
  }

  decompress(input) {
    if (!input.isReadable()) return undefined;
    this.#input = Buffer.concat([this.#input, input.toBuffer()]);
    input.skipBytes(input.readableBytes);
    const plain = zlib.gunzipSync(this.#input, { finishFlush: zlib.constants.Z_SYNC_FLUSH });
    const fresh = plain.subarray(this.#given);
    this.#given = plain.length;
    return millrace.Unpooled.wrappedBuffer(fresh);
  }

  /** Throws if the input is cut short. Each member that was written has its trailer already. */
  finish() {
    try {
      if (this.#input.length > 0) zlib.gunzipSync(this.#input);
    } catch (cause) {
      throw Object.assign(new Error('The gzip stream is cut short', { cause }), {
        code: 'CUT_SHORT',
      });
    }
    return millrace.Unpooled.EMPTY_BUFFER;
  }
}

/** Framing and compression. It is synchronous, so that the timing is the socket's alone. */
class Wire {
  #compressed = Buffer.alloc(0);
  #framed = Buffer.alloc(0);

  constructor({ framing, compression } = {}, headerLength = 0) {
    this.framing = framing;
    this.headerLength = headerLength;
    if (!compression) return;
    const make = (role) =>
      compression === 'gzip' ? new Gzip() : new millrace[CODECS[compression] + role]();
    this.compressor = make('Compressor');
    this.decompressor = make('Decompressor');
  }

  encode(messages) {
    const bytes = Buffer.concat(messages.flatMap((message) => frame(this.framing, message)));
    if (!this.compressor) return bytes;
    const input = millrace.Unpooled.wrappedBuffer(bytes);
    const output = this.compressor.compress(input);
    input.release();
    return bytesOf(output);
  }

  trailer() {
    return this.compressor ? bytesOf(this.compressor.finish()) : Buffer.alloc(0);
  }

  decode(chunk) {
    const payload = chunk.subarray(this.headerLength);
    this.headerLength -= chunk.length - payload.length;
    this.#framed = Buffer.concat([this.#framed, ...this.#decompress(payload)]);
    const messages = [];
    for (let parts; (parts = unframe(this.framing, this.#framed)); this.#framed = parts[1]) {
      messages.push(parts[0]);
    }
    return messages;
  }

  /** Throws unless what has been decoded ends where a stream may. */
  checkWhole() {
    if (this.#framed.length > 0)
      throw Object.assign(new Error('The last frame is cut short'), { code: 'CUT_SHORT' });
    const rest = millrace.Unpooled.wrappedBuffer(this.#compressed);
    try {
      this.decompressor?.finish(rest);
    } finally {
      rest.release();
    }
  }

  #decompress(bytes) {
    if (!this.decompressor) return [bytes];
    const input = millrace.Unpooled.wrappedBuffer(Buffer.concat([this.#compressed, bytes]));
    const blocks = [];
    for (let block; (block = this.decompressor.decompress(input));) blocks.push(bytesOf(block));
    this.#compressed = bytesOf(input);
    return blocks;
  }
}

function tlsOptions({ tls: version }, isServer, { ca, server }) {
  const versions = { minVersion: version, maxVersion: version };
  return isServer ? { ...server, ...versions } : { ca, servername: 'localhost', ...versions };
}

/**
 * Puts the stack on a connection, and calls `use(socket, wire)` when the socket carries plaintext.
 * Resolves when the connection has closed. Errors go to `side`.
 */
function stackOn(raw, isServer, plan, certificates, side, use) {
  const note = (error) => side.errors.push(error);
  const readsHeader = plan.proxy && isServer;
  const wire = new Wire(plan, readsHeader && !plan.tls ? PROXY_HEADER.length : 0);
  const options = plan.tls && tlsOptions(plan, isServer, certificates);
  const accept = () =>
    tls
      .createServer(options, (socket) => use(socket.on('error', note), wire))
      .on('tlsClientError', note)
      .emit('connection', raw);
  const skipHeader = () => (raw.read(PROXY_HEADER.length) ? accept() : awaitHeader());
  const awaitHeader = () => raw.once('readable', skipHeader);
  const connect = () => {
    const socket = tls.connect({ ...options, socket: raw }, () => use(socket, wire));
    socket.on('error', note);
  };

  raw.setNoDelay().on('error', note);
  if (plan.proxy && !isServer) raw.write(PROXY_HEADER);
  if (!plan.tls) use(raw, wire);
  else if (!isServer) connect();
  else if (readsHeader) awaitHeader();
  else accept();
  return new Promise((resolve) => raw.on('close', resolve));
}

/** The other end of every exchange. It allows half-open connections. */
function runPeer(raw, socket, wire, plan, side) {
  const { ending, requests } = plan;
  const expected = Buffer.concat([...plan.greeting, ...(plan.echoes ? requests : [])]).length;
  const end = () => socket.writable && socket.end(wire.trailer());
  const leave = () => (ending.includes('resets') ? raw.resetAndDestroy() : socket.destroy());
  const leaveBehind = (bytes) => socket.write(Buffer.concat([bytes, wire.trailer()]), leave);

  const send = () => {
    if (ending.match(/peer (closes|resets) behind/)) return leaveBehind(wire.encode(requests));
    if (plan.peerWritesOnce) socket.write(wire.encode(requests));
    else for (const request of requests) socket.write(wire.encode([request]));
    if (ending === 'the peer half-closes behind its requests') end();
  };
  const receive = (chunk) => {
    if (ending.match(/peer .* first input/)) return socket.destroyed || leave();
    const before = side.length;
    for (const message of wire.decode(chunk)) side.take(message);
    if (before === expected || side.length < expected) return;
    if (ending === 'the peer half-closes when it has every reply') end();
    if (ending === 'the peer closes when it has every reply') leaveBehind(Buffer.alloc(0));
  };

  socket.on('data', receive).on('end', () => {
    try {
      wire.checkWhole();
      side.hasEnded = true;
    } catch (error) {
      side.errors.push(error);
    }
    end();
  });
  if (plan.peerReadsLate) {
    socket.pause();
    setTimeout(() => socket.resume(), 15);
  }
  send();
}

module.exports = { runPeer, stackOn, tlsOptions, Wire };
