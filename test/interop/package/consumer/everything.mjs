// Uses each transport and codec, mostly against the runtime's own sockets, and prints what worked.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { connect as connectSecurely } from 'node:tls';
import * as millrace from 'millrace';
import dgram from 'millrace/dgram';

const { bindTcp, bindUdp, Bootstrap, TlsHandler, toDuplex } = millrace;
const { ca, server: identity } = JSON.parse(readFileSync('certificates.json', 'utf8'));
const host = '127.0.0.1';
const data = Buffer.from(Array.from({ length: 100_000 }, (_, i) => (i * i) % 7919).join());
const echo = { sharable: true, channelRead: (ctx, message) => void ctx.writeAndFlush(message) };

/** Sends the data, reads as much back, and ends the stream. */
async function isEchoed(stream) {
  const chunks = [];
  let length = 0;
  stream.on('data', (chunk) => {
    chunks.push(chunk);
    if ((length += chunk.length) === data.length) stream.end();
  });
  stream.write(data);
  await once(stream, 'close');
  return data.equals(Buffer.concat(chunks));
}

/** With the server's handlers, our client's, and perhaps the runtime's own client. */
async function overTcp(forServer, forClient, dial) {
  const server = await bindTcp({
    host,
    initializer: ({ pipeline }) => [...forServer(), echo].forEach((h) => pipeline.addLast(h)),
  });
  const initializer = ({ pipeline }) => forClient().forEach((h) => pipeline.addLast(h));
  const ours = await isEchoed(
    toDuplex(await new Bootstrap({ initializer }).connect(server.address)),
  );
  const theirs =
    dial === undefined || (await isEchoed(dial({ host, port: server.address.port, ca })));
  await server.close();
  return ours && theirs;
}

async function overUdp(client, config, expected) {
  const server = await bindUdp({ host, ...config });
  client.send('ping', server.address.port, host);
  const [reply] = await once(client, 'message');
  client.close();
  await server.close();
  return expected.test(reply);
}

async function withCodec(format, Encoder, Decoder) {
  const stream = Readable.from([data])
    .pipe(millrace.createCompressStream(format))
    .pipe(millrace.createDecompressStream(format));
  const handlers = () => [new Decoder(), new Encoder()];
  return data.equals(await buffer(stream)) && overTcp(handlers, handlers);
}

const none = () => [];
const gzip = () => [new millrace.ZlibDecoder(), new millrace.ZlibEncoder()];
const responder = { initializer: (channel) => channel.chain().respond(({ content }) => content) };
const threaded = { threads: 2, initializer: new URL('./echo.mjs', import.meta.url) };
const { name, reason } = millrace.transportInfo();

const results = {
  transport: { name, on: /Bun|Deno|win32/.exec(reason)?.[0] },
  tcp: await overTcp(none, none, connect),
  udp: await overUdp(createSocket('udp4'), responder, /^ping$/),
  tls: await overTcp(
    () => [new TlsHandler({ isServer: true, ...identity })],
    () => [new TlsHandler({ ca })],
    connectSecurely,
  ),
  dgram: await overUdp(dgram.createSocket('udp4'), responder, /^ping$/),
  threads: await overUdp(createSocket('udp4'), threaded, /^ping on thread [1-9]/),
  codecs: {
    lz4: await withCodec('lz4', millrace.Lz4FrameEncoder, millrace.Lz4FrameDecoder),
    snappy: await withCodec('snappy', millrace.SnappyFrameEncoder, millrace.SnappyFrameDecoder),
    fastlz: await withCodec('fastlz', millrace.FastLzFrameEncoder, millrace.FastLzFrameDecoder),
    lzf: await withCodec('lzf', millrace.LzfEncoder, millrace.LzfDecoder),
    gzip: await overTcp(gzip, gzip),
  },
};
console.log(JSON.stringify(results));
