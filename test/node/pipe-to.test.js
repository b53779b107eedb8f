const { PassThrough, Writable } = require('node:stream');
const {
  bindTcp,
  EmbeddedChannel,
  LineBasedFrameDecoder,
  Lz4FrameDecoder,
  Lz4FrameEncoder,
  pipeTo,
  StringDecoder,
} = require('millrace');
const { deferred, thrownBy, until } = require('../support/helpers');
const { listen, nodeConnect, readAll } = require('../support/stream-peers');
const { failureOf, LOOPBACK, pattern } = require('../support/streams');

/** Keeps its chunks. While it is `isStuck` it calls back only at `unstick()`. */
class Keeper extends Writable {
  chunks = [];
  isStuck = false;

  _write(chunk, _, callback) {
    this.chunks.push(chunk);
    if (this.isStuck) this.unstick = () => ((this.isStuck = false), callback());
    else callback();
  }
}

async function piped(writable, { handlers = [], options, childOptions } = {}) {
  const { port, accepted } = await listen((channel) => {
    channel.pipeline.addLast(...handlers);
    return { channel, done: pipeTo(channel, writable, options).addListener(() => {}) };
  }, childOptions);
  const peer = nodeConnect(port).on('error', () => {});
  return { peer, ...(await accepted) };
}

test.each([true, false])('reading pauses while it is full, with autoRead %s', async (autoRead) => {
  const data = pattern(3_000_000);
  const keeper = Object.assign(new Keeper(), { isStuck: true });
  const { peer, channel, done } = await piped(keeper, { childOptions: { autoRead } });
  peer.end(data);
  await until(() => channel.isReadingPaused);
  expect(keeper.writableLength).toBeLessThan(300_000);
  keeper.unstick();
  await done;
  expect(keeper.writableFinished).toBe(true);
  expect(Buffer.concat(keeper.chunks).equals(data)).toBe(true);
});

test('in object mode it gets one message at a time, and the end behind them', async () => {
  const keeper = Object.assign(new Keeper({ objectMode: true, highWaterMark: 1 }), {
    isStuck: true,
  });
  const handlers = [new LineBasedFrameDecoder(), new StringDecoder()];
  const { peer, channel, done } = await piped(keeper, { handlers });
  peer.end('a\nb\nc\n');
  await until(() => channel.isReadingPaused);
  expect(keeper.writableLength).toBe(1);
  keeper.unstick();
  await done;
  expect(keeper.chunks).toEqual(['a', 'b', 'c']);
});

test('an async initializer may await it, and answer with allowHalfOpen', async () => {
  const { port } = await listen(
    async (channel) => {
      const keeper = new Keeper();
      await pipeTo(channel, keeper);
      channel.write(`got ${keeper.chunks.join('')}`);
      channel.shutdownOutput();
    },
    { allowHalfOpen: true },
  );
  expect(String(await readAll(nodeConnect(port).end('all')))).toBe('got all');
});

test.each([
  ['a reset', ({ peer }) => peer.resetAndDestroy(), 'ECONNRESET'],
  ['a close', ({ channel }) => channel.close(), 'ERR_MILLRACE_CLOSED_CHANNEL'],
])('%s destroys it with the error', async (_, end, code) => {
  const keeper = new Keeper();
  const both = await piped(keeper);
  both.peer.write('start');
  await until(() => keeper.chunks.length > 0);
  end(both);
  const error = await failureOf(both.done);
  expect([error.code, keeper.errored, keeper.writableEnded]).toEqual([code, error, false]);
});

test('a compressed stream that is cut short does not end it', async () => {
  const encoder = new EmbeddedChannel(new Lz4FrameEncoder({ format: 'frame' }));
  encoder.writeAndFlush('no trailer follows');
  const bytes = encoder.readOutbound();
  const keeper = new Keeper();
  const { peer, done } = await piped(keeper, {
    handlers: [new Lz4FrameDecoder()],
  });
  peer.end(bytes.toBuffer());
  bytes.release();
  encoder.finishAndReleaseAll();
  expect((await failureOf(done)).code).toBe('ERR_MILLRACE_DECOMPRESSION');
  expect(keeper.writableEnded).toBe(false);
});

test.each([
  ['error', (sink) => sink.destroy(Object.assign(new Error(), { code: 'ENOSPC' })), 'ENOSPC'],
  ['early close', (sink) => sink.destroy(), 'ERR_STREAM_PREMATURE_CLOSE'],
  ['early end', (sink) => sink.end(), 'ERR_MILLRACE_ILLEGAL_STATE'],
])('its own %s closes the channel', async (_, end, code) => {
  const keeper = new Keeper();
  const { channel, done } = await piped(keeper);
  end(keeper);
  expect((await failureOf(done)).code).toBe(code);
  expect(channel.isOpen).toBe(false);
});

test('with end off it outlives its channels, and keeps none of their listeners', async () => {
  const shared = new Keeper();
  const options = { end: false };
  const whole = await piped(shared, { options });
  whole.peer.end('a');
  await whole.done;
  const cut = await piped(shared, { options });
  cut.channel.abort();
  await failureOf(cut.done);
  expect([shared.chunks.join(''), shared.writable]).toEqual(['a', true]);
  expect(shared.eventNames()).toEqual([]);
});

test('a message that it cannot take fails the pipe', async () => {
  const channel = new EmbeddedChannel();
  const failure = failureOf(pipeTo(channel, new PassThrough()));
  channel.writeInbound({ not: 'bytes' });
  expect((await failure).code).toBe('ERR_INVALID_ARG_TYPE');
});

test("a server's close waits for a Writable that outlasts its connection", async () => {
  const writable = new Writable({
    write: (_chunk, _encoding, callback) => callback(),
    final: (callback) => void closed.then(() => setTimeout(callback, 100)),
  });
  const closed = deferred();
  const server = await bindTcp({
    ...LOOPBACK,
    initializer(channel) {
      pipeTo(channel, writable);
      channel.closeFuture.addListener(() => closed.resolve());
    },
  });
  nodeConnect(server.address.port).end('upload');
  await closed;
  await server.close();
  expect(writable.writableFinished).toBe(true);
});

test('wrong arguments throw', async () => {
  const channel = new EmbeddedChannel();
  const sink = new Keeper();
  expect(thrownBy(() => pipeTo({}, sink)).message).toMatch(/^channel must/);
  expect(thrownBy(() => pipeTo(channel, {})).message).toMatch(/^writable must/);
  expect(thrownBy(() => pipeTo(channel, sink, { ends: true })).option).toBe('ends');
  const done = pipeTo(channel, sink);
  expect(thrownBy(() => pipeTo(channel, sink)).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  channel.finish();
  await done;
});
