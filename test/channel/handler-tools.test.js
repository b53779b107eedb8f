// What TLS and the compressors are built on, used as any handler could.
const { AsyncLocalStorage } = require('node:async_hooks');
const { DatagramChannel, EmbeddedChannel, PendingBytes } = require('millrace');
const { deferred, thrownBy, until } = require('../support/helpers');
const { expectIdle, failureOf, pair, readFrom, Recorder } = require('../support/streams');

const boom = new Error('boom');

/** A handler's context on an embedded channel, with a Recorder behind it. */
function embedded(handler = {}) {
  const seen = new Recorder();
  const channel = new EmbeddedChannel(handler, seen);
  return { channel, seen, ctx: channel.pipeline.context(handler) };
}

describe('closeOutput', () => {
  const trailer = (text) => ({
    closeOutput(ctx, promise) {
      ctx.write(text);
      ctx.closeOutput(promise);
    },
  });

  test('passes the handlers from last to first, and sends what they write', async () => {
    const { channel, peer } = await pair({ handlers: [trailer('c'), trailer('b')] });
    channel.write('a');
    await channel.shutdownOutput();
    expect([String(await readFrom(peer)), channel.isOpen]).toEqual(['abc', true]);
  });

  test('can be held back, and fails if the channel closes meanwhile', async () => {
    const { channel, peer } = await pair({ handlers: [{ closeOutput() {} }] });
    const failure = failureOf(channel.shutdownOutput());
    await channel.writeAndFlush('still open');
    expect(String(await readFrom(peer, 10))).toBe('still open');
    channel.close();
    expect((await failure).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });

  test('comes when the peer has finished, before the close', async () => {
    const { channel, peer } = await pair({ handlers: [trailer('bye')] });
    expect(String(await readFrom(peer.end()))).toBe('bye');
    await channel.closeFuture;
  });

  test('works on an embedded channel, and is refused on a datagram channel', async () => {
    const { channel } = embedded(trailer('end'));
    expect([channel.shutdownOutput().isSuccess, channel.readOutbound()]).toEqual([true, 'end']);
    expect((await failureOf(channel.write('late'))).message).toMatch(/shut down/);
    const datagrams = new DatagramChannel();
    expect((await failureOf(datagrams.shutdownOutput())).name).toBe('UnsupportedOperationError');
    datagrams.close();
  });
});

test.each([false, true])(
  'a handler can hold the end of the input back (allowHalfOpen: %s)',
  async (allowHalfOpen) => {
    const held = deferred();
    const handlers = [{ channelInputClosed: (ctx) => held.resolve(ctx) }];
    const { channel, peer, seen } = await pair({ options: { allowHalfOpen }, handlers });
    peer.end();
    const ctx = await held;
    await expectIdle();
    expect([channel.isInputShutdown, seen.userEvents]).toEqual([false, []]);
    ctx.writeAndFlush('answer');
    ctx.fireChannelInputClosed();
    expect([channel.isInputShutdown, channel.isOpen]).toEqual([true, allowHalfOpen]);
    expect(seen.userEvents).toHaveLength(allowHalfOpen ? 1 : 0);
    expect(String(await readFrom(peer, 6))).toBe('answer');
  },
);

test('a read error waits with the end of the input', async () => {
  const held = deferred();
  const channelInputClosed = (ctx, cause) => held.resolve(() => ctx.fireChannelInputClosed(cause));
  const { channel, peer, seen } = await pair({ handlers: [{ channelInputClosed }] });
  peer.resetAndDestroy();
  const forward = await held;
  expect([seen.errors, channel.isOpen]).toEqual([[], true]);
  forward();
  expect([seen.errors[0].code, channel.closedError.cause]).toEqual(['ECONNRESET', seen.errors[0]]);
});

test('endInbound() ends an embedded channel as a peer would', () => {
  const { channel, seen } = embedded();
  channel.setOption('allowHalfOpen', true).endInbound();
  expect([seen.userEvents.length, channel.isOpen]).toEqual([1, true]);
  channel.shutdownOutput();
  expect(channel.isOpen).toBe(false);
});

test('a pause lasts until its handler resumes or leaves, and each change is announced', async () => {
  const [first, second, changes] = [{}, {}, []];
  const watcher = { channelReadingChanged: ({ channel }) => changes.push(channel.isReadingPaused) };
  const { channel, peer, seen } = await pair({ handlers: [first, second, watcher] });
  channel.pipeline.context(first).pauseReading().pauseReading();
  channel.pipeline.context(second).pauseReading();
  peer.write('later');
  channel.pipeline.context(first).resumeReading().resumeReading();
  await expectIdle();
  expect(seen.length).toBe(0);
  channel.pipeline.remove(second);
  expect([String(await seen.received(5)), changes]).toEqual(['later', [true, false]]);
});

test("run and schedule use the channel's async context, and report what is thrown", async () => {
  const storage = new AsyncLocalStorage();
  const { ctx, seen } = storage.run('own', embedded);
  const stores = [];
  const task = () => {
    stores.push(storage.getStore());
    throw boom;
  };
  ctx.run(task);
  ctx.schedule(0, task).cancel();
  ctx.schedule(1, task);
  await until(() => seen.errors.length === 2);
  storage.disable();
  expect([stores, seen.errors]).toEqual([
    ['own', 'own'],
    [boom, boom],
  ]);
  expect(thrownBy(() => ctx.schedule(NaN, task)).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
});

test('abort passes no handler, and fails the writes with its cause', async () => {
  const close = jest.fn();
  const { channel } = embedded({ close });
  expect(channel.closedError).toBeUndefined();
  const failure = failureOf(channel.write('a'));
  channel.abort(boom);
  expect([await failure, channel.closedError.cause, close.mock.calls]).toEqual([boom, boom, []]);
});

test('handlerRemoving comes while the handler is still in its place', () => {
  const upper = { write: (ctx, text, promise) => ctx.write(text.toUpperCase(), promise) };
  const { channel, ctx } = embedded({ handlerRemoving: (ctx) => ctx.writeAndFlush('held') });
  channel.pipeline.replace(ctx.name, upper);
  expect(channel.readOutbound()).toBe('held');
});

test('PendingBytes count towards the water marks and the limit', () => {
  const { channel, ctx, seen } = embedded();
  const pending = new PendingBytes(ctx);
  channel.setOption('maxPendingBytes', 100_000);
  pending.add(70_000);
  expect([channel.pendingBytes, pending.admit(10)]).toEqual([70_000, undefined]);
  expect(pending.admit(30_000).code).toBe('ERR_MILLRACE_TOO_MANY_PENDING_BYTES');
  expect(thrownBy(() => pending.remove(70_001)).code).toBe('ERR_MILLRACE_OUT_OF_RANGE');
  pending.remove(70_000, () => expect(seen.writability).toEqual([false]));
  expect([seen.writability, pending.count]).toEqual([[false, true], 0]);
  pending.seal();
  expect([channel.isWritable, channel.isOutputShutdown]).toEqual([false, true]);
});
