// A peer that writes frames byte for byte, in either role, and the ends that it talks to.
const { createHash } = require('node:crypto');
const { EventEmitter, once } = require('node:events');
const net = require('node:net');
const { bindTcp, EmbeddedChannel, Unpooled } = require('millrace');
const { HttpServerCodec } = require('millrace/http');
const { acceptWebSocket, connectWebSocket } = require('millrace/websocket');
const { closing } = require('../support/closing');
const { deferred, nextTurn } = require('../support/helpers');

const host = '127.0.0.1';
const ROLES = ['server', 'client'];
const [CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG] = [0, 1, 2, 8, 9, 10];
const KEY = 'dGhlIHNhbXBsZSBub25jZQ==';
const MASK = Buffer.from([0x37, 0xfa, 0x21, 0x3d]);

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

function xor(bytes, key) {
  const result = Buffer.from(bytes);
  for (let i = 0; i < result.length; i++) result[i] ^= key[i & 3];
  return result;
}

/** `rsv` is the three reserved bits, of which 4 means compression. */
function frame(opcode, content = '', { fin = true, rsv = 0, masked = true } = {}) {
  const payload = Buffer.from(content);
  const { length } = payload;
  const header = Buffer.alloc(length < 126 ? 2 : length < 65536 ? 4 : 10);
  header[0] = (fin ? 0x80 : 0) | (rsv << 4) | opcode;
  header[1] = (masked ? 0x80 : 0) | (length < 126 ? length : length < 65536 ? 126 : 127);
  if (header.length === 4) header.writeUInt16BE(length, 2);
  if (header.length === 10) header.writeUInt32BE(length, 6);
  return Buffer.concat(masked ? [header, MASK, xor(payload, MASK)] : [header, payload]);
}

const status = (code, reason = '') =>
  Buffer.concat([Buffer.of(code >> 8, code & 0xff), Buffer.from(reason)]);

/** The first frame of `bytes` with its `size`, if it is whole. */
function parseFrame(bytes) {
  if (bytes.length < 2) return undefined;
  const short = bytes[1] & 0x7f;
  const keyAt = short < 126 ? 2 : short === 126 ? 4 : 10;
  const start = keyAt + (bytes[1] & 0x80 ? 4 : 0);
  if (bytes.length < start) return undefined;
  const length =
    short < 126 ? short : short === 126 ? bytes.readUInt16BE(2) : bytes.readUInt32BE(6);
  if (bytes.length < start + length) return undefined;
  const key = start > keyAt ? bytes.subarray(keyAt, start) : undefined;
  const content = bytes.subarray(start, start + length);
  const payload = key ? xor(content, key) : content;
  return { opcode: bytes[0] & 15, rsv: (bytes[0] >> 4) & 7, key, payload, size: start + length };
}

/** A frame as a line, such as `text Hello` or `close 1000`. */
function show({ opcode, payload }) {
  if (opcode === CLOSE) return payload.length > 0 ? `close ${payload.readUInt16BE()}` : 'close';
  const name = { [TEXT]: 'text', [BINARY]: 'binary', [PING]: 'ping', [PONG]: 'pong' }[opcode];
  return `${name} ${payload.toString(opcode === BINARY ? 'hex' : 'utf8')}`;
}

class RawPeer extends EventEmitter {
  bytes = Buffer.alloc(0);
  hasEnded = false;
  error = undefined;

  constructor(socket, masked) {
    super();
    Object.assign(this, { socket: socket.setNoDelay(), masked });
    socket.on('data', (more) => this.note({ bytes: Buffer.concat([this.bytes, more]) }));
    socket.on('error', (error) => this.note({ error, hasEnded: true }));
    socket.on('end', () => this.note({ hasEnded: true }));
    closing({ close: () => socket.destroy() });
  }

  note(change) {
    Object.assign(this, change).emit('change');
  }

  /** Resolves to what `find` returns and drops its `size` in bytes, or to nothing at the end. */
  async take(find) {
    let found;
    while (!(found = find(this.bytes)) && !this.hasEnded) await once(this, 'change');
    this.bytes = this.bytes.subarray(found?.size ?? 0);
    return found;
  }

  head() {
    return this.take((bytes) => {
      const end = bytes.indexOf('\r\n\r\n');
      if (end < 0) return undefined;
      const [line, ...fields] = bytes.toString('latin1', 0, end).split('\r\n');
      const pairs = fields.map((field) => /^(.*?): *(.*)$/.exec(field));
      const headers = Object.fromEntries(pairs.map(([, name, text]) => [name.toLowerCase(), text]));
      return { line, headers, size: end + 4 };
    });
  }

  next() {
    return this.take(parseFrame);
  }

  async nextLine() {
    return show(await this.next());
  }

  /** All frames up to the end of the stream, as lines. It then ends its own side. */
  async rest() {
    const lines = [];
    for (let next; (next = await this.next());) lines.push(show(next));
    this.socket.end();
    if (this.error) throw this.error;
    return lines;
  }

  frame(opcode, content, options) {
    return frame(opcode, content, { masked: this.masked, ...options });
  }

  /** Sends frames in one write. Each is bytes, or the arguments of `frame`. */
  send(...frames) {
    const pieces = frames.map((each) => (Buffer.isBuffer(each) ? each : this.frame(...each)));
    this.socket.write(Buffer.concat(pieces));
    return this;
  }
}

function headText(line, headers) {
  const fields = Object.entries(headers).filter(([, value]) => value !== undefined);
  return Buffer.from([line, ...fields.map((field) => field.join(': ')), '\r\n'].join('\r\n'));
}

const upgradeRequest = (headers, line = 'GET / HTTP/1.1') =>
  headText(line, {
    Host: 'example.test',
    Upgrade: 'websocket',
    Connection: 'Upgrade',
    'Sec-WebSocket-Key': KEY,
    'Sec-WebSocket-Version': '13',
    ...headers,
  });

const upgradeResponse = (request, headers, line = 'HTTP/1.1 101 Switching Protocols') =>
  headText(line, {
    Upgrade: 'websocket',
    Connection: 'Upgrade',
    'Sec-WebSocket-Accept': createHash('sha1')
      .update(`${request.headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
      .digest('base64'),
    ...headers,
  });

/** An HTTP server that answers with `respond`. Its `url` is for WebSockets. */
async function serve(respond, { first, ...options } = {}) {
  const initializer = (channel) => {
    if (first) channel.pipeline.addLast(first());
    channel.chain().add(new HttpServerCodec()).respond(respond);
  };
  const server = await bindTcp({ host, initializer, ...options });
  closing({ close: () => server.close({ timeout: 0 }) });
  return Object.assign(server, { url: `ws://${host}:${server.address.port}/` });
}

const dial = ({ address: { port } }) =>
  new RawPeer(net.connect({ host, port, allowHalfOpen: true }), true);

/** Listens for one client. `accepted` resolves to `{ raw, request }`. */
async function listenRaw() {
  const server = net.createServer({ allowHalfOpen: true }).listen(0, host);
  await once(server, 'listening');
  closing({ close: () => server.close() });
  const accepted = once(server, 'connection').then(async ([socket]) => {
    const raw = new RawPeer(socket, false);
    return { raw, request: await raw.head() };
  });
  return { url: `ws://${host}:${server.address().port}/`, accepted };
}

/**
 * Opens a WebSocket between a raw peer and our end in `role`. By default our end echoes through an
 * async `respond`, and gathers its errors. `extensions` is what the raw peer offers or answers.
 */
async function open(role, { setUp, extensions, serverOptions, ...options } = {}) {
  const errors = [];
  const onError = (error) => void errors.push(error);
  const build = setUp ?? ((chain) => chain.respond(async (message) => message, { onError }));
  const headers = { 'Sec-WebSocket-Extensions': extensions };
  const ours = deferred();
  const start = (chain, socket) => {
    const result = build(chain, socket);
    ours.resolve({ socket, channel: chain.channel, result, errors });
    return result;
  };
  if (role === 'server') {
    const server = await serve(
      (request) => acceptWebSocket(request, start, options),
      serverOptions,
    );
    const raw = dial(server).send(upgradeRequest(headers));
    return { raw, server, head: await raw.head(), ...(await ours) };
  }
  const { url, accepted } = await listenRaw();
  const connected = connectWebSocket(url, options);
  const { raw, request } = await accepted;
  raw.send(upgradeResponse(request, headers));
  const { chain, socket } = await connected;
  closing({ close: () => chain.channel.abort() });
  start(chain, socket);
  return { raw, head: request, ...(await ours) };
}

/** Gives a server each of `pieces` as one read, with no socket. Resolves to what it makes of them. */
async function feed(pieces, { extensions, ...options } = {}) {
  const channel = new EmbeddedChannel();
  const messages = [];
  const started = deferred();
  let failure;
  const setUp = (chain) => {
    const receive = (message) =>
      messages.push(typeof message === 'string' ? message : message.toBuffer());
    chain.receive(receive, { onError: (error) => void (failure = error) });
    started.resolve();
  };
  channel
    .chain()
    .add(new HttpServerCodec())
    .respond((request) => acceptWebSocket(request, setUp, options));
  const write = (bytes) => channel.isOpen && channel.writeInbound(Unpooled.copiedBuffer(bytes));
  write(upgradeRequest({ 'Sec-WebSocket-Extensions': extensions }));
  await started;
  await nextTurn();
  pieces.forEach(write);
  await nextTurn();
  const written = [];
  for (let buffer; (buffer = channel.readOutbound()); buffer.release()) {
    written.push(buffer.toBuffer());
  }
  channel.abort();
  await nextTurn();
  const replies = [];
  let bytes = Buffer.concat(written);
  bytes = bytes.subarray(bytes.indexOf('\r\n\r\n') + 4);
  for (let next; (next = parseFrame(bytes)); bytes = bytes.subarray(next.size)) {
    replies.push(show(next));
  }
  return { messages, replies, failure };
}

/** Only the timeouts that users set follow this clock. */
function fakeTimers() {
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });
}

module.exports = {
  BINARY,
  CLOSE,
  CONTINUATION,
  dial,
  fakeTimers,
  feed,
  frame,
  hex,
  host,
  listenRaw,
  open,
  PING,
  PONG,
  ROLES,
  serve,
  status,
  TEXT,
  upgradeRequest,
  upgradeResponse,
};
