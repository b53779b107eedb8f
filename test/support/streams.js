// Handlers that record, and stream sockets on loopback that are closed after each test.
const { AsyncResource, createHook, executionAsyncResource } = require('node:async_hooks');
const { randomUUID } = require('node:crypto');
const { once } = require('node:events');
const net = require('node:net');
const { Worker } = require('node:worker_threads');
const { Bootstrap, ByteBuf, ServerBootstrap } = require('millrace');
const { closing } = require('./closing');
const { pooled } = require('./decoding');
const { sleep, until } = require('./helpers');
const { isNative } = require('./transports');

const LOOPBACK = { host: '127.0.0.1', port: 0 };
/** So small that a write of a megabyte has to wait for its reader. */
const SMALL_BUFFER = { sendBufferSize: 16 * 1024 };

/** Bytes in which a piece that is missing, repeated or out of place shows. */
function pattern(length) {
  const words = Uint32Array.from({ length: Math.ceil(length / 4) }, (_, i) => i);
  return Buffer.from(words.buffer, 0, length);
}

/** A last handler that keeps what reaches it. `events` has the methods' names, in order. */
class Recorder {
  events = [];
  messages = [];
  errors = [];
  userEvents = [];
  /** `isWritable` at each change. */
  writability = [];
  length = 0;

  get bytes() {
    return Buffer.concat(this.messages);
  }

  count(event) {
    return this.events.filter((each) => each === event).length;
  }

  saw(event) {
    return until(() => this.events.includes(event));
  }

  /** Resolves to all the bytes, once there are `length`. */
  async received(length) {
    await until(() => this.length >= length);
    return this.bytes;
  }

  channelRead(ctx, message) {
    this.events.push('channelRead');
    if (!(message instanceof ByteBuf)) return void this.messages.push(message);
    this.length += message.readableBytes;
    this.messages.push(message.toBuffer());
    message.release();
  }

  exceptionCaught(ctx, error) {
    this.events.push('exceptionCaught');
    this.errors.push(error);
  }

  userEventTriggered(ctx, event) {
    this.events.push('userEventTriggered');
    this.userEvents.push(event);
  }

  channelWritabilityChanged(ctx) {
    this.writability.push(ctx.channel.isWritable);
  }
}

const OPENING = ['handlerAdded', 'channelRegistered', 'channelActive'];
const ENDING = ['channelInactive', 'channelUnregistered', 'handlerRemoved'];
for (const event of [...OPENING, 'channelReadComplete', ...ENDING]) {
  Recorder.prototype[event] = function () {
    this.events.push(event);
  };
}

const ECHO = {
  sharable: true,
  channelRead: (ctx, message) => ctx.write(message),
  channelReadComplete: (ctx) => ctx.flush(),
};

/**
 * Our listener. Each connection gets what `initializer` adds and then a Recorder, and appears in
 * `accepted` as `{ channel, seen }`.
 */
async function listen({ address = LOOPBACK, initializer, ...config } = {}) {
  const accepted = [];
  const listener = await new ServerBootstrap({
    ...config,
    initializer(channel) {
      const seen = new Recorder();
      accepted.push({ channel: closing(channel), seen });
      const result = initializer?.(channel);
      channel.pipeline.addLast(seen);
      return result;
    },
  }).bind(address);
  return { listener: closing(listener), address: listener.localAddress, accepted };
}

/** Our client, as `{ channel, seen }`. */
async function connect(address, { initializer, signal, localAddress, ...config } = {}) {
  const seen = new Recorder();
  const channel = await new Bootstrap({
    ...config,
    initializer(created) {
      initializer?.(created);
      created.pipeline.addLast(seen);
    },
  }).connect(address, { signal, localAddress });
  return { channel: closing(channel), seen };
}

/** A peer learns of our resets by an error, which is not what the tests are about. */
function asPeer(socket) {
  closing({ close: () => socket.destroy() });
  return socket.setNoDelay().on('error', () => {});
}

/** A client of node:net. It reads nothing until it is asked to. */
async function netConnect({ host, port, path }) {
  const socket = asPeer(net.connect({ host, port, path, allowHalfOpen: true }).pause());
  await once(socket, 'connect');
  return socket;
}

/** A server of node:net, whose connections appear in `peers`. */
async function netListen(address = LOOPBACK) {
  const peers = [];
  const options = { allowHalfOpen: true, pauseOnConnect: true };
  const server = net.createServer(options, (socket) => peers.push(asPeer(socket)));
  await once(server.listen(address), 'listening');
  closing(server);
  return { peers, address: address.path ? address : { ...address, port: server.address().port } };
}

/** An accepted channel with `options` and `handlers`, and the node:net socket at its other end. */
async function pair({ options, handlers = [], address } = {}) {
  // node:net cannot set the size of a send buffer, but that of a Unix socket is small as it is.
  if (!isNative && options?.sendBufferSize) address ??= { path: `\0millrace-${randomUUID()}` };
  const server = await listen({
    address,
    childOptions: options,
    initializer: (channel) => channel.pipeline.addLast(...handlers),
  });
  const peer = await netConnect(server.address);
  await until(() => server.accepted.length > 0);
  return { ...server.accepted[0], peer, listener: server.listener };
}

/** What a Node socket reads until it has `length` bytes, or the stream ends. */
function readFrom(socket, length = Infinity) {
  return new Promise((resolve) => {
    const chunks = [];
    const finish = () => {
      socket.pause().off('data', take).off('end', finish).off('close', finish);
      resolve(Buffer.concat(chunks));
    };
    const take = (chunk) => {
      chunks.push(chunk);
      if ((length -= chunk.length) <= 0) finish();
    };
    socket.on('data', take).on('end', finish).on('close', finish).resume();
  });
}

/** node:net accepts connections for as long as its thread runs. */
async function blockedListener(address = LOOPBACK) {
  const main = ({ parentPort, workerData }) => {
    const server = require('node:net').createServer();
    server.listen({ ...workerData, backlog: 1 }, () => {
      parentPort.postMessage(server.address().port);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    });
  };
  const source = `(${main})(require('node:worker_threads'))`;
  const worker = new Worker(source, { eval: true, workerData: address });
  closing({ close: () => worker.terminate() });
  const [port] = await once(worker, 'message');
  return { address: address.path ? address : { ...address, port } };
}

/** A loopback address that neither accepts nor refuses: a listener whose backlog is full. */
async function unresponsive(address) {
  const options = { backlog: 1, autoRead: false };
  const server = await (isNative ? listen({ address, options }) : blockedListener(address));
  // Linux admits one more than the backlog.
  await connect(server.address);
  await connect(server.address);
  return server;
}

/** Fails if channels keep being woken while nothing happens. A spin would do so every turn. */
async function expectIdle() {
  let wakeUps = 0;
  const hook = createHook({
    before: () => void (executionAsyncResource() instanceof AsyncResource && wakeUps++),
  }).enable();
  for (let turn = 0; turn < 20; turn++) await sleep(1);
  hook.disable();
  expect(wakeUps).toBeLessThan(10);
}

/** The error that a promise or future fails with. */
function failureOf(promise) {
  return promise.then(
    () => Promise.reject(new Error('It did not fail')),
    (error) => error,
  );
}

module.exports = {
  connect,
  ECHO,
  ENDING,
  expectIdle,
  failureOf,
  listen,
  LOOPBACK,
  netConnect,
  netListen,
  OPENING,
  pair,
  pattern,
  pooled,
  readFrom,
  Recorder,
  SMALL_BUFFER,
  unresponsive,
};
