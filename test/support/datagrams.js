const dgram = require('node:dgram');
const { once } = require('node:events');
const { Bootstrap, DatagramChannel } = require('millrace');
const { closing } = require('./closing');
const { until } = require('./helpers');
const { LOOPBACK } = require('./streams');

/** Answers each datagram with its own bytes. */
const echo = {
  sharable: true,
  channelRead: (ctx, packet) => void ctx.write(packet.reply(packet.content)),
  channelReadComplete: (ctx) => void ctx.flush(),
};

/** `size` bytes that differ from those of another `seed`, and from themselves shifted. */
function pattern(size, seed = 0) {
  const bytes = Buffer.alloc(size);
  for (let i = 0; i < size; i++) bytes[i] = (i * 7 + (i >> 8) + seed * 31) % 251;
  return bytes;
}

/** '0', '1' and so on. */
const numbers = (count) => Array.from({ length: count }, (_, i) => String(i));

/** What a socket has received: entries with `bytes` and `sender`. */
class Inbox {
  received = [];
  errors = [];

  get texts() {
    return this.received.map(({ bytes }) => bytes.toString());
  }

  /** Waits for `count` datagrams in all, and returns the bytes of all that have come. */
  async take(count) {
    await until(() => this.received.length >= count);
    return this.received.map(({ bytes }) => bytes);
  }
}

/**
 * A `DatagramChannel` on `bind`, or connected to `connect`. What passes `handlers` is recorded.
 * Resolves to an `Inbox` with `channel` and `address`.
 */
async function open({ bind, connect, options, lookup, handlers = [] } = {}) {
  const inbox = new Inbox();
  const recorder = {
    channelRead(ctx, packet) {
      const { content, sender, recipient } = packet;
      inbox.received.push({ bytes: content.toBuffer(), sender, recipient });
      packet.release();
    },
    exceptionCaught: (ctx, error) => void inbox.errors.push(error),
  };
  const bootstrap = new Bootstrap({
    channel: DatagramChannel,
    options,
    lookup,
    initializer: ({ pipeline }) => pipeline.addLast(...handlers, recorder),
  });
  const channel = await (connect
    ? bootstrap.connect(connect, { localAddress: bind })
    : bootstrap.bind(bind ?? LOOPBACK));
  return Object.assign(inbox, { channel: closing(channel), address: channel.localAddress });
}

/** A socket of `node:dgram`. Resolves to an `Inbox` with `socket`, `address`, `send` and `close`. */
async function peer({ host = '127.0.0.1', port = 0, ...options } = {}) {
  const inbox = new Inbox();
  const type = host.includes(':') ? 'udp6' : 'udp4';
  const socket = dgram.createSocket({ type, recvBufferSize: 1 << 20, ...options });
  socket.on('message', (bytes, from) => {
    inbox.received.push({ bytes, sender: { host: from.address, port: from.port } });
  });
  let closed;
  const close = () => (closed ??= new Promise((resolve) => socket.close(resolve)));
  closing({ close });
  await once(socket.bind(port, host), 'listening');
  /** On loopback, the datagrams have reached the recipient's queue when this resolves. */
  const send = (to, ...messages) =>
    Promise.all(
      messages.map(
        (message) =>
          new Promise((resolve, reject) => {
            socket.send(message, to.port, to.host, (error) => (error ? reject(error) : resolve()));
          }),
      ),
    );
  const address = { host, port: socket.address().port };
  return Object.assign(inbox, { socket, address, send, close });
}

/**
 * An address that refuses datagrams, and that no other program can take. A connected socket holds
 * it, which hears only its peer: itself. After `accept()` it hears everybody.
 */
async function refusingPeer() {
  const { close, address } = await peer();
  await close();
  // A port that was asked for by number survives a disconnect.
  const holder = await peer(address);
  await new Promise((resolve) => holder.socket.connect(address.port, address.host, resolve));
  return Object.assign(holder, { accept: () => holder.socket.disconnect() });
}

/** Writes the messages and flushes once. Resolves to 'sent', or the error's code, for each. */
function sendAll(channel, messages) {
  const outcomes = messages.map((message) =>
    channel.write(message).then(
      () => 'sent',
      (error) => error.code,
    ),
  );
  channel.flush();
  return Promise.all(outcomes);
}

module.exports = {
  echo,
  LOOPBACK,
  numbers,
  open,
  pattern,
  peer,
  refusingPeer,
  sendAll,
};
