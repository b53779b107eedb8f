// No peer can take the memory, the descriptors or the thread from the others.
const { gzipSync } = require('node:zlib');
const millrace = require('millrace');
const { fileOf, openFiles } = require('../handler/chunked-support');
const { deferred, inChild, nextTurn, until } = require('../support/helpers');
const { stalled } = require('../support/stream-peers');
const { listen, netConnect, pair, readFrom } = require('../support/streams');
const { client, LAYERS, lines, serve, TCP } = require('../service/support');

const { ChannelGroup, FileRegion, LineBasedFrameDecoder, PooledByteBufAllocator } = millrace;
const KiB = 1024;
const MiB = 1024 * KiB;

describe.each([true, false])('the replies of async calls, with ordered %s,', (ordered) => {
  async function start(reply, requests) {
    const served = await serve(TCP, (chain) =>
      lines(chain).respond(async () => reply(), { ordered }),
    );
    const peer = await netConnect(served.address);
    peer.write('g\n'.repeat(requests));
    const channel = await until(() => served.channels[0]);
    await stalled(() => channel.sentBytes);
    return { peer, channel };
  }

  test('wait uncopied for a peer that does not read, and then all arrive', async () => {
    const cached = Buffer.alloc(512 * KiB);
    const { peer, channel } = await start(() => cached, 1000);
    expect(channel.alloc.metrics().usedBytes).toBeLessThan(2 * MiB);
    let received = 0;
    peer.on('data', ({ length }) => (received += length)).resume();
    await until(() => received === 1000 * cached.length);
  });

  test('open few files', async () => {
    const file = fileOf('page', Buffer.alloc(MiB));
    const { channel } = await start(() => new FileRegion(file), 1100);
    expect(openFiles()).toBe(1);
    channel.abort();
  });
});

test.each([
  ['respond', (channel, stuck) => channel.chain().respond(stuck)],
  ['an async handler', (channel, stuck) => channel.pipeline.addLast({ channelRead: stuck })],
  ['a for await loop', (channel) => void channel[Symbol.asyncIterator]()],
  ['a Duplex', (channel) => void channel.toDuplex().on('error', () => {})],
])('a compressed block of short lines stays as bytes while %s is full', async (_, end) => {
  const main = async (millrace, end) => {
    const { setTimeout: sleep } = require('node:timers/promises');
    let channel;
    const initializer = (accepted) => {
      channel = Object.assign(accepted, { toDuplex: () => millrace.toDuplex(accepted) });
      channel.pipeline.addLast(
        new millrace.Lz4FrameDecoder(),
        new millrace.LineBasedFrameDecoder(),
      );
      eval(end)(channel, () => new Promise(() => {}));
    };
    const listener = await new millrace.ServerBootstrap({ initializer }).bind({
      host: '127.0.0.1',
      port: 0,
    });
    const plain = millrace.Unpooled.wrappedBuffer(Buffer.alloc(2 ** 25, 'a\n'));
    const block = new millrace.Lz4Compressor({ blockSize: 2 ** 25 }).compress(plain).toBuffer();
    globalThis.gc();
    const before = process.memoryUsage().heapUsed;
    require('node:net')
      .connect(listener.localAddress)
      .on('error', () => {})
      .write(block);
    while (!channel?.isReadingPaused) await sleep(5);
    globalThis.gc();
    const growth = process.memoryUsage().heapUsed - before;
    await channel[Symbol.asyncDispose]();
    listener.close();
    return growth;
  };
  const flags = ['--expose-gc', '--max-old-space-size=128'];
  expect(await inChild(main, { argument: String(end), flags })).toBeLessThan(8 * MiB);
});

describe('when the pool runs out', () => {
  test.each(LAYERS.filter(({ name }) => name === 'TCP' || name === 'TLS'))(
    "a group's stalled member is reset, and the others get every message, over $name",
    async (layer) => {
      const allocator = new PooledByteBufAllocator({ maxMemory: 16 * MiB });
      const group = new ChannelGroup();
      const served = await serve(
        layer,
        (chain) => group.add(chain.channel.pipeline.addLast({ exceptionCaught() {} }).channel),
        { allocator },
      );
      const [slow, healthy] = [await client(served), await client(served)];
      await until(() => group.size === 2);
      group.writeAndFlush('hello\n');
      await Promise.all([slow.take(1), healthy.take(1)]);
      slow.channel.setOption('autoRead', false);
      for (let i = 1; i <= 800; i++) {
        group.writeAndFlush(allocator.buffer(50_000).writeString('\n'.padStart(50_000)));
        while (healthy.got.length <= i && healthy.channel.isOpen) await nextTurn();
        healthy.got.fill('');
      }
      const causes = served.channels.map(({ closedError }) => closedError?.cause.code);
      expect([healthy.got.length, ...causes]).toEqual([
        801,
        'ERR_MILLRACE_OUT_OF_MEMORY',
        undefined,
      ]);
      slow.channel.abort();
    },
  );

  test('stalled channels that each hold less than a request still make room for it', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 16 * MiB });
    const channels = [];
    for (let i = 0; i < 8; i++) {
      const { channel } = await pair({ options: { allocator } });
      channel.pipeline.addLast({ exceptionCaught() {} });
      channel.writeAndFlush(millrace.Unpooled.wrappedBuffer(Buffer.alloc(8 * MiB)));
      channel.writeAndFlush(allocator.buffer(2 * MiB).writeZero(2 * MiB));
      channels.push(channel);
    }
    allocator.buffer(3 * MiB).release();
    await nextTurn();
    expect(channels.map(({ isOpen }) => isOpen)).toEqual(expect.arrayContaining([true, false]));
  });

  test('stalled channels pay neither for a buffer that they share, nor for a larger holder', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 32 * MiB });
    const shared = allocator.buffer(4 * MiB).writeZero(4 * MiB);
    const channels = [];
    for (let i = 0; i < 9; i++) channels.push((await pair({ options: { allocator } })).channel);
    const [holder, ...others] = channels;
    for (const channel of others) {
      channel.writeAndFlush(millrace.Unpooled.wrappedBuffer(Buffer.alloc(8 * MiB)));
      channel.writeAndFlush(shared.retainedDuplicate());
    }
    shared.release();
    expect(() => allocator.buffer(30 * MiB)).toThrow('maxMemory');
    expect(() => {
      for (let i = 0; i < 32; i++) holder.write(allocator.buffer(MiB).writeZero(MiB));
    }).toThrow('maxMemory');
    await nextTurn();
    expect(channels.filter(({ isOpen }) => !isOpen)).toEqual([]);
  });

  test('a request for more than any channel holds fails, and costs no channel', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 64 * MiB });
    const { channel } = await pair({ options: { allocator } });
    channel.writeAndFlush(Buffer.alloc(16 * MiB));
    expect(() => allocator.buffer(60 * MiB)).toThrow('maxMemory');
    await nextTurn();
    expect(channel.isOpen).toBe(true);
  });
});

test('small writes that wait for the peer do not keep their large buffers', async () => {
  const allocator = new PooledByteBufAllocator();
  const { channel, peer } = await pair({ options: { allocator } });
  const filler = 16 * MiB;
  channel.writeAndFlush(millrace.Unpooled.wrappedBuffer(Buffer.alloc(filler)));
  for (let i = 0; i < 500; i++) channel.writeAndFlush(allocator.buffer(MiB).writeByte(i % 100));
  expect(allocator.metrics().usedBytes).toBeLessThan(MiB);
  const tail = (await readFrom(peer, filler + 500)).subarray(filler);
  expect([...tail]).toEqual(Array.from({ length: 500 }, (_, i) => i % 100));
});

describe("a channel's turn ends", () => {
  const COUNT = 40;
  const TEXT = 'a\n'.repeat(COUNT);
  class Splitter extends millrace.MessageToMessageDecoder {
    decode(ctx, text, out) {
      out.push(...text.split('\n').slice(0, -1));
    }
  }
  class Greedy extends millrace.ByteToMessageDecoder {
    decode(ctx, input, out) {
      while (input.isReadable(2)) out.push(input.readString(2));
    }
  }

  /** Each call of `handle` takes longer than a turn. `most` resolves to the most calls in one turn. */
  function slowWork() {
    let [calls, inTurn, most] = [0, 0, 0];
    const done = deferred();
    const handle = () => {
      if (inTurn++ === 0) setImmediate(() => (inTurn = 0));
      most = Math.max(most, inTurn);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3);
      if (++calls === COUNT) done.resolve(most);
    };
    return { handle, most: done };
  }

  test.each([
    ['lines', () => [new LineBasedFrameDecoder()], TEXT],
    ['gzip lines', () => [new millrace.ZlibDecoder(), new LineBasedFrameDecoder()], gzipSync(TEXT)],
    ['a decoder of messages', () => [new millrace.StringDecoder(), new Splitter()], TEXT],
    ['a decoder that gives all at once', () => [new Greedy()], TEXT],
  ])('behind %s, and the rest follows before the end', async (_, decoders, input) => {
    const { handle, most } = slowWork();
    const channelRead = (ctx, message) =>
      void (handle(), millrace.release(message), ctx.writeAndFlush('.'));
    const { peer } = await pair({ handlers: [...decoders(), { channelRead }] });
    expect(await readFrom(peer.end(input))).toHaveLength(COUNT);
    expect(await most).toBeLessThanOrEqual(3);
  });

  test('although promise jobs deliver the messages that wait', async () => {
    const { handle, most } = slowWork();
    const served = await serve(TCP, (chain) =>
      lines(chain).respond(async () => handle(), { concurrency: 1 }),
    );
    (await netConnect(served.address)).write(TEXT);
    expect(await most).toBeLessThanOrEqual(4);
  });

  test('in a batch of datagrams', async () => {
    const datagrams = require('../support/datagrams');
    const { handle, most } = slowWork();
    const channelRead = (ctx, packet) => void (handle(), packet.release());
    const server = await datagrams.open({ handlers: [{ channelRead }] });
    const { channel } = await datagrams.open({ connect: server.address });
    await datagrams.sendAll(channel, datagrams.numbers(COUNT));
    // Node's own sockets deliver up to 32 in one turn.
    expect(await most).toBeLessThanOrEqual(millrace.transportInfo().name === 'native' ? 3 : 32);
  });
});

test('a handler that holds its messages still lets the body of the last one flow', async () => {
  const [chunks, messages] = [[], []];
  const splitter = {
    channelRead(ctx, line) {
      const isChunk = line.startsWith('chunk');
      ctx.expectInput(line !== 'chunk end');
      if (isChunk) chunks.push(line);
      else ctx.fireChannelRead(line);
    },
  };
  const holder = { channelRead: (ctx, line) => void (messages.push(line), ctx.holdMessages()) };
  const { address, accepted } = await listen({
    initializer: ({ pipeline }) =>
      pipeline.addLast(new LineBasedFrameDecoder(), new millrace.StringDecoder(), splitter, holder),
  });
  const peer = await netConnect(address);
  peer.write('first\n');
  await until(() => messages.length > 0);
  peer.write('chunk 1\n');
  await until(() => chunks.length > 0);
  peer.write('chunk end\nsecond\n');
  const { channel } = accepted[0];
  await until(() => channel.isReadingPaused);
  expect([chunks, messages]).toEqual([['chunk 1', 'chunk end'], ['first']]);
  channel.pipeline.context(holder).resumeMessages();
  expect(messages).toEqual(['first', 'second']);
});
