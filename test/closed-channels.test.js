// A closed channel that something still refers to holds no buffer and no descriptor, so the usual
// leak checks miss it. These tests ask the collector, in a child, while the server is still open.
const { makeCertificates } = require('./support/certificates');
const { inChild } = require('./support/helpers');

const CONNECTIONS = 8;
/** Optimized code and reused objects can keep the last channels. */
const MAX_KEPT = 2;

/** Returns how many channels of each service are still in memory after their clients have left. */
async function countKept(millrace, { certificates, isSecure, leaves, connections }) {
  const { tmpdir } = require('node:os');
  const { Readable } = require('node:stream');
  const { HttpResponse, HttpServerCodec } = require('millrace/http');
  const { acceptWebSocket } = require('millrace/websocket');
  const { collectLeaks } = require('./test/support/collect');
  // The reply takes each channel above its high water mark, and the end comes while it is there.
  const reply = Buffer.alloc(2 ** 20);
  const group = new millrace.ChannelGroup();
  const topic = new millrace.Topic('kept');
  const http = (channel) => channel.chain().add(new HttpServerCodec());
  const writeAnd = (method) => (channel) =>
    channel.chain().receive(() => {
      channel.writeAndFlush(reply);
      channel[method]();
    });
  const services = {
    end: writeAnd('end'),
    shutdownOutput: writeAnd('shutdownOutput'),
    close: writeAnd('close'),
    group(channel) {
      group.add(channel);
      writeAnd('end')(channel);
    },
    topic: (channel) => topic.subscribe(writeAnd('end')(channel)),
    body: (channel) =>
      channel
        .chain()
        .add(new millrace.ChunkedWriteHandler())
        .respond((_, { peer }) => {
          peer.end();
          return Readable.from([reply, reply]);
        }),
    http: (channel) => http(channel).respond(() => new HttpResponse(reply)),
    webSocket: (channel) =>
      http(channel).respond((request) =>
        acceptWebSocket(request, (chain, socket) => {
          topic.subscribe(chain.receive(() => {}));
          channel.writeAndFlush(reply);
          socket.close();
        }),
      ),
  };
  const handshake = `Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==`;
  const context = new millrace.TlsContext({ isServer: true, ...certificates.server });

  const servers = [];
  const channels = {};
  for (const [name, setUp] of Object.entries(services)) {
    // A Unix socket's buffer is smaller than the reply, on both transports.
    const path = `${tmpdir()}/millrace-${process.pid}-${name}.sock`;
    const closes = [];
    channels[name] = [];
    const server = await millrace.bindTcp({
      path,
      initializer(channel) {
        channels[name].push(new WeakRef(channel));
        closes.push(Promise.resolve(channel.closeFuture).then(() => {}));
        if (isSecure) channel.pipeline.addLast(new millrace.TlsHandler(context));
        setUp(channel);
      },
    });
    servers.push(server);
    for (let i = 0; i < connections; i++) {
      const options = { path, servername: 'localhost', ca: certificates.ca };
      const socket = require(isSecure ? 'node:tls' : 'node:net').connect(options);
      const connection = name === 'webSocket' ? handshake : 'close';
      socket.on('error', () => {});
      socket.write(`GET / HTTP/1.1\r\nHost: a\r\nConnection: ${connection}\r\n\r\n`);
      socket.once('data', () => (leaves ? socket.destroy() : socket.end()));
      await new Promise((resolve) => socket.once('close', resolve));
      if (socket.bytesRead === 0) throw new Error(`${name} has sent no reply`);
    }
    await Promise.all(closes);
  }
  await collectLeaks();
  const kept = Object.entries(channels).map(([name, all]) => [
    name,
    all.filter((channel) => channel.deref()).length,
  ]);
  await Promise.all(servers.map((server) => server.close()));
  return kept;
}

test.each([
  ['plain', 'reads all', false, false],
  ['plain', 'leaves early', false, true],
  ['TLS', 'reads all', true, false],
  ['TLS', 'leaves early', true, true],
])(
  '%s channels are collected after a large reply, if the client %s',
  async (_, __, isSecure, leaves) => {
    const certificates = await makeCertificates();
    const argument = { certificates, isSecure, leaves, connections: CONNECTIONS };
    const kept = await inChild(countKept, { argument, flags: ['--expose-gc'] });
    expect(kept).toHaveLength(8);
    expect(kept.filter(([, count]) => count > MAX_KEPT)).toEqual([]);
  },
);
