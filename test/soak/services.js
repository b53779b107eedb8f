// The soak's services on chains: files over every kind of stream, HTTP, and a chat on a ChannelGroup.
const assert = require('node:assert/strict');
const { createReadStream } = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const {
  bindTcp,
  ChannelGroup,
  ChunkedWriteHandler,
  FileRegion,
  LineBasedFrameDecoder,
  StringDecoder,
  TlsContext,
  TlsHandler,
  ZlibEncoder,
} = require('millrace');
const { HttpResponse, HttpServerCodec } = require('millrace/http');
const { track } = require('./census');
const { TLS_ENGINES } = require('./protocol');
const { relayServices } = require('./relays');
const { sniServices } = require('./sni');
const { webSocketService } = require('./websocket');

const room = new ChannelGroup();
const served = { filesWithoutDescriptor: 0, uploadsFailed: 0 };

const lines = (channel) =>
  channel.chain().add(new LineBasedFrameDecoder()).add(new StringDecoder());

/** Any other error is thrown on, and its warning fails the soak. */
function onError(error, context) {
  if (error.code !== 'EMFILE') throw error;
  served.filesWithoutDescriptor++;
  context.close();
}

function rangeOf(file, kind, ...numbers) {
  const [start, length] = numbers.map(Number);
  if (kind === 'region') return new FileRegion(file, { start, length });
  return createReadStream(file, { start, end: start + length - 1 });
}

/** A request is "region" or "stream", an offset and a length. */
function files(file, layers) {
  const reply = (line) => rangeOf(file, ...line.split(' '));
  return (channel) => {
    channel.pipeline.addLast(...layers());
    lines(channel).add(new ChunkedWriteHandler()).respond(reply, { onError });
  };
}

/** Reads a body whose client always leaves before the end, which must not look like the end. */
async function sink(body) {
  await assert.rejects(async () => {
    for await (const chunk of body) await sleep(chunk.length % 3);
  });
  served.uploadsFailed++;
  return '';
}

/** Sends an upload back, or else a range of the file as a region or a stream. */
function web(file) {
  const reply = ({ path, query, body }) => {
    if (path === '/sink') return sink(body);
    if (path === '/echo') return new HttpResponse(body);
    return new HttpResponse(rangeOf(file, path.slice(1), query.get('start'), query.get('length')));
  };
  return (channel) => channel.chain().add(new HttpServerCodec()).respond(reply, { onError });
}

/** Sends each line to every member. */
function chat(channel) {
  room.add(channel);
  lines(channel).receive((line) => void room.writeAndFlush(`${line}\n`));
}

async function startServices(config) {
  const { file, credentials, origin } = config;
  const servers = {};
  const overTls = (engine) => {
    const context = new TlsContext({ isServer: true, engine, ...credentials });
    return files(file, () => [new TlsHandler(context)]);
  };
  const initializers = {
    plain: files(file, () => []),
    gzip: files(file, () => [new ZlibEncoder({ level: 1 })]),
    ...Object.fromEntries(TLS_ENGINES.map((engine) => [`${engine}Tls`, overTls(engine)])),
    http: web(file),
    webSocket: webSocketService(credentials),
    chat,
    ...relayServices(origin),
    ...sniServices(config, servers),
  };
  // A body then has to wait for its peer, who can leave in the middle of it.
  const childOptions = { sendBufferSize: 32_768 };
  for (const [name, setUp] of Object.entries(initializers)) {
    const initializer = (channel) => {
      track(name, channel);
      return setUp(channel);
    };
    servers[name] = await bindTcp({ host: '127.0.0.1', initializer, childOptions });
  }
  return servers;
}

module.exports = { room, served, startServices };
