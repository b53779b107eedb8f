const { AsyncLocalStorage } = require('node:async_hooks');
const { DatagramChannel, DatagramPacket, PooledByteBufAllocator } = require('millrace');
const { closing } = require('../support/closing');
const { echo, LOOPBACK, numbers, open, pattern, peer, sendAll } = require('../support/datagrams');
const { deferred, nextTurn, until } = require('../support/helpers');
const { isNative, nativeOnly } = require('../support/transports');

/** A channel that is not reading, and has `messages` waiting in the kernel. */
async function withQueued(messages, { options, handlers } = {}) {
  const server = await open({ options: { autoRead: false, ...options }, handlers });
  const client = await peer();
  await client.send(server.address, ...messages);
  // node:dgram reads them unasked, into a queue that stands in for the kernel's.
  if (!isNative) for (let i = 0; i <= messages.length / 16; i++) await nextTurn();
  const start = () => server.channel.setOption('autoRead', true);
  return Object.assign(server, { client, start });
}

/** Long enough for a channel that wanted to read to have done so. */
async function settle() {
  for (let i = 0; i < 5; i++) await nextTurn();
}

function keeper(kept) {
  return { channelRead: (ctx, packet) => void kept.push(packet) };
}

describe('sizes', () => {
  test.each([
    ['127.0.0.1', 65507],
    ['::1', 65527],
  ])('on %s every size up to %d goes both ways whole', async (host, largest) => {
    const server = await open({ bind: { host, port: 0 }, handlers: [echo] });
    const client = await peer({ host });
    const sizes = [0, 1, 16, 17, 1472, 2048, 2049, 8192, 32769, largest];
    for (const [i, size] of sizes.entries()) {
      await client.send(server.address, pattern(size, i));
      expect((await client.take(i + 1))[i].equals(pattern(size, i))).toBe(true);
    }
    const bytes = sizes.reduce((sum, size) => sum + size);
    expect(server.channel.stats()).toEqual({
      received: 10,
      sent: 10,
      receivedBytes: bytes,
      sentBytes: bytes,
      kernelDrops: 0,
      truncated: 0,
      discarded: 0,
      sendErrors: 0,
    });
  });

  test('an empty datagram in mid-batch is delivered with its sender', async () => {
    const server = await withQueued(['a', '', '', 'b']);
    server.start();
    await server.take(4);
    expect(server.texts).toEqual(['a', '', '', 'b']);
    expect(server.received[1].sender).toMatchObject(server.client.address);
  });

  test.each([{}, { gro: true }])('one above the limit is dropped and counted: %j', async (more) => {
    const messages = [pattern(100), pattern(101), pattern(60000), pattern(99, 1)];
    const server = await withQueued(messages, { options: { maxDatagramSize: 100, ...more } });
    server.start();
    expect(await server.take(2)).toEqual([messages[0], messages[3]]);
    expect(server.channel.stats()).toMatchObject({ received: 2, truncated: 2 });
  });

  test('channels with different limits share a thread', async () => {
    const small = await withQueued([pattern(10)], { options: { maxDatagramSize: 10 } });
    const large = await withQueued([pattern(9000)]);
    small.start();
    large.start();
    expect(await small.take(1)).toEqual([pattern(10)]);
    expect(await large.take(1)).toEqual([pattern(9000)]);
  });

  test('kept datagrams of several senders survive later batches, in order', async () => {
    const kept = [];
    const server = await open({ options: { autoRead: false }, handlers: [keeper(kept)] });
    const clients = [await peer(), await peer({ host: '127.0.0.2' }), await peer()];
    const sent = [];
    for (let round = 0; round < 3; round++) {
      for (let i = 0; i < 20; i++) {
        const bytes = pattern((i * 397) % 3000, sent.length);
        await clients[i % 3].send(server.address, bytes);
        sent.push([bytes.toString('hex'), ...Object.values(clients[i % 3].address)]);
      }
      server.channel.setOption('autoRead', true);
      await until(() => kept.length === sent.length);
      server.channel.setOption('autoRead', false);
    }
    const seen = kept.map(({ content, sender }) => [
      content.toString('hex'),
      sender.host,
      sender.port,
    ]);
    kept.forEach((packet) => packet.release());
    expect(seen).toEqual(sent);
  });
});

describe('memory', () => {
  test('a small datagram that is kept holds a small slot', async () => {
    const allocator = new PooledByteBufAllocator();
    const kept = [];
    const messages = Array(50).fill(pattern(60));
    (await withQueued(messages, { options: { allocator }, handlers: [keeper(kept)] })).start();
    await until(() => kept.length === 50);
    expect(allocator.metrics()).toMatchObject({ activeBuffers: 50, usedBytes: 50 * 64 });
    kept.forEach((packet) => packet.release());
  });

  test('at the limit of the allocator datagrams are discarded, until there is room', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 65536 });
    const all = allocator.buffer(65536);
    const server = await withQueued(['a', 'b', 'c'], { options: { allocator } });
    server.start();
    await until(() => server.errors.length > 0);
    all.release();
    await server.client.send(server.address, 'd');
    await server.take(1);
    expect(server.texts).toEqual(['d']);
    expect(server.errors.map(({ code }) => code)).toEqual(['ERR_MILLRACE_OUT_OF_MEMORY']);
    expect(server.channel.stats()).toMatchObject({ received: 1, discarded: 3 });
  });

  test('a close in mid-batch releases and counts the rest', async () => {
    const closer = { channelRead: (ctx, packet) => void ctx.fireChannelRead(packet).close() };
    const server = await withQueued(numbers(10), { handlers: [closer] });
    await server.start().closeFuture;
    expect(server.texts).toEqual(['0']);
    expect(server.channel.stats()).toMatchObject({ received: 1, discarded: 9 });
  });

  nativeOnly("node:dgram does not tell the kernel's drops");
  test('what was received and what the kernel dropped add up to what was sent', async () => {
    const server = await withQueued(numbers(200), { options: { recvBufferSize: 4096 } });
    const { kernelDrops } = server.start().stats();
    expect(kernelDrops).toBeGreaterThan(100);
    await server.take(200 - kernelDrops);
    await server.client.send(server.address, 'last');
    await until(() => server.texts.includes('last'));
    await server.channel.close();
    expect(server.channel.stats()).toMatchObject({ received: 201 - kernelDrops, kernelDrops });
  });
});

describe('demand', () => {
  test('with autoRead off, each read() gives one datagram', async () => {
    const server = await withQueued(numbers(3));
    for (let count = 0; count <= 3; count++) {
      await server.take(count);
      await settle();
      expect(server.texts).toEqual(numbers(count));
      server.channel.read();
    }
    await server.client.send(server.address, '3');
    await server.take(4);
  });

  test('turning autoRead off in channelRead stops the batch, and loses none of it', async () => {
    const stopper = {
      channelRead(ctx, packet) {
        if (packet.content.toString() === '2') ctx.channel.setOption('autoRead', false);
        ctx.fireChannelRead(packet);
      },
    };
    const server = await withQueued(numbers(8), { handlers: [stopper] });
    server.start();
    await server.take(3);
    await settle();
    expect(server.texts).toEqual(numbers(3));
    server.channel.read();
    await server.take(4);
    await settle();
    expect(server.texts).toEqual(numbers(4));
    server.start();
    await server.take(8);
    expect(server.texts).toEqual(numbers(8));
  });

  test('a read() inside channelRead is not forgotten', async () => {
    const reader = { channelRead: (ctx, packet) => void ctx.read().fireChannelRead(packet) };
    const server = await withQueued(numbers(50), { handlers: [reader] });
    server.channel.read();
    await server.take(50);
    expect(server.texts).toEqual(numbers(50));
  });

  test('async handlers at their limit leave the rest to the kernel', async () => {
    const gate = deferred();
    let running = 0;
    let most = 0;
    const slow = {
      async channelRead(ctx, packet) {
        most = Math.max(most, ++running);
        await gate;
        running--;
        ctx.fireChannelRead(packet);
      },
    };
    const allocator = new PooledByteBufAllocator();
    const options = { maxConcurrency: 4, allocator };
    const server = await withQueued(numbers(150), { options, handlers: [slow] });
    server.start();
    await until(() => running === 4);
    await settle();
    expect(server.channel.stats().received).toBe(4);
    expect(allocator.metrics().activeBuffers).toBe(64);
    gate.resolve();
    await server.take(150);
    expect(server.texts).toEqual(numbers(150));
    expect(most).toBe(4);
  });

  test('a socket that is never empty lets other channels and timers run', async () => {
    let isFlooding = true;
    const feeder = {
      channelRead(ctx, packet) {
        if (isFlooding) ctx.writeAndFlush(packet);
        else packet.release();
      },
    };
    const flooded = await withQueued(numbers(10), { handlers: [feeder] });
    flooded.start();
    await until(() => flooded.channel.stats().received > 1000);
    const other = await withQueued(['heard']);
    other.start();
    await other.take(1);
    isFlooding = false;
    // What is left at the end of a turn's budget comes without a new datagram.
    await until(() => flooded.channel.stats().received === flooded.channel.stats().sent + 10);
    expect(other.texts).toEqual(['heard']);
  });
});

describe('events', () => {
  test('the life of a channel', async () => {
    const life = [
      'handlerAdded',
      'channelRegistered',
      'channelActive',
      'channelReadComplete',
      'channelInactive',
      'channelUnregistered',
      'handlerRemoved',
    ];
    const events = [];
    const watcher = () =>
      Object.fromEntries(life.map((name) => [name, () => void events.push(name)]));
    // On a busy machine the first datagram can use up the turn, and the second is then a new batch.
    await until(async () => {
      events.length = 0;
      const server = await withQueued(['a', 'b'], { handlers: [watcher()] });
      server.start();
      await server.take(2);
      await server.channel[Symbol.asyncDispose]();
      return events.length <= life.length;
    });
    expect(events).toEqual(life);
  });

  test('a handler that throws costs only its own datagram', async () => {
    const thrower = {
      channelRead(ctx, packet) {
        if (packet.content.toString() !== '1') return void ctx.fireChannelRead(packet);
        packet.release();
        throw new Error('bad datagram');
      },
    };
    const server = await withQueued(numbers(3), { handlers: [thrower] });
    server.start();
    await server.take(2);
    expect(server.texts).toEqual(['0', '2']);
    expect(server.errors.map(({ message }) => message)).toEqual(['bad datagram']);
  });

  test('channels that are served in one batch each see their own async store', async () => {
    const storage = new AsyncLocalStorage();
    const stores = [];
    const spy = () => ({
      channelRead(ctx, packet) {
        stores.push(`${packet.content.toString()} in ${storage.getStore()}`);
        packet.release();
      },
    });
    const servers = [];
    for (const name of ['a', 'b']) {
      servers.push(await storage.run(name, () => withQueued([name], { handlers: [spy()] })));
    }
    storage.run('other', () => servers.forEach((server) => server.start()));
    await until(() => stores.length === 2);
    storage.disable();
    expect(stores.sort()).toEqual(['a in a', 'b in b']);
  });
});

describe('GRO', () => {
  const run = [...numbers(20).map((i) => pattern(1200, Number(i))), pattern(77)];

  async function withRun(options, messages = run) {
    const server = await open({ options: { gro: true, autoRead: false, ...options } });
    const { channel } = await open();
    await sendAll(
      channel,
      messages.map((bytes) => new DatagramPacket(bytes, server.address)),
    );
    return Object.assign(server, { from: channel.localAddress });
  }

  nativeOnly('node:dgram has no GSO or GRO');
  test('a run comes from the kernel as one, and reaches handlers one at a time', async () => {
    const allocator = new PooledByteBufAllocator();
    const server = await withRun({ allocator });
    server.channel.read();
    await server.take(1);
    await settle();
    // One read took all 21 from the kernel, which only GRO can do.
    expect([server.received.length, allocator.metrics().activeBuffers]).toEqual([1, 20]);
    server.channel.setOption('autoRead', true);
    expect(await server.take(21)).toEqual(run);
    expect(server.received.every(({ sender }) => sender.port === server.from.port)).toBe(true);
  });

  nativeOnly('node:dgram has no GSO or GRO');
  test('it cannot be turned off, which would leave queued runs joined', async () => {
    const server = await withRun({ maxDatagramSize: 1200 });
    expect(() => server.channel.setOption('gro', false)).toThrow('cannot be turned off');
    server.channel.setOption('autoRead', true);
    expect(await server.take(21)).toEqual(run);
  });

  test('the size limit is for each datagram of a run', async () => {
    const server = await withRun({ maxDatagramSize: 1000 });
    server.channel.setOption('autoRead', true);
    expect(await server.take(1)).toEqual([pattern(77)]);
    expect(server.channel.stats().truncated).toBe(20);
  });

  nativeOnly('node:dgram has no GSO or GRO');
  test('one batch can hold thousands of datagrams', async () => {
    const messages = numbers(2500).map((text) => text.padStart(4));
    const server = await withRun({}, messages);
    server.channel.setOption('autoRead', true);
    await server.take(2500);
    expect(server.texts).toEqual(messages);
  });
});

test('a socket that takes the number of one closed in the same wake-up is its own', async () => {
  let successor;
  const events = [];
  const replacer = (other) => ({
    channelRead(ctx, packet) {
      packet.release();
      if (successor !== undefined) return;
      sockets[other].channel.close();
      successor = closing(new DatagramChannel());
      successor.pipeline.addLast({
        channelRead: (_ctx, own) => void (events.push(String(own.content)), own.release()),
      });
      successor.bind(LOOPBACK);
      // Late calls on the old channel have the same descriptor in mind.
      sockets[other].channel.read().close();
    },
  });
  const sockets = [
    await open({ handlers: [replacer(1)] }),
    await open({ handlers: [replacer(0)] }),
  ];
  const { channel, address } = await open();
  for (const each of sockets) channel.write(new DatagramPacket('old', each.address));
  channel.flush();
  await until(() => successor?.isActive);
  await channel.writeAndFlush(new DatagramPacket('new', successor.localAddress, address));
  await until(() => events.length > 0);
  expect(events).toEqual(['new']);
});

test.each([
  ['goes on reading', () => {}],
  ['has paused while it expects input', (ctx) => ctx.expectInput(true).pauseReading()],
])('an end does not wait for the rest of a batch, if the handler %s', async (_, act) => {
  const ended = deferred();
  const ender = {
    channelRead(ctx, packet) {
      packet.release();
      act(ctx);
      ended.resolve(ctx.channel.end());
    },
  };
  const { channel, start } = await withQueued(numbers(10), { handlers: [ender] });
  start();
  await ended;
  expect(channel.stats()).toMatchObject({ received: 1, discarded: 9 });
});
