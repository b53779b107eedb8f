// A body that cannot be sent must not leak the buffers that its stream holds.
const { PassThrough, Readable, Writable } = require('node:stream');
const { ReadableStream } = require('node:stream/web');
const { ChunkedWriteHandler, DatagramPacket, EmbeddedChannel, pipeTo } = require('millrace');
const { deferred, inChild, nextTurn, until } = require('../support/helpers');
const { failureOf, LOOPBACK, pair, pooled } = require('../support/streams');

const buffers = (count) => Array.from({ length: count }, () => pooled(Buffer.from('chunk')));
const unreleased = (messages) => messages.filter(({ refCnt }) => refCnt > 0).length;
const chunked = () => pair({ handlers: [new ChunkedWriteHandler()] });

function readableOf(chunks) {
  const stream = new Readable({ objectMode: true, read() {} });
  for (const chunk of chunks) stream.push(chunk);
  return stream;
}

const SOURCES = {
  'a Readable': readableOf,
  'a Readable that has ended': (chunks) => readableOf([...chunks, null]),
  'a Readable of Readables': (chunks) => readableOf(chunks.map((chunk) => readableOf([chunk]))),
  'a PassThrough that is full'(chunks) {
    const stream = new PassThrough({ objectMode: true });
    for (const chunk of chunks) stream.write(chunk);
    return stream;
  },
};

describe.each(Object.entries(SOURCES))('the buffers in %s are released', (_, bodyOf) => {
  test.each([
    ['before it is flushed', (channel, body) => channel.write(body)],
    ['while it is being read', (channel, body) => channel.writeAndFlush(body)],
    ['before it is written', (channel, body) => (channel.abort(), channel.write(body))],
  ])('if the channel closes %s', async (_, write) => {
    const { channel } = await chunked();
    const chunks = buffers(40);
    const failure = failureOf(write(channel, bodyOf(chunks)));
    channel.abort();
    await failure;
    await nextTurn();
    expect(unreleased(chunks)).toBe(0);
  });
});

test('the buffers in a web stream that has given one are released at a close', async () => {
  const { channel, peer } = await chunked();
  channel.write(Buffer.alloc(2 ** 24)).addListener(() => {});
  peer.pause();
  const chunks = Array.from({ length: 40 }, () => channel.alloc.buffer(50_000).writeZero(50_000));
  const cancelled = deferred();
  let controller;
  const body = new ReadableStream({
    start: (queue) => ((controller = queue), chunks.forEach((chunk) => queue.enqueue(chunk))),
    cancel: cancelled.resolve,
  });
  const failure = failureOf(channel.writeAndFlush(body));
  await until(() => controller.desiredSize > -39);
  channel.abort();
  await Promise.all([failure, cancelled]);
  expect(unreleased(chunks)).toBe(0);
});

test('cancelling a stream from Readable.toWeb throws nothing', async () => {
  const main = async ({ ChunkedWriteHandler, EmbeddedChannel }, file) => {
    const { setTimeout: sleep } = require('node:timers/promises');
    const source = require('node:fs').createReadStream(file, { highWaterMark: 16 });
    const body = require('node:stream').Readable.toWeb(source);
    while (!source.isPaused() || source.readableLength === 0) await sleep(1);
    const channel = new EmbeddedChannel(new ChunkedWriteHandler());
    channel.write(body).addListener(() => {});
    channel.abort();
    await new Promise((resolve) => source.on('close', resolve));
    return 'closed';
  };
  expect(await inChild(main, { argument: __filename })).toBe('closed');
});

test('a Readable that its owner destroys is emptied, and so are its later pushes', async () => {
  const { channel } = await chunked();
  const chunks = buffers(4);
  const body = readableOf(chunks.slice(1));
  const failure = failureOf(channel.write(body));
  body.destroy(new Error('Broken')).push(chunks[0]);
  channel.flush();
  expect((await failure).message).toBe('Broken');
  expect(unreleased(chunks)).toBe(0);
});

test('what the generator of a Readable yields after the close is released', async () => {
  const { channel } = await chunked();
  const [started, gate, finished] = [deferred(), deferred(), deferred()];
  const chunks = buffers(1);
  async function* generate() {
    try {
      started.resolve();
      await gate;
      yield chunks[0];
    } finally {
      finished.resolve();
    }
  }
  const failure = failureOf(channel.writeAndFlush(Readable.from(generate())));
  await started;
  channel.abort();
  await failure;
  gate.resolve();
  await finished;
  await nextTurn();
  expect(unreleased(chunks)).toBe(0);
});

test('pipeTo releases the messages that a destroyed Writable never took', async () => {
  const channel = new EmbeddedChannel();
  const writable = new Writable({
    objectMode: true,
    write: (packet, _, done) => (packet.release(), setImmediate(done)),
  });
  const failure = failureOf(pipeTo(channel, writable));
  const packets = buffers(5).map((content) => new DatagramPacket(content, LOOPBACK));
  channel.writeInbound(...packets);
  writable.destroy(new Error('Broken'));
  await failure;
  await nextTurn();
  expect(unreleased(packets)).toBe(0);
});
