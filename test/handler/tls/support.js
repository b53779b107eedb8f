const { once } = require('node:events');
const tls = require('node:tls');
const { ByteBuf, TlsHandler } = require('millrace');
const { makeCertificates } = require('../../support/certificates');
const { deferred } = require('../../support/helpers');
const peers = require('../../support/stream-peers');

/** Filled in before the tests run. */
const certs = {};
beforeAll(async () => Object.assign(certs, await makeCertificates()));

/** Adds a `TlsHandler`, then `handlers`, then one that notes all that reaches it. */
function secure(channel, options, ...handlers) {
  const seen = { channel, tls: new TlsHandler(options), log: [], errors: [], chunks: [] };
  seen.removed = deferred();
  seen.text = () => Buffer.concat(seen.chunks).toString();
  channel.pipeline.addLast(seen.tls, ...handlers, {
    channelRead(ctx, message) {
      if (seen.log.at(-1) !== 'read') seen.log.push('read');
      if (message instanceof ByteBuf) seen.chunks.push(message.toBuffer());
      message.release();
    },
    userEventTriggered(ctx, { constructor, cause }) {
      seen.log.push(cause ? `${constructor.name} ${cause.code}` : constructor.name);
    },
    exceptionCaught: (ctx, error) => seen.errors.push(error.code ?? error.message),
    channelInactive: () => seen.log.push('inactive'),
    handlerRemoved: () => seen.removed.resolve(),
  });
  return seen;
}

const echo = { sharable: true, channelRead: (ctx, message) => ctx.writeAndFlush(message) };

/** Our server. `accepted` resolves to what `secure` returns for its first connection. */
function serve(options, handlers = [], childOptions) {
  const all = () => ({ isServer: true, ...certs.server, ...options });
  return peers.listen((channel) => secure(channel, all(), ...handlers), childOptions);
}

/** Our client, as `secure` returns it. */
async function dial(port, options, { handlers = [], host, ...config } = {}) {
  let seen;
  const initializer = (channel) => (seen = secure(channel, options, ...handlers));
  await peers.connect(port, { ...config, initializer }, host);
  return seen;
}

/** Node's server. `accepted` resolves to its first socket that completes a handshake. */
async function nodeServe(options) {
  const server = tls.createServer({ ...certs.server, ...options });
  const accepted = deferred();
  server.on('secureConnection', (socket) => accepted.resolve(socket.on('error', () => {})));
  return { server, accepted, port: await peers.nodeListen(server) };
}

function nodeDial(port, options) {
  const socket = tls.connect({ host: peers.HOST, port, ca: certs.ca, ...options });
  return peers.owned(socket).on('error', () => {});
}

/** Our server's end and Node's client, after their handshake. */
async function established({ options, handlers, childOptions, client } = {}) {
  const { port, accepted } = await serve(options, handlers, childOptions);
  const raw = peers.nodeConnect(port, { allowHalfOpen: true });
  const peer = nodeDial(port, { socket: raw, ...client });
  await once(peer, 'secureConnect');
  const seen = await accepted;
  await seen.tls.handshakeFuture;
  return Object.assign(seen, { peer, raw });
}

/** `expected` is the error's code, or a matcher for it. */
async function expectFailure(seen, expected) {
  await seen.removed;
  expect(seen.errors).toEqual([expected]);
  const [code] = seen.errors;
  expect(seen.log).toEqual([`TlsHandshakeCompletionEvent ${code}`, 'inactive']);
  expect(seen.tls.handshakeFuture.cause.code).toBe(code);
}

module.exports = {
  certs,
  dial,
  echo,
  established,
  expectFailure,
  nodeDial,
  nodeServe,
  secure,
  serve,
};
