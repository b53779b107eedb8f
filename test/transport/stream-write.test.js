const { once } = require('node:events');
const { PooledByteBufAllocator, Unpooled } = require('millrace');
const { inChild, until } = require('../support/helpers');
const streams = require('../support/streams');
const { nativeOnly } = require('../support/transports');

const { ENDING, expectIdle, failureOf, OPENING, pair, pattern, pooled, readFrom } = streams;
const options = streams.SMALL_BUFFER;
const MEGABYTE = pattern(1 << 20);
const CLOSED = 'ERR_MILLRACE_CLOSED_CHANNEL';

test('buffers of every kind, arrays and strings are sent, and released', async () => {
  const { channel, peer } = await pair();
  const array = Uint8Array.of(99);
  channel.write(pooled('-a').skipBytes(1));
  channel.write(Unpooled.wrappedBuffer(Buffer.from('b')).asReadOnly());
  channel.write(array);
  array[0] = 0;
  channel.write(
    channel.alloc.compositeBuffer().addComponent(pooled('d')).addComponent(pooled('e')),
  );
  channel.write(Unpooled.EMPTY_BUFFER);
  channel.write('');
  await channel.writeAndFlush('é');
  expect(String(await readFrom(peer, 7))).toBe('abcdeé');
});

test('one retained buffer can be written to several channels', async () => {
  const pairs = [await pair({ options }), await pair({ options })];
  const message = pooled(MEGABYTE);
  for (const { channel } of pairs) channel.writeAndFlush(message.retain());
  message.release();
  for (const { peer } of pairs) {
    expect((await readFrom(peer, MEGABYTE.length)).equals(MEGABYTE)).toBe(true);
  }
});

test('a message that is no bytes, or was released, fails alone', async () => {
  const { channel, peer } = await pair();
  const released = pooled();
  released.release();
  expect((await failureOf(channel.write({ a: 1 }))).code).toBe('ERR_MILLRACE_UNSUPPORTED_MESSAGE');
  expect((await failureOf(channel.write(released))).name).toBe('IllegalReferenceCountError');
  channel.writeAndFlush('ok');
  expect(String(await readFrom(peer, 2))).toBe('ok');
});

test('a buffer released while it is queued closes the channel, and is not sent', async () => {
  const { channel, peer } = await pair();
  const message = pooled('secret');
  const failure = failureOf(channel.write(message));
  message.release();
  channel.flush();
  expect((await failure).name).toBe('IllegalReferenceCountError');
  expect(await readFrom(peer)).toHaveLength(0);
});

test('5,000 small, empty and composite buffers reach a slow reader, in order', async () => {
  const { channel, peer } = await pair({ options });
  const settled = [];
  let end = 0;
  const next = (length) => pooled(MEGABYTE.subarray(end, (end += length)));
  for (let i = 0; i < 5000; i++) {
    const message =
      i % 3 > 0
        ? next(i % 7 === 0 ? 0 : i % 301)
        : channel.alloc.compositeBuffer().addComponent(next(99)).addComponent(next(101));
    channel.write(message).addListener(({ isSuccess }) => settled.push(isSuccess && i));
  }
  channel.flush();
  expect(settled.length).toBeLessThan(5000);
  expect((await readFrom(peer, end)).equals(MEGABYTE.subarray(0, end))).toBe(true);
  expect(settled).toEqual([...Array(5000).keys()]);
  await expectIdle();
});

test('a composite is sent from its own memory, not from a copy', async () => {
  const { channel, peer } = await pair();
  const halves = [Buffer.alloc(2000, 'a'), Buffer.alloc(2000, 'b')];
  channel.write(Unpooled.wrappedBuffer(...halves));
  for (const half of halves) half.fill('c');
  channel.flush();
  expect(String(await readFrom(peer, 4000))).toBe('c'.repeat(4000));
});

test('a composite with more parts than one system call takes is sent whole', async () => {
  const { channel, peer } = await pair();
  const composite = channel.alloc.compositeBuffer();
  for (let i = 0; i < 3000; i++)
    composite.addComponent(pooled(MEGABYTE.subarray(i * 4, i * 4 + 4)));
  channel.writeAndFlush(composite);
  expect((await readFrom(peer, 12_000)).equals(MEGABYTE.subarray(0, 12_000))).toBe(true);
});

test('a flush yields after 16 system calls, and goes on by itself', async () => {
  const { channel, peer } = await pair();
  let written = 0;
  const next = () => written < 100 && channel.writeAndFlush('x', listening());
  const listening = () => (written++, channel.newPromise().addListener(next));
  next();
  expect(written).toBe(17);
  expect(await readFrom(peer, 100)).toHaveLength(100);
});

test('progress rises to the total before the write succeeds', async () => {
  const { channel, peer } = await pair({ options });
  const steps = [];
  const future = channel.write(MEGABYTE);
  future.addProgressListener((sent, total) => steps.push({ sent, total, isDone: future.isDone }));
  channel.flush();
  await Promise.all([future, readFrom(peer, MEGABYTE.length)]);
  expect(steps.length).toBeGreaterThan(1);
  expect(steps.every(({ sent }, i) => sent > (steps[i - 1]?.sent ?? 0))).toBe(true);
  expect(steps.at(-1)).toEqual({ sent: 1 << 20, total: 1 << 20, isDone: false });
});

test('a progress listener that rejects is reported, and the write goes on', async () => {
  const { channel, peer, seen } = await pair();
  const error = new Error('on purpose');
  channel.write('hello').addProgressListener(() => Promise.reject(error));
  channel.flush();
  expect(String(await readFrom(peer, 5))).toBe('hello');
  expect(seen.errors).toEqual([error]);
});

test('writes from completions and writability events keep their order, unnested', async () => {
  let [end, depth, deepest] = [0, 0, 0];
  const more = () => {
    if (end >= MEGABYTE.length) return;
    deepest = Math.max(deepest, ++depth);
    const promise = channel.newPromise().addListener(more);
    channel.writeAndFlush(MEGABYTE.subarray(end, (end += 9000)), promise);
    depth--;
  };
  const channelWritabilityChanged = () => channel.isWritable && more();
  const { channel, peer } = await pair({
    options: { ...options, writeBufferWaterMark: { low: 5000, high: 6000 } },
    handlers: [{ channelWritabilityChanged }],
  });
  more();
  expect((await readFrom(peer, MEGABYTE.length)).equals(MEGABYTE)).toBe(true);
  expect(deepest).toBe(2);
});

describe('close', () => {
  test('completes, then fails the queue, and is heard of in a later turn', async () => {
    const { channel, seen, peer } = await pair({ options });
    const log = [];
    const noting = (name) =>
      channel.newPromise().addListener(({ cause }) => log.push([name, cause?.code]));
    channel.writeAndFlush(pooled(MEGABYTE), noting('flushed'));
    channel.write(pooled(), noting('queued'));
    channel.close(noting('close'));
    channel.close(noting('again'));
    channel.write(pooled(), noting('late'));
    expect(log.map(String)).toEqual([
      'close,',
      `flushed,${CLOSED}`,
      `queued,${CLOSED}`,
      'again,',
      `late,${CLOSED}`,
    ]);
    expect(seen.events).toEqual(OPENING);
    expect((await readFrom(peer)).length).toBeLessThan(MEGABYTE.length);
    await seen.saw('handlerRemoved');
    expect(seen.events).toEqual([...OPENING, ...ENDING]);
  });

  test('from a completion lets what was sent succeed, and sends nothing more', async () => {
    const { channel, peer } = await pair();
    const futures = [channel.write(pooled('a')), channel.write(pooled('b'))];
    futures[0].addListener(() => {
      futures.push(channel.writeAndFlush(pooled('c')), channel.write(pooled('d')));
      channel.close();
    });
    channel.flush();
    expect(futures.map(({ cause }) => cause?.code)).toEqual([undefined, undefined, CLOSED, CLOSED]);
    expect(String(await readFrom(peer))).toBe('ab');
  });
});

describe('after the peer has reset', () => {
  test('a write fails, and its listener sees a closed channel', async () => {
    const { channel, peer } = await pair({ options: { autoRead: false } });
    await once(peer.resetAndDestroy(), 'close');
    let outcome;
    await until(() => {
      channel.writeAndFlush(pooled()).addListener(({ cause }) => {
        outcome = cause && [cause.code, cause.syscall, channel.isOpen];
      });
      return outcome;
    });
    expect(outcome).toEqual([expect.stringMatching(/^(EPIPE|ECONNRESET)$/), 'write', false]);
    expect((await failureOf(channel.write('x'))).cause.code).toBe(outcome[0]);
  });

  test.each([true, false])('queued writes give one error, with autoRead %s', async (autoRead) => {
    const { channel, seen, peer } = await pair({ options: { autoRead } });
    for (let i = 0; i < 32; i++) channel.writeAndFlush(MEGABYTE);
    peer.resetAndDestroy();
    await seen.saw('handlerRemoved');
    expect(seen.errors).toMatchObject([{ code: 'ECONNRESET' }]);
  });
});

describe('shutdownOutput', () => {
  test('sends what is queued and then the end, while reading goes on', async () => {
    const { channel, seen, peer } = await pair({ options });
    channel.writeAndFlush(MEGABYTE);
    const shutdown = channel.shutdownOutput();
    expect(channel.shutdownOutput()).toBe(shutdown);
    expect([shutdown.isDone, channel.isOutputShutdown]).toEqual([false, true]);
    const late = pooled();
    expect([channel.write(late).cause.code, late.refCnt]).toEqual([CLOSED, 0]);
    expect((await readFrom(peer)).equals(MEGABYTE)).toBe(true);
    await shutdown;
    peer.end('bye');
    await channel.closeFuture;
    expect(String(seen.bytes)).toBe('bye');
  });

  test('makes the channel unwritable for good, so a writing loop ends', async () => {
    const { channel, seen } = await pair();
    await channel.shutdownOutput();
    expect([channel.isWritable, channel.bytesBeforeWritable]).toEqual([false, Infinity]);
    expect(seen.writability).toEqual([]);
  });

  test('still sends everything if the peer finishes meanwhile', async () => {
    const { channel, peer } = await pair({ options });
    channel.write(MEGABYTE);
    const shutdown = channel.shutdownOutput();
    peer.end();
    await until(() => channel.isInputShutdown);
    expect((await readFrom(peer)).equals(MEGABYTE)).toBe(true);
    expect([shutdown.isSuccess, channel.isOpen]).toEqual([true, false]);
  });

  test('fails if the channel closes first, or has closed', async () => {
    const [{ channel }, other] = [await pair({ options }), await pair()];
    channel.write(MEGABYTE);
    const failure = failureOf(channel.shutdownOutput());
    channel.close();
    other.channel.close();
    expect((await failure).code).toBe(CLOSED);
    expect((await failureOf(other.channel.shutdownOutput())).code).toBe(CLOSED);
  });
});

describe('to a reader that is slower', () => {
  test('a sender that honours writability needs no more than the water mark', async () => {
    const total = 32 * MEGABYTE.length;
    const allocator = new PooledByteBufAllocator({ maxMemory: 1 << 20 });
    let [sent, peak] = [0, 0];
    const pump = ({ channel }) => {
      for (; channel.isWritable && sent < total; sent += 16384) {
        channel.write(MEGABYTE.subarray(0, 16384));
        peak = Math.max(peak, allocator.metrics().usedBytes);
      }
      channel.flush();
    };
    const handlers = [{ channelActive: pump, channelWritabilityChanged: pump }];
    const { channel, seen, peer } = await pair({ options: { allocator }, handlers });
    await until(() => !channel.isWritable);
    expect(sent).toBeLessThan(total);
    expect((await readFrom(peer, total)).length).toBe(total);
    expect(peak).toBeLessThanOrEqual(65536 + 16384);
    expect(seen.errors).toEqual([]);
  });

  test('one that ignores it meets maxPendingBytes, and the channel closes', async () => {
    const { channel, seen } = await pair({ options: { ...options, maxPendingBytes: 4 << 20 } });
    let writes = 0;
    while (channel.isOpen && writes++ < 100) channel.writeAndFlush(MEGABYTE);
    await seen.saw('handlerRemoved');
    expect([writes, channel.pendingBytes]).toEqual([4, 0]);
    expect(seen.errors).toMatchObject([{ code: 'ERR_MILLRACE_TOO_MANY_PENDING_BYTES' }]);
  });

  test('a write that finds no memory closes the channel, so no piece is left out', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 65536 });
    const { channel, peer } = await pair({ options: { allocator } });
    const futures = ['a', MEGABYTE, 'c'].map((message) => channel.writeAndFlush(message));
    expect((await failureOf(futures[1])).message).toMatch(/maxMemory/);
    expect(String(await readFrom(peer))).toBe('a');
  });

  nativeOnly('node:net cannot set the size of a send buffer');
  test('300,000 writes can wait, each flushed, and all arrive', async () => {
    // Work that grew with the square of the queue would not end within the time that a test has.
    const result = await inChild(async ({ Bootstrap }) => {
      let received = 0;
      const server = require('node:net').createServer((socket) => {
        socket.on('data', ({ length }) => (received += length));
      });
      await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
      const address = { host: '127.0.0.1', port: server.address().port };
      const channel = await new Bootstrap({ options: { sendBufferSize: 65536 } }).connect(address);
      channel.writeAndFlush(Buffer.alloc(1 << 20));
      let waiting = 0;
      for (let i = 0; i < 300_000; i++) waiting += !channel.writeAndFlush('0123456789').isDone;
      await channel.shutdownOutput();
      await new Promise((resolve) => server.close(resolve));
      return { waiting, received };
    });
    expect(result).toEqual({ waiting: 300_000, received: (1 << 20) + 3_000_000 });
  });
});
