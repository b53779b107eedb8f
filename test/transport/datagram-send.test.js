const { DatagramPacket, PendingWriteQueue, PooledByteBufAllocator, Unpooled } = require('millrace');
const { numbers, open, pattern, peer, refusingPeer, sendAll } = require('../support/datagrams');
const { nextTurn, until } = require('../support/helpers');
const { pooled } = require('../support/streams');
const { isNative, nativeOnly } = require('../support/transports');

const pool = PooledByteBufAllocator.DEFAULT;

async function connected(config) {
  const server = await peer();
  const client = await open({ connect: server.address, ...config });
  return { server, client, channel: client.channel };
}

describe('messages', () => {
  test('a connected channel takes every kind of bytes, empty ones too', async () => {
    const { server, channel } = await connected();
    const composite = pool.compositeBuffer().addComponent(pooled('com')).addComponent(pooled('p'));
    await sendAll(channel, [
      'text é',
      '',
      Uint8Array.of(65),
      pooled('..skipped').skipBytes(2),
      Unpooled.EMPTY_BUFFER,
      composite,
      new DatagramPacket('packet'),
    ]);
    await server.take(7);
    expect(server.texts).toEqual(['text é', '', 'A', 'skipped', '', 'comp', 'packet']);
  });

  test('one retained buffer goes to several peers', async () => {
    const peers = [await peer(), await peer()];
    const { channel } = await open();
    const content = pooled('news').retain();
    await sendAll(
      channel,
      peers.map(({ address }) => new DatagramPacket(content, address)),
    );
    for (const each of peers) expect(String(await each.take(1))).toBe('news');
    expect(content.refCnt).toBe(0);
  });

  test.each([600, 1500])('datagrams of %d components each arrive whole', async (count) => {
    const { server, channel } = await connected();
    const expected = [0, 1, 2].map((seed) => pattern(count, seed));
    const scatter = (bytes) =>
      bytes.reduce(
        (all, byte) => all.addComponent(pool.buffer(1).writeByte(byte)),
        pool.compositeBuffer(),
      );
    await sendAll(channel, expected.map(scatter));
    expect(await server.take(3)).toEqual(expected);
  });

  test('nothing leaves before the flush', async () => {
    const { server, channel } = await connected();
    channel.write('held');
    await nextTurn();
    expect(channel.stats().sent).toBe(0);
    channel.flush();
    expect(String(await server.take(1))).toBe('held');
  });

  nativeOnly('node:dgram has no GSO or GRO');
  test('several batches in one flush send each datagram once, in order', async () => {
    const server = await open({ options: { gro: true } });
    const { channel } = await open({ connect: server.address });
    const messages = numbers(5000).map((text) => text.padStart(4));
    expect(new Set(await sendAll(channel, messages))).toEqual(new Set(['sent']));
    await server.take(5000);
    expect(server.texts).toEqual(messages);
  });
});

describe('failures', () => {
  test('a datagram that cannot go fails alone', async () => {
    const server = await peer();
    const { channel } = await open();
    const to = (content, address = server.address) => new DatagramPacket(content, address);
    const released = pooled('gone');
    const early = channel.write(to(released)).catch(({ code }) => code);
    released.release();
    const cases = [
      [to(pooled('a')), 'sent'],
      [to(pattern(65508)), 'EMSGSIZE'],
      [to(pooled('b')), 'sent'],
      [to(pooled('x'), { host: '127.0.0.1', port: 0 }), 'EINVAL'],
      [to(pooled('x'), { host: '::1', port: server.address.port }), 'EAFNOSUPPORT'],
      [to(pooled('x'), { host: '127.0.0.1', port: 65536 }), 'ERR_MILLRACE_OUT_OF_RANGE'],
      [to(pooled('x'), { port: server.address.port }), 'ERR_MILLRACE_INVALID_ARGUMENT'],
      [pooled('no recipient'), 'ERR_MILLRACE_ILLEGAL_STATE'],
      [{ not: 'bytes' }, 'ERR_MILLRACE_UNSUPPORTED_MESSAGE'],
      [to(pooled('c')), 'sent'],
    ];
    const outcomes = await sendAll(
      channel,
      cases.map(([message]) => message),
    );
    expect(outcomes).toEqual(cases.map(([, outcome]) => outcome));
    expect(await early).toMatch(/REFERENCE_COUNT/);
    await server.take(3);
    expect(server.texts).toEqual(['a', 'b', 'c']);
    expect(channel.stats()).toMatchObject({ sent: 3, sendErrors: 5 });
  });

  test("a failure that nobody awaits goes to exceptionCaught, with Node's properties", async () => {
    const { server, client, channel } = await connected();
    channel.writeAndFlush(pattern(70000));
    await until(() => client.errors.length > 0);
    const { host: address, port } = server.address;
    expect(client.errors).toMatchObject([
      { code: 'EMSGSIZE', errno: -90, syscall: 'send', address, port },
    ]);
    expect(channel.isActive).toBe(true);
  });

  test('a refusal is reported once, and the channel works when the peer is up', async () => {
    const server = await refusingPeer();
    const client = await open({ connect: server.address });
    await client.channel.writeAndFlush('refused');
    await until(() => client.errors.length > 0);
    server.accept();
    await client.channel.writeAndFlush('heard');
    await server.take(1);
    await server.send(client.address, 'answer');
    await client.take(1);
    expect([server.texts, client.texts]).toEqual([['heard'], ['answer']]);
    expect(client.errors).toMatchObject([{ code: 'ECONNREFUSED', port: server.address.port }]);
  });

  test('a refusal that the next send finds does not cost that datagram', async () => {
    const server = await refusingPeer();
    const client = await open({ connect: server.address, options: { autoRead: false } });
    await client.channel.writeAndFlush('refused');
    server.accept();
    await client.channel.writeAndFlush('heard');
    expect(String(await server.take(1))).toBe('heard');
    expect(client.errors).toMatchObject([{ code: 'ECONNREFUSED', syscall: 'send' }]);
  });

  test('a write past maxPendingBytes fails, and the channel stays open', async () => {
    const { server, channel } = await connected({ options: { maxPendingBytes: 2500 } });
    const outcomes = await sendAll(channel, [pattern(1000), pattern(1000), pattern(1000)]);
    expect(outcomes).toEqual(['sent', 'sent', 'ERR_MILLRACE_TOO_MANY_PENDING_BYTES']);
    expect(channel.stats()).toMatchObject({ sent: 2, sendErrors: 1 });
    await channel.writeAndFlush('later');
    expect(await server.take(3)).toHaveLength(3);
  });

  test('a close from a completion keeps what was sent, and fails the rest', async () => {
    const { server, channel } = await connected();
    const futures = numbers(3).map((text) => channel.write(pooled(text)));
    futures[0].addListener(() => {
      futures.push(channel.write(pooled('late')));
      channel.close();
    });
    channel.flush();
    if (!isNative) await nextTurn(); // node:dgram tells the result of a send a tick later.
    await expect(futures[3]).rejects.toMatchObject({ code: 'ERR_MILLRACE_CLOSED_CHANNEL' });
    await expect(channel.writeAndFlush(pooled('after'))).rejects.toBe(futures[3].cause);
    expect(futures.map(({ isSuccess }) => isSuccess)).toEqual([true, true, true, false]);
    expect(await server.take(3)).toHaveLength(3);
  });
});

describe('writability', () => {
  const options = { writeBufferWaterMark: { low: 500, high: 1000 } };
  const watch = (states) => ({
    channelWritabilityChanged: ({ channel }) => void states.push(channel.isWritable),
  });

  test('both changes of one turn are seen, and none during a close', async () => {
    const states = [];
    const { channel } = await connected({ options, handlers: [watch(states)] });
    channel.writeAndFlush(pattern(2000));
    expect(states).toEqual([false, true]);
    const failed = channel.write(pattern(2000)).catch(({ code }) => code);
    channel.close();
    expect(await failed).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
    expect(states).toEqual([false, true, false]);
  });

  test('writes from completions go out in order with no nesting', async () => {
    const { server, channel } = await connected();
    let depth = 0;
    let deepest = 0;
    const write = (i) => {
      const promise = channel.newPromise();
      promise.addListener(() => {
        deepest = Math.max(deepest, ++depth);
        if (i < 99) write(i + 1);
        depth--;
      });
      channel.writeAndFlush(String(i), promise);
    };
    write(0);
    await server.take(100);
    expect(server.texts).toEqual(numbers(100));
    expect(deepest).toBe(1);
  });
});

describe('GSO', () => {
  /** How the kernel was given `sizes`: a receiver with GRO gets each folded send in one read. */
  async function foldsOf(sizes, options, host = '127.0.0.1') {
    const allocator = new PooledByteBufAllocator();
    const folds = [];
    let left = 0;
    const counter = {
      channelRead(ctx, packet) {
        if (left === 0) folds.push((left = allocator.metrics().activeBuffers));
        left--;
        ctx.fireChannelRead(packet).read();
      },
    };
    const server = await open({
      bind: { host, port: 0 },
      options: { gro: true, autoRead: false, allocator, recvBufferSize: 1 << 20 },
      handlers: [counter],
    });
    const { channel } = await open({ connect: server.address, options });
    const messages = sizes.map(pattern);
    await sendAll(channel, messages);
    server.channel.read();
    const received = await server.take(sizes.length);
    expect(received.every((bytes, i) => bytes.equals(messages[i]))).toBe(true);
    return folds;
  }

  nativeOnly('node:dgram has no GSO or GRO');
  test.each([
    ['equal sizes fold', [100, 100, 100], [3]],
    ['a shorter one ends a run', [100, 100, 50, 50, 50], [3, 2]],
    ['a longer one starts a run', [100, 200, 200], [1, 2]],
    ['empty ones go alone', [100, 100, 0, 0, 100], [2, 1, 1, 1]],
    ['a run has 64 segments at most', Array(130).fill(10), [64, 64, 2]],
    ['a run has 65,507 bytes at most', Array(64).fill(1320), [49, 15]],
    ['large ones go alone', [40000, 40000], [1, 1]],
  ])('%s', async (_, sizes, folds) => {
    expect(await foldsOf(sizes)).toEqual(folds);
  });

  nativeOnly('node:dgram has no GSO or GRO');
  test('IPv6 folds too', async () => {
    expect(await foldsOf([1200, 1200, 1], {}, '::1')).toEqual([3]);
  });

  test('it can be turned off', async () => {
    expect(await foldsOf([100, 100, 100], { gso: false })).toEqual([1, 1, 1]);
  });

  test('peers without GRO get their own datagrams, as they were written', async () => {
    const first = await peer();
    const peers = [
      first,
      await peer(),
      await peer({ host: '127.0.0.2', port: first.address.port }),
    ];
    const { channel } = await open();
    const turns = [0, 0, 1, 0, 2, 2, 0, 1, 1];
    await sendAll(
      channel,
      turns.map((turn, i) => new DatagramPacket(String(i), peers[turn].address)),
    );
    await Promise.all([peers[0].take(4), peers[1].take(3), peers[2].take(2)]);
    expect(peers.map(({ texts }) => texts.join())).toEqual(['0,1,3,6', '2,7,8', '4,5']);
  });
});

nativeOnly('node:dgram tells the result of a send a tick later');
test('datagrams that a handler holds count towards the water marks, and leave in order', async () => {
  let queue;
  const holder = {
    handlerAdded: (ctx) => (queue = new PendingWriteQueue(ctx)),
    write: (ctx, message, promise) => queue.add(message, promise),
  };
  const sender = { write: (ctx, message, promise) => ctx.writeAndFlush(message, promise) };
  const options = { writeBufferWaterMark: { low: 1000, high: 2000 } };
  const { server, channel } = await connected({ options, handlers: [sender, holder] });
  const packet = (letter) => new DatagramPacket(letter.repeat(1000), server.address);
  channel.write(packet('a')).addListener(() => channel.write(packet('c')));
  expect(channel.isWritable).toBe(true);
  channel.write(packet('b'));
  expect([channel.isWritable, channel.pendingBytes]).toEqual([false, 2 * 1096]);
  queue.removeAndWriteAll();
  expect([channel.isWritable, channel.pendingBytes]).toEqual([true, 0]);
  await server.take(3);
  expect(server.texts.map((text) => text[0])).toEqual(['a', 'b', 'c']);
});

test('an error that is pending from before a disconnect fails no datagram', async () => {
  const [gone, server] = [await refusingPeer(), await peer()];
  const { channel, errors } = await open({ connect: gone.address, options: { autoRead: false } });
  await channel.writeAndFlush('refused');
  await channel.disconnect();
  expect(await sendAll(channel, [new DatagramPacket('a', server.address)])).toEqual(['sent']);
  expect(String(await server.take(1))).toBe('a');
  expect(errors.map(({ code }) => code)).toEqual(['ECONNREFUSED']);
});
