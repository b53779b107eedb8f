const { once } = require('node:events');
const fs = require('node:fs');
const { Readable } = require('node:stream');
const { ReadableStream } = require('node:stream/web');
const {
  ChunkedWriteHandler,
  EmbeddedChannel,
  FileRegion,
  Lz4FrameDecoder,
  Lz4FrameEncoder,
} = require('millrace');
const { deferred, nextTurn, until } = require('../support/helpers');
const { readAll, stalled } = require('../support/stream-peers');
const {
  connect,
  failureOf,
  listen,
  pair,
  pattern,
  pooled,
  readFrom,
} = require('../support/streams');
const { isNative } = require('../support/transports');
const { endless, fileOf, openFiles, pathOf, quiet } = require('./chunked-support');
const tls = require('./tls/support');

const DATA = pattern(1_000_003);
const FILE = fileOf('data', DATA);
const chunked = (options, ...earlier) =>
  pair({ options, handlers: [...earlier, new ChunkedWriteHandler()] });
const text = async (peer, length) => String(await readFrom(peer, length));

afterEach(() => until(() => openFiles() === 0));

describe('a body', () => {
  test.each([
    ['Readable', () => fs.createReadStream(FILE)],
    ['web stream', () => Readable.toWeb(fs.createReadStream(FILE))],
    ['generator', () => Readable.from([DATA.subarray(0, 5), DATA.subarray(5)]).iterator()],
  ])('that is a %s keeps its place among other writes, and reports progress', async (_, make) => {
    const { channel, peer } = await chunked();
    const progress = [];
    const after = Buffer.from('after');
    channel.write('before');
    const written = channel.write(make()).addProgressListener((...both) => progress.push(both));
    channel.write(after);
    after.fill(0);
    const ended = channel.shutdownOutput();
    const expected = Buffer.concat([Buffer.from('before'), DATA, Buffer.from('after')]);
    expect((await readFrom(peer)).equals(expected)).toBe(true);
    await Promise.all([written, ended]);
    expect(progress.at(-1)).toEqual([DATA.length, -1]);
    expect(channel.pendingBytes).toBe(0);
  });

  test('may give buffers, strings, messages for an encoder, and other bodies', async () => {
    const encoder = {
      write: (ctx, message, promise) => ctx.write(message.word ?? message, promise),
    };
    const { channel, peer } = await chunked({}, encoder);
    const region = new FileRegion(fileOf('letters', '.de.'), { start: 1, length: 2 });
    await channel.writeAndFlush(
      Readable.from([
        pooled(Buffer.from('a')),
        'b',
        { word: 'c' },
        region,
        Readable.from('f'),
        'g',
      ]),
    );
    expect(await text(peer, 7)).toBe('abcdefg');
  });

  test('is pulled only after the flush, and no further than the peer reads', async () => {
    const { channel, peer } = await chunked();
    const source = endless(Buffer.alloc(16_384));
    const written = failureOf(channel.write(source));
    await nextTurn();
    expect([source.pulls, channel.isWritable]).toEqual([0, false]);
    channel.flush();
    const pulls = await stalled(() => source.pulls);
    expect(channel.pendingBytes).toBeLessThan(160_000);
    await readFrom(peer, pulls * 16_384 + 1);
    channel.close();
    expect(source.isReturned).toBe(true);
    expect((await written).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });

  test('that is slow has each chunk flushed, and the channel is writable afterwards', async () => {
    const { channel, peer, seen } = await chunked();
    const source = quiet('one');
    const written = channel.writeAndFlush(source);
    expect(await text(peer, 3)).toBe('one');
    channel.writeAndFlush(Buffer.alloc(100_000));
    expect(channel.pendingBytes).toBeGreaterThan(165_536);
    source.push('two');
    expect(await text(peer, 3)).toBe('two');
    source.push(null);
    await Promise.all([written, readFrom(peer, 100_000)]);
    await until(() => channel.isWritable);
    expect(seen.writability).toEqual([false, true]);
  });

  test('that never waits lets the event loop turn', async () => {
    const channel = new EmbeddedChannel(new ChunkedWriteHandler());
    const source = endless('');
    const written = failureOf(channel.writeAndFlush(source));
    await until(() => source.pulls > 2000);
    channel.close();
    await written;
  });

  test('is refused, and destroyed, when too much waits', async () => {
    const { channel } = await chunked({ maxPendingBytes: 400_000 });
    const sources = Array.from({ length: 8 }, () => quiet());
    const errors = await Promise.all(sources.map((each) => failureOf(channel.write(each))));
    expect(errors[0].code).toBe('ERR_MILLRACE_TOO_MANY_PENDING_BYTES');
    expect(sources.filter(({ destroyed }) => !destroyed)).toEqual([]);
  });
});

describe('a failure', () => {
  test('before the first chunk fails that write alone, also while the body waits', async () => {
    const { channel, peer } = await chunked();
    const first = quiet('a');
    const missing = fs.createReadStream(pathOf('missing'));
    channel.write(first);
    const failures = [missing, Readable.from([42])].map((each) => failureOf(channel.write(each)));
    channel.writeAndFlush('b');
    await until(() => missing.closed);
    first.push(null);
    expect(await text(peer, 2)).toBe('ab');
    const codes = (await Promise.all(failures)).map(({ code }) => code);
    expect(codes).toEqual(['ENOENT', 'ERR_MILLRACE_UNSUPPORTED_MESSAGE']);
    expect(channel.isOpen).toBe(true);
  });

  test('after it closes the channel, with no trailer and none of the later writes', async () => {
    const server = await listen({
      initializer: ({ pipeline }) =>
        pipeline.addLast(new Lz4FrameEncoder({ format: 'frame' }), new ChunkedWriteHandler()),
    });
    const client = await connect(server.address, {
      initializer: ({ pipeline }) => pipeline.addLast(new Lz4FrameDecoder()),
    });
    const { channel } = await until(() => server.accepted[0]);
    const error = new Error('The disk has failed');
    async function* body() {
      yield 'start';
      throw error;
    }
    const failures = [body(), 'later'].map((each) => failureOf(channel.writeAndFlush(each)));
    expect(await Promise.all(failures)).toEqual([error, error]);
    await client.seen.saw('handlerRemoved');
    expect(String(client.seen.bytes)).toBe('start');
    expect(client.seen.errors).not.toEqual([]);
  });

  test.each([
    ['close()', ({ channel }) => channel.close()],
    ['abort()', ({ channel }) => channel.abort()],
    ['a reset', ({ peer }) => peer.resetAndDestroy()],
    ['removal', ({ channel }) => channel.pipeline.remove(ChunkedWriteHandler)],
  ])('by %s frees a body that is stuck, and all that waits', async (_, end) => {
    const both = await chunked();
    const { channel, peer } = both;
    const cancelled = jest.fn();
    const stuck = new ReadableStream({ start: (queue) => queue.enqueue('a'), cancel: cancelled });
    const waiting = [quiet(), endless('x'), new ReadableStream({ cancel: cancelled })];
    const messages = [stuck, ...waiting, pooled(Buffer.from('b'))];
    const failures = messages.map((each) => failureOf(channel.writeAndFlush(each)));
    expect(await text(peer, 1)).toBe('a');
    end(both);
    await Promise.all(failures);
    expect([waiting[0].destroyed, waiting[1].isReturned]).toEqual([true, true]);
    expect(cancelled).toHaveBeenCalledTimes(2);
    expect([channel.isOpen, channel.pendingBytes]).toEqual([false, 0]);
  });

  test('in the middle resets a plain connection', async () => {
    const { channel, peer } = await chunked();
    const source = quiet('a');
    const written = failureOf(channel.writeAndFlush(source));
    await readFrom(peer, 1);
    source.destroy(new Error('Broken'));
    const [{ code }] = await once(peer.resume(), 'error');
    expect([code, (await written).message]).toEqual(['ECONNRESET', 'Broken']);
  });

  test('releases a chunk that comes after the close', async () => {
    const { channel } = await chunked();
    const late = deferred();
    const returned = deferred();
    async function* body() {
      try {
        yield await late;
      } finally {
        returned.resolve();
      }
    }
    const written = failureOf(channel.writeAndFlush(body()));
    channel.close();
    const chunk = pooled(Buffer.from('late'));
    late.resolve(chunk);
    await Promise.all([written, returned]);
    await until(() => chunk.refCnt === 0);
  });

  test('by removal before the first chunk leaves the other writes alone', async () => {
    const { channel, peer } = await chunked();
    const written = failureOf(channel.write(quiet()));
    channel.write('rest');
    channel.shutdownOutput();
    channel.pipeline.remove(ChunkedWriteHandler);
    expect((await written).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
    expect(await text(peer)).toBe('rest');
  });
});

test('a peer that half-closes gets the whole body, and later writes are refused', async () => {
  const { channel, peer } = await chunked();
  const source = quiet('a');
  const written = channel.writeAndFlush(source);
  peer.end();
  await until(() => channel.isOutputShutdown);
  const refused = quiet();
  expect((await failureOf(channel.write(refused))).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  expect(refused.destroyed).toBe(true);
  source.push('b');
  source.push(null);
  expect(await text(peer)).toBe('ab');
  await written;
});

test.each([
  ['written', (region) => region],
  ['yielded', (region) => Readable.from([region])],
])('a region that is %s is read in chunks that fit maxPendingBytes', async (_, wrap) => {
  const encoder = { write: (ctx, message, promise) => ctx.write(message, promise) };
  const { channel, peer } = await chunked({ maxPendingBytes: 32_768 }, encoder);
  const written = channel.writeAndFlush(wrap(new FileRegion(FILE)));
  expect((await readFrom(peer, DATA.length)).equals(DATA)).toBe(true);
  await written;
});

test('a FileRegion is passed on whole unless an earlier handler writes, at its turn', async () => {
  const channel = new EmbeddedChannel(new ChunkedWriteHandler());
  const region = new FileRegion(fileOf('short', 'abc'));
  const gate = quiet();
  channel.writeAndFlush(region);
  expect(channel.readOutbound()).toBe(region);
  channel.write(gate);
  const progress = jest.fn();
  const written = channel.writeAndFlush(region).addProgressListener(progress);
  channel.pipeline.addFirst({ write: (ctx, message, promise) => ctx.write(message, promise) });
  gate.push(null);
  await written;
  expect(String(channel.readOutbound())).toBe('abc');
  expect(progress.mock.calls).toEqual([[3, 3]]);
});

describe.each(isNative ? ['native', 'node'] : ['node'])('behind TLS on the %s engine', (engine) => {
  const secured = (...handlers) => tls.established({ options: { engine }, handlers });

  test('a region is sent, also to a peer that has finished', async () => {
    const { channel, peer } = await secured(new ChunkedWriteHandler());
    const written = channel.writeAndFlush(new FileRegion(FILE));
    peer.end();
    expect((await readAll(peer)).equals(DATA)).toBe(true);
    await written;
  });

  test('a region without the handler fails, and nothing of it is sent', async () => {
    const { channel, peer } = await secured();
    const error = await failureOf(channel.writeAndFlush(new FileRegion(FILE)));
    expect(error.code).toBe('ERR_MILLRACE_UNSUPPORTED_MESSAGE');
    expect(error.message).toContain('ChunkedWriteHandler');
    channel.write('next');
    channel.shutdownOutput();
    // Bytes in the clear would be a broken record to the peer.
    expect(String(await readAll(peer))).toBe('next');
  });

  test.each([
    ['a failure', (source) => source.destroy(new Error('Broken'))],
    ['close()', (_, channel) => channel.close()],
  ])('%s in the middle sends no close_notify', async (_, end) => {
    const { port, accepted } = await tls.serve({ engine }, [new ChunkedWriteHandler()]);
    const client = await tls.dial(port, { ca: tls.certs.ca, requireCloseNotify: true });
    const { channel } = await accepted;
    const source = quiet('a');
    const written = failureOf(channel.writeAndFlush(source));
    await until(() => client.text() === 'a');
    end(source, channel);
    await Promise.all([written, client.removed]);
    expect(client.errors).toEqual([expect.stringMatching(/TLS_TRUNCATED|ECONNRESET/)]);
  });
});
