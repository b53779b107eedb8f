// Line servers and clients on loopback, over each of the layers that a chain may sit behind.
const millrace = require('millrace');
const { makeCertificates } = require('../support/certificates');
const { closing } = require('../support/closing');
const { deferred, until } = require('../support/helpers');
const { LOOPBACK } = require('../support/streams');

const { bindTcp, Bootstrap, LineBasedFrameDecoder, ServerBootstrap, StringDecoder } = millrace;

let certs;
/** The process warnings of the test. One that is left in here fails it. */
const warnings = [];
let spy;

beforeAll(async () => (certs = await makeCertificates()));
beforeEach(() => {
  spy = jest.spyOn(process, 'emitWarning').mockImplementation((each) => warnings.push(each));
});
afterEach(() => {
  spy.mockRestore();
  expect(warnings.splice(0)).toEqual([]);
});

const tls = (isServer) => [
  new millrace.TlsHandler(isServer ? { isServer, ...certs.server } : { ca: certs.ca }),
];
const lz4 = () => [new millrace.Lz4FrameEncoder(), new millrace.Lz4FrameDecoder()];
const snappy = () => [new millrace.SnappyFrameEncoder(), new millrace.SnappyFrameDecoder()];

const TCP = { name: 'TCP', handlers: () => [] };
const LAYERS = [
  TCP,
  { name: 'a Unix socket', handlers: () => [], isUnix: true },
  { name: 'TLS', handlers: tls },
  { name: 'LZ4', handlers: lz4 },
  { name: 'Snappy in TLS', handlers: (isServer) => [...tls(isServer), ...snappy()] },
];

const over = (layer, channel, isServer) =>
  layer.handlers(isServer).reduce((chain, handler) => chain.add(handler), channel.chain());

const frames = (chain, framing) => chain.add(new LineBasedFrameDecoder(framing));
const lines = (chain, framing) => frames(chain, framing).add(new StringDecoder());

let paths = 0;

/** `build` gets the chain of each connection. `channels` has those, and `server` is `bindTcp`'s. */
async function serve(layer, build, childOptions) {
  const channels = [];
  const initializer = (channel) => {
    channels.push(closing(channel));
    build(over(layer, channel, true));
  };
  if (layer.isUnix) {
    const address = { path: `\0millrace-chain-${process.pid}-${Math.random()}-${paths++}` };
    closing(await new ServerBootstrap({ initializer, childOptions }).bind(address));
    return { layer, address, channels };
  }
  const server = await bindTcp({ ...LOOPBACK, initializer, childOptions });
  closing({ close: () => server.close({ timeout: 0 }) });
  return { layer, address: server.address, channels, server };
}

/** The chain of a new connection to what `serve` gave. */
async function dial({ layer, address }, options) {
  let chain;
  const initializer = (channel) => void (chain = over(layer, channel, false));
  closing(await new Bootstrap({ initializer, options }).connect(address));
  return chain;
}

/** A client of plain handlers. `ended` resolves to all its lines, or rejects with its error. */
async function client(served, options, framing) {
  const { channel } = lines(await dial(served, options), framing);
  const got = [];
  const ended = deferred();
  ended.catch(() => {});
  channel.pipeline.addLast({
    channelRead: (ctx, line) => void got.push(line),
    exceptionCaught: (ctx, error) => ended.reject(error),
    channelInputClosed(ctx, cause) {
      if (cause === undefined) ended.resolve(got);
      ctx.fireChannelInputClosed(cause);
    },
  });
  return {
    channel,
    got,
    ended,
    send: (...texts) => channel.writeAndFlush(texts.map((text) => `${text}\n`).join('')),
    take: (count) => until(() => got.length >= count && got),
  };
}

/** A function for `respond` whose calls the test settles. */
function manual() {
  const calls = [];
  const fn = (message, context) => {
    const call = Object.assign(deferred(), { message, context });
    calls.push(call);
    return call;
  };
  return Object.assign(fn, { calls, take: (count) => until(() => calls.length >= count && calls) });
}

module.exports = { client, dial, frames, LAYERS, lines, manual, serve, TCP, warnings };
