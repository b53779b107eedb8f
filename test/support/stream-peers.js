// Both ends of loopback connections, for the tests of streams and TLS. All is closed after each test.
const { once } = require('node:events');
const net = require('node:net');
const { Bootstrap, ServerBootstrap } = require('millrace');
const { closing } = require('./closing');
const { deferred, nextTurn, until } = require('./helpers');

const HOST = '127.0.0.1';

/** Has a channel, or a socket or server of Node's, closed after the test. */
function owned(resource) {
  closing({ close: () => (resource.destroy ? resource.destroy() : resource.close()) });
  return resource;
}

/** Our listener. `accepted` resolves to what `initializer` returns for the first connection. */
async function listen(initializer, childOptions) {
  const accepted = deferred();
  const listener = await new ServerBootstrap({
    childOptions,
    initializer: (channel) => accepted.resolve(initializer(owned(channel))),
  }).bind({ host: HOST, port: 0 });
  return { port: owned(listener).localAddress.port, accepted };
}

async function connect(port, config = {}, host = HOST) {
  return owned(await new Bootstrap(config).connect({ host, port }));
}

/** Starts a server of Node's, and resolves to its port. */
async function nodeListen(server) {
  server.on('connection', owned);
  await once(owned(server).listen(0, HOST), 'listening');
  return server.address().port;
}

function nodeConnect(port, options) {
  return owned(net.connect({ host: HOST, port, ...options }));
}

/** Our client, and the socket of Node's at its other end. */
async function pair(config) {
  const server = net.createServer({ allowHalfOpen: true });
  const port = await nodeListen(server);
  const [[peer], channel] = await Promise.all([once(server, 'connection'), connect(port, config)]);
  return { channel, peer };
}

/** All that a stream gives until its end. The stream is left open. */
async function readAll(stream) {
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(chunk)).resume();
  await once(stream, 'end');
  return Buffer.concat(chunks);
}

/** Waits until `measure()` is above 0 and has stayed the same for many turns, and returns it. */
async function stalled(measure) {
  let last;
  let repeats = 0;
  await until(async () => {
    await nextTurn();
    const now = measure();
    repeats = now === last ? repeats + 1 : 0;
    last = now;
    return now > 0 && repeats >= 20;
  });
  return last;
}

module.exports = {
  connect,
  HOST,
  listen,
  nodeConnect,
  nodeListen,
  owned,
  pair,
  readAll,
  stalled,
};
