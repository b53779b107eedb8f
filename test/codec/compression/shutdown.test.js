const { Lz4FrameEncoder, PendingWriteQueue, toDuplex } = require('millrace');
const { established } = require('../../handler/tls/support');
const { failureOf, pair, readFrom } = require('../../support/streams');
const { CODECS, decompress } = require('./support');

// An LZ4 frame without its trailer does not decompress.
const encoder = () => new Lz4FrameEncoder({ format: 'frame' });
const plain = (bytes) => decompress(CODECS.lz4, bytes);

test.each([
  ['shutdownOutput()', (channel) => channel.write('text').channel.shutdownOutput()],
  ["a duplex's end()", (channel) => toDuplex(channel).end('text')],
])('%s ends the compressed stream', async (_, finish) => {
  const { channel, peer } = await pair({ handlers: [encoder()] });
  finish(channel);
  expect(plain(await readFrom(peer)).toString()).toBe('text');
  expect([channel.isOpen, channel.isOutputShutdown]).toEqual([true, true]);
});

test('over TLS the trailer goes ahead of close_notify', async () => {
  const { channel, peer } = await established({ handlers: [encoder()] });
  channel.write('text');
  channel.shutdownOutput();
  expect(plain(await readFrom(peer)).toString()).toBe('text');
});

test('nested streams end from the inside out, after the writes that a handler holds', async () => {
  let held;
  const holder = {
    handlerAdded: (ctx) => (held = new PendingWriteQueue(ctx)),
    write: (_ctx, message, promise) => held.add(message, promise),
    flush(ctx) {
      held.removeAndWriteAll();
      ctx.flush();
    },
  };
  const { channel, peer, seen } = await pair({ handlers: [encoder(), encoder(), holder] });
  channel.write('text');
  await Promise.all([channel.shutdownOutput(), channel.shutdownOutput()]);
  expect(plain(plain(await readFrom(peer))).toString()).toBe('text');
  expect(seen.errors).toEqual([]);
});

test('a stream that cannot be ended is reported', async () => {
  const broken = new Lz4FrameEncoder({ checksum: () => undefined });
  const { channel, seen } = await pair({ handlers: [broken] });
  const failure = failureOf(channel.write('text'));
  await channel.shutdownOutput();
  await seen.saw('exceptionCaught');
  expect(seen.errors).toEqual([await failure]);
});
