// A write succeeds when the kernel has it, so a future that is not done after its flush has waited.
const { AsyncLocalStorage } = require('node:async_hooks');
const { DatagramPacket, FixedLengthFrameDecoder, Unpooled } = require('millrace');
const datagrams = require('../support/datagrams');
const { deferred, nextTurn, spawnNode, until } = require('../support/helpers');
const { netListen, pair, readFrom } = require('../support/streams');
const { nativeOnly } = require('../support/transports');

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

/** A connection that gives `channelRead` one string for each byte. `input` arrives in one read. */
async function serve(input, channelRead, options) {
  const asText = {
    channelRead(ctx, frame) {
      const text = frame.toString();
      frame.release();
      ctx.fireChannelRead(text);
    },
  };
  const handlers = [new FixedLengthFrameDecoder({ frameLength: 1 }), asText, { channelRead }];
  const connection = await pair({ options, handlers });
  // The wake-up must hold nothing else.
  await nextTurn();
  connection.peer.write(input);
  return connection;
}

const WAYS = {
  'at once': (reply) => void reply(),
  'after an await': async (reply) => void (await null, reply()),
  'from a promise that it does not return': (reply) =>
    void Promise.resolve().then(() => void reply()),
  'after a turn': async (reply) => void (await nextTurn(), reply()),
};

describe.each(Object.entries(WAYS))('a handler that replies %s', (_, run) => {
  /** Whether each reply had left when its call returned. */
  async function leftInCall(input, options) {
    const left = [];
    const channelRead = (ctx, text) => run(() => left.push(ctx.writeAndFlush(text).isDone));
    const { peer } = await serve(input, channelRead, options);
    expect(String(await readFrom(peer, input.length))).toBe(input);
    return left;
  }

  test('has the first flush of a batch wait for the others', async () => {
    expect((await leftInCall('abc'))[0]).toBe(false);
  });

  test('has a lone flush leave inside the call', async () => {
    expect(await leftInCall('a')).toEqual([true]);
  });

  test('has every flush leave inside the call with joinFlushes off', async () => {
    expect(await leftInCall('abc', { joinFlushes: false })).toEqual([true, true, true]);
  });

  test('has its datagrams joined, and in order', async () => {
    const left = [];
    const channelRead = (ctx, packet) =>
      run(() => left.push(ctx.writeAndFlush(packet.reply(packet.content)).isDone));
    const server = await datagrams.open({ handlers: [{ channelRead }] });
    const client = await datagrams.open({ connect: server.address });
    await datagrams.sendAll(client.channel, datagrams.numbers(20));
    await client.take(20);
    expect(client.texts).toEqual(datagrams.numbers(20));
    expect(left[0]).toBe(false);
  });
});

test('a flush does not wait for a call that never ends', async () => {
  const channelRead = async (ctx, text) =>
    void (text === 'a' ? await deferred() : (await null, ctx.writeAndFlush(text)));
  const { peer } = await serve('ab', channelRead);
  expect(String(await readFrom(peer, 1))).toBe('b');
});

test.each(['at once', 'after an await'])(
  'slow handlers that reply %s hold no flush past the next',
  async (way) => {
    const writes = [];
    const doneBefore = [];
    const reply = (ctx, text) => {
      doneBefore.push(writes.filter((write) => write.isDone).length);
      block(2);
      writes.push(ctx.writeAndFlush(text));
    };
    const { peer } = await serve('abcdef', (ctx, text) => WAYS[way](() => reply(ctx, text)));
    await readFrom(peer, 6);
    expect(doneBefore.every((done, i) => done >= i - 1)).toBe(true);
  },
);

describe('a flush that waits is sent by', () => {
  /** Runs `act` behind the flush of the first of two messages. Resolves to what it returns. */
  async function whileWaiting(act, options) {
    const outcome = deferred();
    const channelRead = (ctx, text) => {
      if (text !== 'a') return;
      const future = ctx.writeAndFlush('first');
      const waited = !future.isDone;
      act(ctx);
      outcome.resolve([waited, future.isSuccess]);
    };
    const connection = await serve('ab', channelRead, options);
    expect(await outcome).toEqual([true, true]);
    expect(String(await readFrom(connection.peer, 5)).slice(0, 5)).toBe('first');
    return connection;
  }

  test.each([
    ['close', (ctx) => ctx.close()],
    ['abort', (ctx) => ctx.channel.abort()],
    ['shutdownOutput', (ctx) => ctx.channel.shutdownOutput()],
    ['deregister', (ctx) => ctx.deregister()],
    ['a change of option', (ctx) => ctx.channel.setOption('tos', 8)],
  ])('%s', (_, act) => whileWaiting(act));

  test('a write that passes the high water mark, before the channel turns unwritable', async () => {
    const options = { writeBufferWaterMark: { low: 50, high: 150 } };
    const { seen } = await whileWaiting((ctx) => ctx.writeAndFlush('second'), options);
    expect(seen.writability).toEqual([]);
  });

  test('a write that has room only without it', async () => {
    const options = { maxPendingBytes: 150 };
    const { channel } = await whileWaiting((ctx) => ctx.writeAndFlush('second'), options);
    expect(channel.isOpen).toBe(true);
  });
});

test("a waiting flush's listener runs in its own channel's async context", async () => {
  const storage = new AsyncLocalStorage();
  const stores = [];
  const channelRead = async (ctx, text) => {
    await nextTurn();
    const write = storage.run('other', () => ctx.writeAndFlush(text));
    if (!write.isDone) write.addListener(() => stores.push(storage.getStore()));
  };
  const { peer } = await storage.run('own', () => serve('ab', channelRead));
  await readFrom(peer, 2);
  storage.disable();
  expect(stores[0]).toBe('own');
});

test('wrapped memory may be refilled as soon as its flush has returned', async () => {
  const scratch = Buffer.alloc(1);
  const refill = (text) => (scratch.write(text), scratch);
  const { peer } = await serve('abc', (ctx, text) =>
    ctx.writeAndFlush(Unpooled.wrappedBuffer(refill(text))),
  );
  expect(String(await readFrom(peer, 3))).toBe('abc');

  const channelRead = (ctx, packet) => {
    ctx.writeAndFlush(packet.reply(refill(packet.content.toString())));
    packet.release();
  };
  const server = await datagrams.open({ handlers: [{ channelRead }] });
  const client = await datagrams.open({ connect: server.address });
  await datagrams.sendAll(client.channel, ['x', 'y', 'z']);
  await client.take(3);
  expect(client.texts).toEqual(['x', 'y', 'z']);
});

nativeOnly('node:dgram connects a tick later');
test('a datagram that waits goes to the peer that the channel had', async () => {
  const [first, second] = [await datagrams.peer(), await datagrams.peer()];
  const channelRead = (ctx, packet) => {
    if (packet.content.toString() === '0') {
      ctx.connect(first.address);
      ctx.writeAndFlush('for the first');
      ctx.connect(second.address);
    }
    packet.release();
  };
  const { channel, address } = await datagrams.open({ handlers: [{ channelRead }] });
  await datagrams.sendAll(
    channel,
    ['0', '1'].map((text) => new DatagramPacket(text, address)),
  );
  await first.take(1);
  expect(first.texts).toEqual(['for the first']);
});

describe.each(['the main thread', 'a worker'])('on %s, a flush that waits survives', (thread) => {
  /** The first of two datagrams has a handler flush to `peer`, and then the thread ends. */
  async function run({ Bootstrap, DatagramChannel, DatagramPacket }, { peer, isTcp, ending }) {
    const target = await new Bootstrap(isTcp ? {} : { channel: DatagramChannel }).connect(peer);
    const handler = {
      async channelRead(_ctx, { content }) {
        await null;
        if (content.toString() !== 'first') return;
        const { isDone } = target.writeAndFlush('last words');
        require('node:fs').writeSync(1, isDone ? 'sent' : 'waiting');
        if (ending === 'exit') process.exit(7);
        queueMicrotask(() => require('node:assert').fail('On purpose'));
      },
    };
    const initializer = ({ pipeline }) => pipeline.addLast(handler);
    const bootstrap = new Bootstrap({ channel: DatagramChannel, initializer });
    const channel = await bootstrap.bind({ host: '127.0.0.1', port: 0 });
    for (const text of ['first', 'second'])
      channel.write(new DatagramPacket(text, channel.localAddress));
    channel.flush();
  }

  const inWorker = `(_, argument) => {
    const source = ${JSON.stringify(`(${run})(require('millrace'), require('node:worker_threads').workerData)`)};
    new (require('node:worker_threads').Worker)(source, { eval: true, workerData: argument })
      .on('error', () => {})
      .on('exit', (code) => (process.exitCode = code));
  }`;

  test.each([
    ['process.exit()', 'TCP', 'exit', 7],
    ['process.exit()', 'UDP', 'exit', 7],
    ['an uncaught exception', 'TCP', 'throw', 1],
    ['an uncaught exception', 'UDP', 'throw', 1],
  ])('%s, on %s', async (_, protocol, ending, expectedStatus) => {
    const isTcp = protocol === 'TCP';
    const peer = await (isTcp ? netListen() : datagrams.peer());
    const argument = { peer: peer.address, isTcp, ending };
    const { status, stdout } = await spawnNode(thread === 'a worker' ? inWorker : run, {
      argument,
    });
    expect([status, stdout]).toEqual([expectedStatus, 'waiting']);
    const received = isTcp ? readFrom(await until(() => peer.peers[0])) : peer.take(1);
    expect(String(await received)).toBe('last words');
  });
});
