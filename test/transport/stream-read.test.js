const { AsyncLocalStorage } = require('node:async_hooks');
const { once } = require('node:events');
const {
  ChannelInputShutdownEvent,
  PooledByteBufAllocator,
  SlicingByteBufAllocator,
} = require('millrace');
const { deferred, inChild, nextTurn, until } = require('../support/helpers');
const streams = require('../support/streams');
const { nativeOnly } = require('../support/transports');

const { connect, ECHO, ENDING, expectIdle, listen, netListen, OPENING } = streams;
const { pair, pattern, readFrom } = streams;

/** Resolves once the kernel has the bytes. */
const send = (peer, data) => new Promise((resolve) => peer.write(data, resolve));

test('a connection lives from added to removed, and the end of input closes it', async () => {
  const { channel, seen, peer } = await pair();
  peer.write('hello');
  expect(String(await seen.received(5))).toBe('hello');
  peer.end();
  await seen.saw('handlerRemoved');
  const batches = ['channelRead', 'channelReadComplete', 'channelReadComplete'];
  expect(seen.events).toEqual([...OPENING, ...batches, ...ENDING]);
  expect([channel.isOpen, channel.closeFuture.isSuccess]).toEqual([false, true]);
});

test('megabytes come back from an echo unchanged', async () => {
  const { peer } = await pair({ handlers: [ECHO] });
  const data = pattern(8_000_001);
  peer.write(data);
  expect((await readFrom(peer, data.length)).equals(data)).toBe(true);
});

nativeOnly('node:net reads each socket by itself, and up to 64 KiB at a time');
test('a peer that never pauses gets 16 reads at a time, and starves nobody', async () => {
  const batches = [0];
  let isFlooding = true;
  let sent = 0;
  const server = await listen({
    // What is sent on a Unix socket can be read at once.
    address: { path: `\0millrace-flood-${process.pid}` },
    initializer: (channel) =>
      channel.pipeline.addLast({
        // It replaces what each read took, so the socket is never empty.
        channelRead(ctx, message) {
          batches[batches.length - 1]++;
          if (isFlooding) flood(message.readableBytes);
          ctx.fireChannelRead(message);
        },
        channelReadComplete: () => batches.push(0),
      }),
  });
  const sender = await connect(server.address, { options: { sendBufferSize: 1 << 20 } });
  const flood = (length) => {
    sent += length;
    sender.channel.writeAndFlush(Buffer.alloc(length));
  };
  flood(160 * 1024);
  const other = await pair({ handlers: [ECHO] });
  other.peer.write('still served');
  expect(String(await readFrom(other.peer, 12))).toBe('still served');
  // A busy machine can make reads slow, which ends a batch sooner.
  await until(() => batches.length > 3 && Math.max(...batches) >= 16);
  isFlooding = false;
  expect(await server.accepted[0].seen.received(sent)).toHaveLength(sent);
  expect(Math.max(...batches)).toBe(16);
});

describe('with autoRead off', () => {
  const options = { autoRead: false };

  test('nothing is read unasked, and each read() gives one read, up to the end', async () => {
    const { channel, seen, peer } = await pair({ options });
    const data = pattern(100 * 1024);
    peer.end(data);
    await expectIdle();
    expect(seen.events).toEqual(OPENING);
    for (let reads = 1; channel.isOpen; reads++) {
      channel.read().read();
      await until(() => seen.count('channelReadComplete') >= reads);
      await nextTurn();
      expect(seen.count('channelRead')).toBe(channel.isOpen ? reads : reads - 1);
    }
    expect(seen.bytes.equals(data)).toBe(true);
  });

  test('a read() from inside channelRead is not forgotten', async () => {
    const channelRead = (ctx, message) => ctx.read().fireChannelRead(message);
    const { channel, seen, peer } = await pair({ options, handlers: [{ channelRead }] });
    const data = pattern(500_000);
    peer.end(data);
    await channel.read().closeFuture;
    expect(seen.bytes.equals(data)).toBe(true);
  });

  nativeOnly('node:net reads each socket by itself, and up to 64 KiB at a time');
  test('set inside channelRead, the batch ends there until it is on again', async () => {
    const channelRead = (ctx, message) => {
      ctx.channel.setOption('autoRead', false);
      ctx.pipeline.remove(ctx.name);
      ctx.fireChannelRead(message);
    };
    const { channel, seen, peer } = await pair({ handlers: [{ channelRead }] });
    await send(peer, pattern(30_000));
    await seen.saw('channelRead');
    await expectIdle();
    expect([seen.count('channelRead'), seen.length < 30_000]).toEqual([1, true]);
    channel.setOption('autoRead', true);
    expect(await seen.received(30_000)).toEqual(pattern(30_000));
  });
});

test('a deregistered channel neither reads nor writes until it registers again', async () => {
  const { channel, seen, peer } = await pair();
  await channel.deregister();
  const written = channel.writeAndFlush('out');
  await send(peer, 'in');
  await expectIdle();
  expect([seen.events.at(-1), written.isDone]).toEqual(['channelUnregistered', false]);
  channel.register();
  expect(`${await seen.received(2)} ${await readFrom(peer, 3)}`).toBe('in out');
});

test('a reset is reported as ECONNRESET, after the batch and before the close', async () => {
  const { seen, peer } = await pair();
  peer.resetAndDestroy();
  await seen.saw('handlerRemoved');
  expect(seen.events).toEqual([...OPENING, 'channelReadComplete', 'exceptionCaught', ...ENDING]);
  expect(seen.errors).toMatchObject([{ code: 'ECONNRESET', errno: -104, syscall: 'read' }]);
});

describe('with allowHalfOpen', () => {
  const options = { allowHalfOpen: true };

  test('the end of input is one event after the last byte, and writing goes on', async () => {
    const { channel, seen, peer } = await pair({ options });
    peer.end(pattern(200_000));
    await seen.saw('userEventTriggered');
    expect(seen.length).toBe(200_000);
    channel.read();
    await expectIdle();
    expect(seen.userEvents).toEqual([ChannelInputShutdownEvent.INSTANCE]);
    expect(channel).toMatchObject({ isActive: true, isInputShutdown: true });
    channel.write('answer');
    await channel.shutdownOutput();
    expect([String(await readFrom(peer)), channel.isOpen]).toEqual(['answer', false]);
  });

  test('a reset is an error and then the end of input', async () => {
    const { seen, peer } = await pair({ options });
    peer.resetAndDestroy();
    await seen.saw('userEventTriggered');
    await expectIdle();
    expect(seen.events.slice(-2)).toEqual(['exceptionCaught', 'userEventTriggered']);
  });
});

test('an allocator at its limit closes the one channel that wanted to read', async () => {
  const allocator = new PooledByteBufAllocator({ maxMemory: 65536 });
  const starved = await pair({ options: { allocator } });
  const other = await pair({ handlers: [ECHO] });
  const all = allocator.buffer(65536);
  starved.peer.write('a');
  await starved.seen.saw('handlerRemoved');
  all.release();
  expect(starved.seen.errors).toMatchObject([{ message: expect.stringMatching(/maxMemory/) }]);
  other.peer.write('b');
  expect(String(await readFrom(other.peer, 1))).toBe('b');
});

describe('in one batch of events', () => {
  /** Two channels that become readable in the same turn. */
  async function twoReadable(makeHandler, wrap = (index, open) => open()) {
    const { address, peers } = await netListen();
    const clients = [];
    for (const index of [0, 1]) {
      const initializer = (channel) => channel.pipeline.addLast(makeHandler(index, clients));
      clients.push(await wrap(index, () => connect(address, { initializer })));
    }
    await until(() => peers.length === 2);
    for (const peer of peers) peer.write('x');
    return clients;
  }

  test('a socket that takes over a closed one’s descriptor gets none of its events', async () => {
    // A connect that cannot finish would take a stale event for its success.
    const { address } = await streams.unresponsive();
    const [controller, reopened] = [new AbortController(), deferred()];
    let closed;
    await twoReadable((index, clients) => ({
      channelRead(ctx, message) {
        message.release();
        (closed = clients[1 - index]).channel.close();
        reopened.resolve({ attempt: connect(address, { signal: controller.signal }) });
      },
    }));
    const failure = streams.failureOf((await reopened).attempt);
    closed.channel.read().setOption('noDelay', false).close();
    await expectIdle();
    controller.abort();
    expect((await failure).name).toBe('AbortError');
  });

  test('each channel sees the async context that it was opened in', async () => {
    const storage = new AsyncLocalStorage();
    const stores = [[], []];
    const note = (index) => () => void stores[index].push(storage.getStore());
    const clients = await twoReadable(
      (index) => ({ channelReadComplete: note(index), channelInactive: note(index) }),
      (index, open) => storage.run(`store ${index}`, open),
    );
    await until(() => stores.flat().length === 2);
    for (const { channel } of clients) await channel[Symbol.asyncDispose]();
    storage.disable();
    expect(stores).toEqual([Array(2).fill('store 0'), Array(2).fill('store 1')]);
  });

  nativeOnly('Only epoll serves two sockets before the next tick');
  test('a throw that escapes a pipeline is uncaught once, and the rest is delivered', async () => {
    const log = await inChild(async ({ Bootstrap, ServerBootstrap }) => {
      const log = [];
      process.on('uncaughtException', ({ message }) => log.push(message));
      // The pipeline cannot even ask this whether it is an error.
      const unspeakable = new Proxy({}, { has: () => require('node:assert').fail('escaped') });
      const accepted = [];
      const channelRead = (ctx, message) => {
        message.release();
        if (log.push('read') === 1) throw unspeakable;
      };
      const listener = await new ServerBootstrap({
        initializer: (channel) => accepted.push(channel.pipeline.addLast({ channelRead }).channel),
      }).bind({ host: '127.0.0.1', port: 0 });
      const open = () => new Bootstrap().connect(listener.localAddress);
      const clients = [await open(), await open()];
      while (accepted.length < 2) await new Promise(setImmediate);
      for (const client of clients) client.writeAndFlush('x');
      while (log.length < 3) await new Promise(setImmediate);
      for (const channel of [listener, ...clients, ...accepted]) channel.close();
      return log;
    });
    expect(log).toEqual(['read', 'read', 'escaped']);
  });
});

test('a promise resolved by a read continues before the loop goes on, and may close', async () => {
  const log = [];
  const channelRead = (ctx, message) => {
    setImmediate(() => log.push('immediate'));
    Promise.resolve().then(() => log.push(ctx.close().isSuccess));
    message.release();
  };
  const { seen, peer } = await pair({ handlers: [{ channelRead }] });
  peer.write('x');
  await Promise.all([seen.saw('handlerRemoved'), once(peer.resume(), 'end')]);
  expect([log, seen.errors]).toEqual([[true, 'immediate'], []]);
});

test.each([
  ['slots', () => new PooledByteBufAllocator()],
  [
    'runs of pages',
    () => new PooledByteBufAllocator({ pageSize: 2 ** 17, maxOrder: 4, alignment: 2 ** 17 }),
  ],
  ['slices', () => new SlicingByteBufAllocator()],
])('a read into %s ends with its bytes, so no index reaches an earlier one', async (_, create) => {
  const allocator = create();
  const buffers = [];
  const keep = { channelRead: (ctx, buffer) => void buffers.push(buffer) };
  const { peer } = await pair({ options: { allocator }, handlers: [keep] });
  await send(peer, 'a secret of the first request');
  await until(() => buffers.pop()?.release());
  await send(peer, 'hi');
  const buffer = await until(() => buffers.pop());
  for (const reach of [() => buffer.slice(0, 8), () => buffer.getInt(0), () => buffer.copy(1, 2)]) {
    expect(reach).toThrow('not within the capacity of 2');
  }
  expect(buffer.writeString(' there').toString()).toBe('hi there');
  buffer.release();
  expect(allocator.metrics()).toMatchObject({ activeBuffers: 0, usedBytes: 0 });
});

test('the pages of a long read that was not filled are all given back', async () => {
  const allocator = new PooledByteBufAllocator();
  const { peer, seen } = await pair({ options: { allocator } });
  await send(peer, pattern(2 ** 20));
  await seen.received(2 ** 20);
  await send(peer, 'x');
  await seen.received(2 ** 20 + 1);
  expect(allocator.metrics().large).toEqual({ activeBuffers: 0, usedBytes: 0 });
});
