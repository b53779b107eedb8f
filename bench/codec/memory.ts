// Sends 1 GiB through one codec, in a process of its own, and prints the peak resident size in MiB
// after each quarter.
// usage: node memory.js CODEC SCENARIO CORPUS_FILE
import { readFileSync } from 'node:fs';
import { Readable, type Transform, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  bindTcp,
  Bootstrap,
  type ByteBuf,
  type ChannelHandler,
  type CompressionFormat,
  createCompressStream,
  createDecompressStream,
} from 'millrace';
import { CODECS } from './codecs';
import { encode } from './speed';

const TOTAL = 2 ** 30;
const WRITE_SIZE = 65536;
const [name, scenario, corpusFile] = process.argv.slice(2);
const codec = CODECS[name];
const format = name.split('-')[0] as CompressionFormat;

const peaks: number[] = [];
let received = 0;

function note(length: number): void {
  received += length;
  if (received < ((peaks.length + 1) * TOTAL) / 4) return;
  peaks.push(process.resourceUsage().maxRSS / 1024);
}

/** Streams of zeros, which expand as far as the format allows. */
function* expanding(): Generator<Buffer> {
  const plain = Buffer.alloc(2 ** 22);
  const stream = encode(codec.encoder(), plain, WRITE_SIZE);
  for (let sent = 0; sent < TOTAL; sent += plain.length) yield stream;
}

function* corpus(): Generator<Buffer> {
  const plain = Buffer.alloc(2 ** 22, readFileSync(corpusFile));
  for (let sent = 0; sent < TOTAL; sent += WRITE_SIZE) {
    yield plain.subarray(sent % plain.length, (sent % plain.length) + WRITE_SIZE);
  }
}

async function overSocket(
  writes: Iterable<Buffer>,
  encoders: ChannelHandler[],
  isSlow: boolean,
): Promise<void> {
  let finish: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const consume = (block: ByteBuf): void => {
    note(block.readableBytes);
    block.release();
    if (received === TOTAL) finish();
  };
  const reader: ChannelHandler<ByteBuf> = {
    channelRead: (_ctx, block) => (isSlow ? nextTurn(block).then(consume) : consume(block)),
  };
  const server = await bindTcp({
    host: '127.0.0.1',
    port: 0,
    initializer: (channel) => void channel.pipeline.addLast(codec.decoder(), reader),
  });
  const client = await new Bootstrap({
    initializer: (channel) => void channel.pipeline.addLast(...encoders),
  }).connect(server.address);
  for (const bytes of writes) await client.writeAndFlush(bytes);
  await finished;
  await client.close();
  await server.close();
}

function throughStreams(
  writes: Iterable<Buffer>,
  encoders: Transform[],
  isSlow: boolean,
): Promise<void> {
  const reader = new Writable({
    write(chunk: Buffer, _encoding, done) {
      note(chunk.length);
      if (isSlow) setImmediate(done);
      else done();
    },
  });
  return pipeline([Readable.from(writes), ...encoders, createDecompressStream(format), reader]);
}

const SCENARIOS: Record<string, () => Promise<void>> = {
  socket: () => overSocket(corpus(), [codec.encoder()], false),
  'slow-handler': () => overSocket(expanding(), [], true),
  streams: () => throughStreams(corpus(), [createCompressStream(format)], false),
  'slow-stream': () => throughStreams(expanding(), [], true),
};

void SCENARIOS[scenario]().then(() => console.log(JSON.stringify(peaks)));
