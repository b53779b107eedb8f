const { execFileSync, spawn } = require('node:child_process');
const { once } = require('node:events');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { buffer } = require('node:stream/consumers');
const { Bootstrap, ZlibDecoder, ZlibEncoder } = require('millrace');
const { generateCorpus } = require('../../out/bench/codec/data');
const { startJavaPeer } = require('../../out/bench/codec/java-peer');
const {
  CODECS,
  compress,
  cut,
  decompress,
  expectSame,
  noise,
  sample,
  seeded,
  take,
  VARIANTS,
} = require('../codec/compression/support');
const { deferred } = require('../support/helpers');
const { connect, listen, pair } = require('../support/streams');

// A literal and a distance above 0x8000, where a signed 16-bit read goes wrong.
const farApart = Buffer.alloc(65_000, Buffer.concat([Buffer.alloc(300, 'abc'), noise(40_000)]));
const farMatch = Buffer.concat([noise(200), Buffer.alloc(40_000), noise(200)]);
const runs = Array.from({ length: 40 }, (_, length) => Buffer.alloc(length, length));
const WRITES = [...runs, farApart, farMatch, sample(200_000), noise(70_000), generateCorpus()];
const PLAIN = Buffer.concat(WRITES);

const lz4With = (name, options) => ({ ...CODECS.lz4, name, options });
const ALL = [
  ...VARIANTS,
  lz4With('lz4-smallest-blocks', { blockSize: 64 }),
  lz4With('lz4-largest-blocks-high', { blockSize: 2 ** 25, highCompression: true }),
  lz4With('lz4-frame-largest-blocks', {
    format: 'frame',
    blockSize: 2 ** 22,
    contentChecksum: false,
  }),
];

const folder = mkdtempSync(path.join(tmpdir(), 'millrace-compression-'));
const [from, to] = ['from', 'to'].map((name) => path.join(folder, name));
let java;

beforeAll(() => {
  java = startJavaPeer();
});

afterAll(async () => {
  await java?.stop();
  rmSync(folder, { recursive: true });
});

async function inJava(verb, peer, bytes) {
  writeFileSync(from, bytes);
  await java.ask(verb, peer, from, to);
  return readFileSync(to);
}

const lz4Tool = (args, input) =>
  execFileSync('lz4', ['-q', '-c', ...args], { input, maxBuffer: 2 ** 26 });

function readersOf({ format, options }) {
  if (format === 'lz4') return options.format === 'frame' ? ['lz4-frame', 'the lz4 tool'] : ['lz4'];
  return { snappy: ['snappy'], fastlz: ['fastlz-1'], lzf: ['lzf', 'ning'] }[format];
}

describe.each(ALL)('what we write as $name', (variant) => {
  test.each(readersOf(variant))('is read by the peer "%s"', async (peer) => {
    for (const writes of [WRITES, []]) {
      const stream = compress(variant, ...writes);
      const plain =
        peer === 'the lz4 tool' ? lz4Tool(['-d'], stream) : await inJava('decode', peer, stream);
      expectSame(plain, Buffer.concat(writes));
    }
  });
});

test.each([
  ['snappy', 'snappy'],
  ['fastlz-1', 'fastlz'],
  ['fastlz-2', 'fastlz'],
  ['lzf', 'lzf'],
  ['ning', 'lzf'],
  ['lz4', 'lz4'],
  ['lz4-high', 'lz4'],
  ['lz4-frame', 'lz4'],
])('we read what the peer "%s" writes', async (peer, format) => {
  expectSame(decompress(CODECS[format], cut(await inJava('encode', peer, PLAIN), 9973)), PLAIN);
});

test.each(['-1', '-12 -B5 -BX', '-B4 -BD', '-9 -B1000 -BD --no-frame-crc', '--fast=9 -B6'])(
  'we read what "lz4 %s" writes',
  (args) => {
    expectSame(decompress(CODECS.lz4, cut(lz4Tool(args.split(' '), PLAIN), 9973)), PLAIN);
  },
);

test.each(['snappy', 'fastlz-1-checked', 'lz4'])(
  'the peer notices a wrong checksum in %s',
  async (name) => {
    const variant = VARIANTS.find((each) => each.name === name);
    const stream = compress(variant, noise(100));
    stream[50] ^= 1;
    await expect(inJava('decode', readersOf(variant)[0], stream)).rejects.toThrow(
      /checksum|corrupted/,
    );
  },
);

test.each([
  ['snappy', CODECS.snappy, {}],
  ['fastlz-2', CODECS.fastlz, { level: 2, checksum: true }],
  ['lzf', CODECS.lzf, {}],
])(
  'a Netty server decodes %s from a socket, and we decode its echo',
  async (peer, codec, options) => {
    const port = Number(await java.ask('serve', peer));
    const echoed = deferred();
    const blocks = [];
    let length = 0;
    const collector = {
      channelRead(_ctx, block) {
        length += block.readableBytes;
        blocks.push(take(block));
        if (length >= PLAIN.length) echoed.resolve();
      },
      exceptionCaught: (_ctx, error) => echoed.reject(error),
      channelInactive: () => echoed.reject(new Error(`Closed after ${length} bytes`)),
    };
    const channel = await new Bootstrap({
      initializer: ({ pipeline }) =>
        void pipeline.addLast(new codec.Decoder(), new codec.Encoder(options), collector),
    }).connect({ host: '127.0.0.1', port });
    const below = seeded(1);
    for (const piece of cut(PLAIN, () => 1 + below(1 << below(18)))) channel.writeAndFlush(piece);
    await echoed.finally(() => channel.close());
    expectSame(Buffer.concat(blocks), PLAIN);
  },
);

/** Writes all of PLAIN, with flushes in uneven places. */
function writePlain(channel) {
  const below = seeded(2);
  for (const piece of cut(PLAIN, () => 1 + below(1 << below(18)))) {
    channel.write(piece);
    if (below(2) === 0) channel.flush();
  }
}

/** Resolves to all that a program prints, if it succeeds. */
async function outputOf(child) {
  const [output, [status]] = await Promise.all([buffer(child.stdout), once(child, 'close')]);
  expect(status).toBe(0);
  return output;
}

test.each([
  ['gzip', { format: 'gzip' }],
  ['zlib', { format: 'zlib' }],
  ['raw', { format: 'raw' }],
  ['zlib-dictionary', { format: 'zlib', dictionary: Buffer.from('abcabcabc') }],
])("Netty's JdkZlib handlers echo %s, and both streams end whole", async (peer, options) => {
  const port = Number(await java.ask('serve', peer));
  const { channel, seen } = await connect(
    { host: '127.0.0.1', port },
    {
      initializer: ({ pipeline }) =>
        pipeline.addLast(new ZlibDecoder(options), new ZlibEncoder(options)),
    },
  );
  writePlain(channel);
  channel.flush();
  expectSame(await seen.received(PLAIN.length), PLAIN);
  await channel.shutdownOutput();
  await channel.closeFuture;
  expect(seen.errors).toEqual([]);
});

test('"gzip -d" reads what we send over a socket', async () => {
  const { channel, peer } = await pair({ handlers: [new ZlibEncoder()] });
  const gzip = spawn('gzip', ['-d']);
  peer.pipe(gzip.stdin);
  writePlain(channel);
  channel.close();
  expectSame(await outputOf(gzip), PLAIN);
});

test('we read two members from "gzip" over a socket, with the names of their files', async () => {
  writeFileSync(from, PLAIN);
  const { channel, peer, seen } = await pair({ handlers: [new ZlibDecoder()] });
  spawn('gzip', ['-c', from, from]).stdout.pipe(peer);
  await channel.closeFuture;
  expect(seen.errors).toEqual([]);
  expectSame(seen.bytes, Buffer.concat([PLAIN, PLAIN]));
});

test.each([
  ['gzip', 'gzip'],
  ['zlib', 'deflate'],
])('"curl --compressed" reads a %s body behind a plain header', async (format, encoding) => {
  class BodyEncoder extends ZlibEncoder {
    acceptOutboundMessage(message) {
      return typeof message !== 'string';
    }
  }
  const responder = {
    channelRead(ctx, request) {
      request.release();
      ctx.write(`HTTP/1.0 200 OK\r\nContent-Encoding: ${encoding}\r\n\r\n`);
      writePlain(ctx);
      ctx.close();
    },
  };
  const { address } = await listen({
    initializer: ({ pipeline }) => pipeline.addLast(new BodyEncoder({ format }), responder),
  });
  const url = `http://127.0.0.1:${address.port}/`;
  expectSame(await outputOf(spawn('curl', ['-sS', '--noproxy', '*', '--compressed', url])), PLAIN);
});
