const net = require('node:net');
const {
  Bootstrap,
  DatagramChannel,
  DatagramPacket,
  EmbeddedChannel,
  LineBasedFrameDecoder,
  ServerBootstrap,
  Unpooled,
} = require('millrace');
const { deferred, until } = require('../support/helpers');
const {
  connect,
  HOST,
  nodeConnect,
  nodeListen,
  owned,
  pair,
  readAll,
  stalled,
} = require('../support/stream-peers');

const lines = ({ pipeline }) => pipeline.addLast(new LineBasedFrameDecoder({ maxLength: 10 }));

function textOf(message) {
  const text = (message.content ?? message).toString();
  message.release();
  return text;
}

async function collect(messages, into = []) {
  for await (const message of messages) into.push(textOf(message));
  return into;
}

describe('for await over a channel', () => {
  test.each([true, false])(
    'loses nothing right after connect, with autoRead %s',
    async (autoRead) => {
      const port = await nodeListen(net.createServer((socket) => socket.end('a\nb\nc\n')));
      const run = async () =>
        collect(await connect(port, { initializer: lines, options: { autoRead } }));
      const results = await Promise.all(Array.from({ length: 30 }, run));
      expect(results).toEqual(Array(30).fill(['a', 'b', 'c']));
    },
  );

  test('stops reading while the loop is busy', async () => {
    let read = 0;
    const counter = {
      channelRead: (ctx, data) => (read += data.readableBytes) && ctx.fireChannelRead(data),
    };
    const { channel, peer } = await pair({ initializer: (c) => c.pipeline.addLast(counter) });
    peer.end(Buffer.alloc(16 << 20));
    let total = 0;
    for await (const message of channel) {
      if (total === 0) expect(await stalled(() => read)).toBeLessThan(512 * 1024);
      total += textOf(message).length;
    }
    expect(total).toBe(16 << 20);
  });

  test('break closes the channel, and releases what was waiting', async () => {
    const { channel, peer } = await pair({ initializer: lines });
    peer.write('line\n'.repeat(200));
    for await (const message of channel) {
      message.release();
      break;
    }
    expect(channel.isOpen).toBe(false);
    expect(channel.alloc.metrics().activeBuffers).toBe(0);
  });

  test('throws an error after the messages before it, and closes the channel', async () => {
    const { channel, peer } = await pair({ initializer: lines });
    peer.write('a\nb\nfar too long a line\nc\n');
    const seen = [];
    await expect(collect(channel, seen)).rejects.toHaveProperty('name', 'TooLongFrameError');
    expect([seen, channel.isOpen]).toEqual([['a', 'b'], false]);
  });

  test('throws a reset, also in a loop that starts after it', async () => {
    const { channel, peer } = await pair();
    peer.resetAndDestroy();
    await expect(collect(channel)).rejects.toHaveProperty('code', 'ECONNRESET');
    await channel[Symbol.asyncDispose]();
    await expect(collect(channel)).rejects.toHaveProperty('code', 'ECONNRESET');
  });

  test('ends at a half-close, and leaves the channel open for the answer', async () => {
    const { channel, peer } = await pair({ initializer: lines, options: { allowHalfOpen: true } });
    peer.end('a\nb\n');
    await channel.writeAndFlush((await collect(channel)).join('+'));
    channel.close();
    expect(String(await readAll(peer))).toBe('a+b');
  });

  test('answers calls of next() in order, and ends those that are left at the close', async () => {
    const channel = new EmbeddedChannel();
    const messages = channel[Symbol.asyncIterator]();
    expect(() => channel[Symbol.asyncIterator]()).toThrow(/already/);
    const results = Promise.all([messages.next(), messages.next(), messages.next()]);
    channel.writeInbound(1, undefined);
    channel.finish();
    expect((await results).map(({ done, value }) => [done, value])).toEqual([
      [false, 1],
      [false, undefined],
      [true, undefined],
    ]);
  });

  test('gives datagrams, more than it holds at once', async () => {
    const channel = owned(
      await new Bootstrap({ channel: DatagramChannel }).bind({ host: HOST, port: 0 }),
    );
    const sent = Array.from({ length: 100 }, (_, i) => String(i));
    for (const text of sent)
      channel.write(new DatagramPacket(Unpooled.copiedBuffer(text), channel.localAddress));
    channel.flush();
    const seen = [];
    for await (const packet of channel) if (seen.push(textOf(packet)) === sent.length) break;
    expect(seen).toEqual(sent);
  });

  test("gives a listener's connections, which have read nothing yet", async () => {
    const listener = await new ServerBootstrap({ initializer: lines }).bind({
      host: HOST,
      port: 0,
    });
    for (const text of 'abc')
      nodeConnect(listener.localAddress.port)
        .on('error', () => {})
        .end(`${text}\n`);
    const seen = [];
    for await (const connection of listener) {
      seen.push(...(await collect(connection)));
      await until(() => listener.stats().accepted === 3);
      if (seen.length === 2) break;
    }
    expect([seen, listener.stats().connections]).toEqual([['a', 'b'], 0]);
  });

  test.each(['at once', 'later'])('may start %s in an async initializer', async (when) => {
    const failed = deferred();
    const initializer = async (channel) => {
      lines(channel).addLast({ exceptionCaught: (ctx, error) => failed.resolve(error) });
      if (when === 'later') await stalled(() => 1);
      const messages = channel[Symbol.asyncIterator]();
      channel.writeAndFlush(textOf((await messages.next()).value).toUpperCase());
      throw new Error('Late');
    };
    const listener = owned(
      await new ServerBootstrap({ initializer }).bind({ host: HOST, port: 0 }),
    );
    const socket = nodeConnect(listener.localAddress.port);
    socket.write('hello\n');
    expect([String(await readAll(socket)), (await failed).message]).toEqual(['HELLO', 'Late']);
  });
});
